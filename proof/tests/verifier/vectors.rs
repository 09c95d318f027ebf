//! Reads the proofs of vectors.json. The fuzz target shares this module.

use colestore_proof::{Digest, Query, Version};
use serde_json::Value;

/// A valid proof, its question and answer, and forgeries of it.
pub struct Vector {
    pub digest: Digest,
    pub key: Vec<u8>,
    pub query: Query,
    pub proof: Vec<u8>,
    pub answer: Vec<Version>,
    pub forgeries: Vec<Vec<u8>>,
}

/// The chains of the file, as JSON.
pub fn chains() -> Vec<Value> {
    serde_json::from_str(include_str!("../vectors.json")).unwrap()
}

/// The proofs of one chain.
pub fn vectors(chain: &Value) -> impl Iterator<Item = Vector> {
    list(&chain["proofs"]).map(|case| {
        let against = list(&chain["blocks"]).find(|block| block["height"] == case["against"]).unwrap();
        let query = match ["at", "from", "to"].map(|field| case[field].as_u64()) {
            [Some(height), ..] => Query::At(height),
            [_, Some(from), Some(to)] => Query::Range { from, to },
            _ => Query::Latest,
        };
        let version = |pair: &Value| Version { height: pair[0].as_u64().unwrap(), value: bytes(&pair[1]) };
        Vector {
            digest: against["digest"].as_str().unwrap().parse().unwrap(),
            key: bytes(&case["key"]).unwrap(),
            query,
            proof: bytes(&case["proof"]).unwrap(),
            answer: list(&case["answer"]).map(version).collect(),
            forgeries: list(&case["forgeries"]).map(|forgery| bytes(forgery).unwrap()).collect(),
        }
    })
}

/// The items of an array; none for a missing field.
pub fn list(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// The bytes of a hex string; `None` for `null`.
pub fn bytes(hex: &Value) -> Option<Vec<u8>> {
    let hex = hex.as_str()?;
    Some((0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect())
}
