//! The verifier must not panic, and must accept exactly one proof for each digest and question.
//!
//! An input picks one of the fixed vectors, and the rest is offered as its proof. The vectors cover both presets,
//! and one key, lists and key ranges. A key range has one valid proof for each key at which a page can end.

#![no_main]

#[path = "../../proof/tests/verifier/vectors.rs"]
mod vectors;

use std::sync::LazyLock;

use colestore_fuzz::{input, pick, seed_corpus};
use colestore_proof::Version;
use libfuzzer_sys::fuzz_target;

use vectors::{Shown, Vector, all_vectors};

static VECTORS: LazyLock<Vec<Vector>> = LazyLock::new(all_vectors);

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    VECTORS.iter().enumerate().flat_map(|(index, vector)| {
        [&vector.proof].into_iter().chain(&vector.forgeries).map(move |proof| input(index, proof))
    })
}

fuzz_target!(init: seed_corpus("verify", seeds()), |input: &[u8]| {
    let (vector, proof) = pick(&VECTORS, input);
    match vector.verify(proof) {
        Err(_) => assert!(proof != vector.proof),
        Ok(shown) if shown.next == vector.shown.next => assert!(proof == vector.proof && shown == vector.shown),
        Ok(shown) => assert_eq!(on_both_pages(&shown, &vector.shown), on_both_pages(&vector.shown, &shown)),
    }
});

/// The answers of `page` for the keys that `other` covers too.
fn on_both_pages<'a>(page: &'a Shown, other: &Shown) -> Vec<&'a (Vec<u8>, Vec<Version>)> {
    page.answers.iter().filter(|(key, _)| other.next.as_ref().is_none_or(|next| key < next)).collect()
}
