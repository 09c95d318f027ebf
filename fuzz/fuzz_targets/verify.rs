//! The verifier must not panic, and must accept exactly one proof for each digest and question.
//!
//! An input's first byte picks one of the fixed vectors, and the rest is offered as its proof.

#![no_main]

#[path = "../../proof/tests/verifier/vectors.rs"]
mod vectors;

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use colestore_proof::verify;
use libfuzzer_sys::fuzz_target;

use vectors::{Vector, chains, vectors};

static VECTORS: LazyLock<Vec<Vector>> = LazyLock::new(|| chains().iter().flat_map(vectors).collect());

/// libFuzzer reads the corpus after `init`, so even a first run starts from the vectors.
fn seed_corpus() {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/verify");
    fs::create_dir_all(&corpus).unwrap();
    for (index, vector) in VECTORS.iter().enumerate() {
        for (variant, proof) in [&vector.proof].into_iter().chain(&vector.forgeries).enumerate() {
            fs::write(corpus.join(format!("vector-{index}-{variant}")), [&[index as u8], &proof[..]].concat()).unwrap();
        }
    }
}

fuzz_target!(init: seed_corpus(), |input: &[u8]| {
    let Some((&index, proof)) = input.split_first() else { return };
    let vector = &VECTORS[usize::from(index) % VECTORS.len()];
    let answer = verify(proof, &vector.digest, &vector.key, vector.query).ok();
    let expected = (proof == vector.proof).then_some(&vector.answer[..]);
    assert_eq!(answer.as_ref().map(|answer| answer.versions()), expected);
});
