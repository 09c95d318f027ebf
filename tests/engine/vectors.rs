//! The published vectors are what the engine and the model produce.

#[path = "../../proof/tests/verifier/vectors.rs"]
#[allow(dead_code, reason = "the forgeries are for the verifier's tests")]
mod file;

use colestore::{Block, EraParams, Params};
use serde_json::Value;

use crate::common::data::{hex, unhex};
use crate::compare;
use crate::node::{Node, options};

fn params_of(chain: &Value) -> Params {
    let number = |json: &Value| json.as_u64().unwrap() as u32;
    let mut params = Params::default();
    params.hash = chain["hash"].as_str().unwrap().parse().unwrap();
    params.group_size = number(&chain["group_size"]);
    params.group_bytes = number(&chain["group_bytes"]);
    params.size_ratio = number(&chain["size_ratio"]);
    params.merge_delay = number(&chain["merge_delay"]);
    params.fanout = number(&chain["fanout"]);
    params.chunk_fanout = number(&chain["chunk_fanout"]);
    params.max_chunk_fanout = number(&chain["max_chunk_fanout"]);
    params.eras = chain.get("eras").map(|json| {
        let mut eras = EraParams::default();
        eras.ratio = number(&json["ratio"]);
        eras.min_length = number(&json["min_length"]);
        eras.bucket_size = number(&json["bucket_size"]);
        eras.fingerprint_bits = number(&json["fingerprint_bits"]);
        eras
    });
    params
}

#[test]
fn the_engine_and_the_model_reproduce_the_vectors() {
    for chain in file::chains() {
        let mut node = Node::simulated(params_of(&chain), options());
        for json in file::list(&chain["blocks"]) {
            let mut block = Block::new(json["height"].as_u64().unwrap());
            for (key, value) in json["writes"].as_object().unwrap() {
                match file::bytes(value) {
                    Some(value) => block.put(unhex(key), value),
                    None => block.delete(unhex(key)),
                };
            }
            node.commit(&block);
            assert_eq!(hex(&node.store().status().digest.0), json["digest"]);
        }
        for (vector, json) in file::vectors(&chain).zip(file::list(&chain["proofs"])) {
            let snapshot = node.store().snapshot_at(json["against"].as_u64().unwrap()).unwrap();
            let proof = match vector.is_list {
                true => compare::proof_of_many(&snapshot, &node.model, &vector.keys, vector.query),
                false => compare::proof(&snapshot, &node.model, &vector.keys[0], vector.query),
            };
            assert_eq!(proof, vector.proof);
        }
    }
}
