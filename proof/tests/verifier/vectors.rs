//! Reads the proofs of the three files of vectors. The engine's tests and the fuzz target share this module.

use colestore_proof::{Answer, Digest, KeyRange, Query, VerifyError, Version, verify, verify_key_page, verify_many};
use serde_json::Value;

/// A valid proof, its question and answers, and forgeries of it.
pub struct Vector {
    pub digest: Digest,
    /// The one asked key, or the list in the caller's order. For a key range, the keys that have an answer.
    pub keys: Vec<Vec<u8>>,
    pub is_list: bool,
    pub range: Option<KeyRange>,
    pub query: Query,
    pub proof: Vec<u8>,
    pub shown: Shown,
    pub forgeries: Vec<Vec<u8>>,
}

/// All that a verifier returns.
#[derive(Debug, PartialEq)]
pub struct Shown {
    pub answers: Vec<(Vec<u8>, Vec<Version>)>,
    /// Where a proof of a key range ends early.
    pub next: Option<Vec<u8>>,
}

impl Vector {
    /// What `proof` shows about this vector's question.
    pub fn verify(&self, proof: &[u8]) -> Result<Shown, VerifyError> {
        let with_keys = |answers: Vec<Answer>| (self.keys.iter().cloned().zip(answers).collect(), None);
        let (answers, rest) = match &self.range {
            Some(range) => {
                verify_key_page(proof, &self.digest, range, self.query).map(|page| (page.answers, page.rest))?
            }
            None if self.is_list => with_keys(verify_many(proof, &self.digest, &self.keys, self.query)?),
            None => with_keys(vec![verify(proof, &self.digest, &self.keys[0], self.query)?]),
        };
        let answers = answers.into_iter().map(|(key, answer)| (key, answer.versions().to_vec())).collect();
        Ok(Shown { answers, next: rest.map(|rest| rest.start().to_vec()) })
    }
}

/// The chains with proofs about one key or a list, as JSON.
pub fn chains() -> Vec<Value> {
    let files = [include_str!("../vectors.json"), include_str!("../vectors-v2.json")];
    files.into_iter().flat_map(|text| serde_json::from_str::<Vec<Value>>(text).unwrap()).collect()
}

/// The chains with proofs of key ranges, as JSON.
pub fn key_range_chains() -> Vec<Value> {
    serde_json::from_str(include_str!("../vectors-v3.json")).unwrap()
}

/// The proofs of all three files.
pub fn all_vectors() -> Vec<Vector> {
    chains().iter().chain(&key_range_chains()).flat_map(vectors).collect()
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
        let keys: Vec<Vec<u8>> = keys.map(|key| bytes(key).unwrap()).collect();
        let answers = case.get("answer").into_iter().chain(list(&case["answers"]));
        let answers = keys.iter().cloned().zip(answers.map(|answer| list(answer).map(version).collect())).collect();
        let range = bytes(&case["low"]).map(|low| match bytes(&case["high"]) {
            Some(high) => KeyRange::new(low..high),
            None => KeyRange::new(low..),
        });
        Vector {
            digest: against["digest"].as_str().unwrap().parse().unwrap(),
            keys,
            is_list: case.get("keys").is_some() && range.is_none(),
            range,
            query,
            proof: bytes(&case["proof"]).unwrap(),
            shown: Shown { answers, next: bytes(&case["next"]) },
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
