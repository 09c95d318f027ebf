//! Reads the proofs of vectors.json and vectors-v2.json. The engine's tests and the fuzz target share this module.

use colestore_proof::{Digest, Query, VerifyError, Version, verify, verify_many};
use serde_json::Value;

/// A valid proof, its question and answers, and forgeries of it.
pub struct Vector {
    pub digest: Digest,
    /// The one asked key, or the list in the caller's order.
    pub keys: Vec<Vec<u8>>,
    pub is_list: bool,
    pub query: Query,
    pub proof: Vec<u8>,
    /// One for each of `keys`.
    pub answers: Vec<Vec<Version>>,
    pub forgeries: Vec<Vec<u8>>,
}

impl Vector {
    /// The answers that `proof` gives to this vector's question.
    pub fn verify(&self, proof: &[u8]) -> Result<Vec<Vec<Version>>, VerifyError> {
        let answers = match self.is_list {
            true => verify_many(proof, &self.digest, &self.keys, self.query)?,
            false => vec![verify(proof, &self.digest, &self.keys[0], self.query)?],
        };
        Ok(answers.iter().map(|answer| answer.versions().to_vec()).collect())
    }
}

/// The chains of both files, as JSON.
pub fn chains() -> Vec<Value> {
    let files = [include_str!("../vectors.json"), include_str!("../vectors-v2.json")];
    files.into_iter().flat_map(|text| serde_json::from_str::<Vec<Value>>(text).unwrap()).collect()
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
        let keys = case.get("key").into_iter().chain(list(&case["keys"]));
        let answers = case.get("answer").into_iter().chain(list(&case["answers"]));
        Vector {
            digest: against["digest"].as_str().unwrap().parse().unwrap(),
            keys: keys.map(|key| bytes(key).unwrap()).collect(),
            is_list: case.get("keys").is_some(),
            query,
            proof: bytes(&case["proof"]).unwrap(),
            answers: answers.map(|answer| list(answer).map(version).collect()).collect(),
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
