//! The store's own proofs of key ranges, against the model's bytes.

use colestore::{
    Block, Error, Height, KeyRange, MAX_KEY_LEN, PageLimits, Params, Query, Snapshot, verify_key_page, verify_key_range,
};

use super::{PageQuestion, random_key_range};
use crate::common::chain::{Generator, params, pick};
use crate::common::model::Model;
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;
use crate::compare::{height_in, query_in, same};
use crate::node::{Node, options};

/// Asks for a whole range and for a page of it. Both must have the model's bytes, and verify with its answers.
fn compare_proofs(snapshot: &Snapshot, model: &Model, source: &mut Generator) {
    let against = snapshot.height().unwrap();
    let lowest = snapshot.lowest_read().unwrap();
    let query = match query_in(&mut source.rng, lowest, against) {
        Query::Range { from, to } if Some(from) == model.first_height() => Query::Range { from: 0, to },
        query => query,
    };
    let range = random_key_range(source);
    let mut question = PageQuestion { range: range.clone(), query, against, next: None };
    same(&snapshot.prove_key_range(&range, query).unwrap(), &question.prove(model), || format!("{question:02x?}"));

    let max_keys = pick(&mut source.rng, &[1, 3, usize::MAX, usize::MAX]);
    let max_bytes = pick(&mut source.rng, &[0, 3_000, 10_000, usize::MAX]);
    let page = snapshot.prove_key_page(&range, query, PageLimits::new().keys(max_keys).bytes(max_bytes)).unwrap();
    let expected = model.prove_key_page(&range, query, against, max_keys, max_bytes);
    same(&page, &expected, || format!("{max_keys} keys and {max_bytes} bytes of {question:02x?}"));
    let answers;
    (answers, question.next) = question.verify(model, &page).unwrap();
    assert!(answers == question.answers(model), "{question:02x?}");
}

#[test]
fn archives_and_pruned_stores_make_the_models_proofs_through_rewinds_and_restarts() {
    for_each_seed(12, |seed| {
        let (mut node, mut source) = Node::random(seed);
        for round in 0..6 {
            node.extend(&mut source, if round == 0 { 1 } else { 14 });
            if round >= 3 && seed % 3 > 0 {
                node.prune(pick(&mut source.rng, &[1, 3, 12, 30]));
            }
            match round {
                2 | 5 => node.rewind(height_in(&mut source.rng, node.lowest_rewind(), node.tip())),
                4 => node.restart(),
                _ => {}
            }
            for _ in 0..4 {
                let against = height_in(&mut source.rng, node.store().status().lowest_proof.unwrap(), node.tip());
                compare_proofs(&node.store().snapshot_at(against).unwrap(), &node.model, &mut source);
            }
        }
    });
}

#[test]
fn a_line_of_proposals_makes_the_models_proofs() {
    for_each_seed(6, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 12);
        let mut model = node.model.clone();
        let mut line: Vec<colestore::Proposal> = Vec::new();
        for block in source.blocks(node.tip() + 1, 10) {
            model.commit(&block);
            let proposal = line.last().map_or_else(|| node.store().propose(&block), |parent| parent.propose(&block));
            line.push(proposal.unwrap());
            compare_proofs(&line[line.len() - 1], &model, &mut source);
        }
    });
}

#[test]
fn pages_that_span_many_pages_of_a_run_add_up_to_the_scan() {
    in_both_presets(params(500, 3, 1), |params| {
        let mut node = Node::simulated(params, options());
        for height in 0..12_u32 {
            let mut block = Block::new(height.into());
            for number in (0..500).map(|step| (step * 7 + height * 1_009) % 4_000) {
                block.write(&number.to_be_bytes(), (number % 5 != height % 5).then_some(&[height as u8; 40]));
            }
            node.commit(&block);
        }
        let snapshot = node.store().snapshot();
        let mut pairs = Vec::new();
        let mut rest = Some(KeyRange::all());
        while let Some(range) = rest {
            let proof = snapshot.prove_key_page(&range, Query::Latest, PageLimits::new().bytes(60_000)).unwrap();
            assert!(proof.len() <= 60_000);
            let page = verify_key_page(&proof, &node.model.digest(), &range, Query::Latest).unwrap();
            pairs.extend(page.answers.into_iter().map(|(key, it)| (key.into(), it.value().unwrap().to_vec().into())));
            rest = page.rest;
        }
        same(&pairs, &node.model.scan_at(&[], 11), || "the pages".to_owned());
    });
}

