//! The published vectors are what the engine and the model produce.

#[path = "../../proof/tests/verifier/vectors.rs"]
#[allow(dead_code, reason = "the forgeries are for the verifier's tests")]
mod file;

use colestore::{Block, Params};

use crate::common::data::{hex, unhex};
use crate::compare;
use crate::node::{Node, options};

#[test]
fn the_engine_and_the_model_reproduce_the_vectors() {
    for chain in file::chains() {
        let number = |field: &str| chain[field].as_u64().unwrap() as u32;
        let mut params = Params::default();
        params.hash = chain["hash"].as_str().unwrap().parse().unwrap();
        (params.group_size, params.group_bytes) = (number("group_size"), number("group_bytes"));
        (params.size_ratio, params.merge_delay, params.fanout) =
            (number("size_ratio"), number("merge_delay"), number("fanout"));
        (params.chunk_fanout, params.max_chunk_fanout) = (number("chunk_fanout"), number("max_chunk_fanout"));
        let mut node = Node::simulated(params, options());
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
            assert_eq!(compare::proof(&snapshot, &node.model, &vector.key, vector.query), vector.proof);
        }
    }
}
