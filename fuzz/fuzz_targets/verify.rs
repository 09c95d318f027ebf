//! The verifier must not panic, and must accept exactly one proof for each digest and question.
//!
//! An input picks one of the fixed vectors, and the rest is offered as its proof. The vectors cover both presets. Those
//! for one key go to `verify`, and those for a list to `verify_many`.

#![no_main]

#[path = "../../proof/tests/verifier/vectors.rs"]
mod vectors;

use std::sync::LazyLock;

use colestore_fuzz::{input, pick, seed_corpus};
use libfuzzer_sys::fuzz_target;

use vectors::{Vector, chains, vectors};

static VECTORS: LazyLock<Vec<Vector>> = LazyLock::new(|| chains().iter().flat_map(vectors).collect());

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    VECTORS.iter().enumerate().flat_map(|(index, vector)| {
        [&vector.proof].into_iter().chain(&vector.forgeries).map(move |proof| input(index, proof))
    })
}

fuzz_target!(init: seed_corpus("verify", seeds()), |input: &[u8]| {
    let (vector, proof) = pick(&VECTORS, input);
    let expected = (proof == vector.proof).then_some(&vector.answers);
    assert_eq!(vector.verify(proof).ok().as_ref(), expected);
});