#[test]
fn a_store_without_blocks_proves_that_it_has_no_keys() {
    in_both_presets(Params::default(), |params| {
        let node = Node::simulated(params, options());
        let snapshot = node.store().snapshot();
        for query in [Query::Latest, Query::Range { from: 0, to: Height::MAX }] {
            let proof = snapshot.prove_key_page(&KeyRange::all(), query, PageLimits::new()).unwrap();
            assert_eq!(verify_key_range(&proof, &node.model.digest(), &KeyRange::all(), query).unwrap(), []);
        }
    });
}

#[test]
fn a_question_that_the_store_cannot_prove_is_refused_by_name() {
    let mut node = Node::simulated(params(2, 2, 1), options().reorg_window(2));
    (1..=20).for_each(|height| node.commit(Block::new(height).put("a", "1").put("b", "2")));
    node.prune(15);
    let newest = node.store().snapshot();
    let refusals = |snapshot: &Snapshot, range: KeyRange, query| {
        [snapshot.prove_key_range(&range, query), snapshot.prove_key_page(&range, query, PageLimits::new())]
            .map(Result::unwrap_err)
    };
    let all = KeyRange::all;
    let cases = [
        (refusals(&newest, KeyRange::new("b".."a"), Query::Latest), "ends before it starts"),
        (refusals(&newest, KeyRange::prefix([0; MAX_KEY_LEN + 2]), Query::Latest), "longer than a key"),
        (refusals(&newest, all(), Query::Range { from: 9, to: 8 }), "before its start"),
        (refusals(&newest, all(), Query::At(21)), "not committed"),
        (refusals(&newest, all(), Query::At(5)), "is pruned"),
        (refusals(&newest, all(), Query::Range { from: 5, to: 20 }), "is pruned"),
        (refusals(&newest.at(19).unwrap(), all(), Query::Latest), "snapshot_at"),
        (refusals(&node.store().snapshot_at(7).unwrap(), all(), Query::Latest), "left the reorg window"),
    ];
    for (errors, cause) in cases {
        assert!(errors.iter().all(|error| error.to_string().contains(cause)), "{cause}: {errors:?}");
    }
    let no_keys = newest.prove_key_page(&all(), Query::Latest, PageLimits::new().keys(0));
    assert!(matches!(no_keys, Err(Error::InvalidInput(cause)) if cause.contains("at least 1")));
}

/// A forger can send the same bytes. Each key takes about eight of them.
#[test]
fn long_keys_with_a_shared_prefix_take_little_memory_until_the_digest_is_checked() {
    let mut node = Node::simulated(params(2_000, 2, 0), options());
    let key = |number: u16| [&[7; MAX_KEY_LEN - 2][..], &number.to_be_bytes()].concat();
    let mut block = Block::new(1);
    for number in 0..2_000 {
        block.put(key(number), "");
    }
    node.commit(&block);
    let range = KeyRange::all();
    let proof = node.store().snapshot().prove_key_range(&range, Query::Latest).unwrap();
    let answers = verify_key_range(&proof, &node.model.digest(), &range, Query::Latest).unwrap();
    assert!(answers.into_iter().map(|(key, _)| key).eq((0..2_000).map(key)));

    let refuse = || assert!(verify_key_range(&proof, &colestore::Digest([0; 32]), &range, Query::Latest).is_err());
    let peak = allocation_counter::measure(refuse).bytes_max;
    println!("{peak} bytes for a proof of {}", proof.len());
    assert!(peak < 50 * proof.len() as u64);
}
