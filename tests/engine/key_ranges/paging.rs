//! Where a store ends a page: `fit_page`, which the engine calls, over the model's proofs.

use std::convert::Infallible;

use colestore::{Block, Height, Query};
use colestore_proof::KeyRange;
use colestore_proof::internal::{MAX_LIST_PROOF_LEN, PageAttempt, fit_page};

use super::{Answers, PageQuestion, model_of_letters, random_model};
use crate::common::chain::{params, pick};
use crate::common::model::Model;
use crate::common::model::prove::Lie;
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;

const NO_LIMIT: usize = usize::MAX;

/// Pages through a range, and returns each page's answers. Each must keep to the limits, and be the model's own choice.
fn pages(model: &Model, whole: &PageQuestion, max_keys: usize, max_bytes: usize) -> Vec<Answers> {
    let mut question = whole.clone();
    let mut pages = Vec::new();
    loop {
        let PageQuestion { range, query, against, .. } = question.clone();
        let stored = model.stored_keys(&range, query, against);
        let attempt = |keys: usize, _| {
            let proof = model.prove_key_range(&range, stored.get(keys).map(|key| &key[..]), query, against);
            Ok::<_, Infallible>(PageAttempt { stored_keys: keys.min(stored.len()), proof })
        };
        let proof = fit_page(max_keys, max_bytes, attempt).unwrap().unwrap();
        assert!(proof == model.prove_key_page(&range, query, against, max_keys, max_bytes), "{question:02x?}");

        let (answers, next) = question.verify(model, &proof).unwrap();
        let keys = stored.iter().filter(|key| next.as_ref().is_none_or(|next| key[..] < next[..])).count();
        assert!(keys <= max_keys && (proof.len() <= max_bytes || keys <= 1), "{question:02x?}");
        pages.push(answers);
        question.range = match (next, range.end()) {
            (None, _) => return pages,
            (Some(next), None) => KeyRange::new(next..),
            (Some(next), Some(end)) => KeyRange::new(&next[..]..end),
        };
    }
}

#[test]
fn the_pages_of_a_range_add_up_to_its_whole_answer() {
    for_each_seed(6, |seed| {
        let (model, mut source) = random_model(seed, 20);
        for _ in 0..4 {
            let whole = PageQuestion { next: None, ..PageQuestion::random(&model, &mut source) };
            let max_keys = pick(&mut source.rng, &[1, 2, 7, NO_LIMIT, NO_LIMIT]);
            let max_bytes = pick(&mut source.rng, &[0, 2_000, 5_000, 12_000, NO_LIMIT]);
            assert!(pages(&model, &whole, max_keys, max_bytes).concat() == whole.answers(&model), "{whole:02x?}");
        }
    });
}

#[test]
fn a_range_full_of_deleted_keys_makes_progress_within_the_limit() {
    in_both_presets(params(8, 2, 1), |params| {
        let model = model_of_letters(params, &["abcdefghijklmnopqrstuvwxyz", "ABCDEFGHIJKLMNOPQRSTUVWX", "z"]);
        let whole = PageQuestion::whole(KeyRange::all(), Query::Latest, &model);
        let live_keys = |pages: Vec<Answers>| pages.iter().map(Vec::len).collect::<Vec<_>>();
        assert_eq!(live_keys(pages(&model, &whole, 10, NO_LIMIT)), [0, 0, 2]);
        assert_eq!(live_keys(pages(&model, &whole, 26, NO_LIMIT)), [2]);
        assert_eq!(pages(&model, &whole, NO_LIMIT, 0).len(), 26);
    });
}

#[test]
fn small_keys_fill_at_least_half_of_a_page() {
    let mut block = Block::new(1);
    for number in 0..1_000_u16 {
        block.put(number.to_be_bytes(), "");
    }
    let model = Model::with_blocks(params(2_000, 2, 1), &[block]);
    let proof = model.prove_key_page(&KeyRange::all(), Query::Latest, 1, NO_LIMIT, 4_000);
    assert!((2_000..=4_000).contains(&proof.len()), "{}", proof.len());
    let whole = PageQuestion::whole(KeyRange::all(), Query::Latest, &model);
    assert_eq!(pages(&model, &whole, NO_LIMIT, 4_000).concat().len(), 1_000);
}

#[test]
fn one_key_that_passes_the_largest_proof_is_refused() {
    let attempt = |_, max_len: usize| Ok::<_, Infallible>(PageAttempt { stored_keys: 1, proof: vec![0; max_len + 1] });
    assert!(fit_page(NO_LIMIT, 1_000, attempt).unwrap().is_none());
    let largest = |_, _| Ok::<_, Infallible>(PageAttempt { stored_keys: 1, proof: vec![0; MAX_LIST_PROOF_LEN] });
    assert!(fit_page(NO_LIMIT, 1_000, largest).unwrap().is_some());
}

#[test]
fn a_page_does_not_carry_the_versions_that_newer_ones_have_replaced() {
    let write = |height: Height| Block::new(height).put("key", [height as u8; 1_000]).clone();
    let blocks: Vec<Block> = (1..=100).map(write).collect();
    // The versions lie in many runs, or all in one group.
    for group_size in [4, 1_000] {
        let model = Model::with_blocks(params(group_size, 4, 1), &blocks);
        let question = PageQuestion::whole(KeyRange::all(), Query::Latest, &model);
        assert!(question.prove(&model).len() < 4_000);
        let wasteful = [Lie::AnswerAgain, Lie::ShowEveryVersion].map(|lie| question.forge(&model, lie).len());
        assert!(wasteful.iter().any(|&len| len > 4_000), "{wasteful:?}");
    }
}
