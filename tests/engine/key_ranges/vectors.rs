//! How the model makes proof/tests/vectors-v3.json: the vectors for key ranges.

use colestore::{Block, HashFunction, Height, Params, Query};
use colestore_proof::KeyRange;
use serde_json::{Map, Value, json};

use super::PageQuestion;
use crate::common::chain::{params, with_eras};
use crate::common::data::hex;
use crate::common::model::Model;
use crate::common::model::prove::Lie;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/proof/tests/vectors-v3.json");
const TIP: u64 = 19;

/// Block `number` of an order book. Alice places an order in every other block and cancels her first three. Bob changes
/// one order all the time, and Carol has a long one.
fn block(first: Height, number: u64) -> Block {
    let mut block = Block::new(first + number);
    match number {
        5 => return block,
        1 | 15 => block.put("carol/1", [number as u8; 65]),
        3 => block.put([0xff], ""),
        9 | 11 | 13 => block.delete(format!("alice/{}", (number - 9) / 2)),
        _ if number.is_multiple_of(2) => block.put(format!("alice/{}", number / 2), [number as u8]),
        _ => &mut block,
    };
    block.put("bob/1", [number as u8]);
    block
}

fn chain(mut params: Params, hash: HashFunction, first: Height) -> Model {
    params.hash = hash;
    params.fanout = if hash == HashFunction::Sha256 { 3 } else { 2 };
    Model::with_blocks(params, &(0..=TIP).map(|number| block(first, number)).collect::<Vec<_>>())
}

/// Questions, each with lies of which those that change its proof give forgeries.
fn cases(model: &Model) -> Vec<(PageQuestion, Vec<Lie>)> {
    let first = model.first_height().unwrap();
    let history = |from: u64, to: u64| Query::Range { from: first + from, to: first + to };
    let whole = |range: KeyRange, query: Query| PageQuestion::whole(range, query, model);
    let alice = whole(KeyRange::prefix("alice/"), Query::Latest);
    let moved_ends = [(1, 0), (0, -1), (-1, 0), (0, 1)]
        .into_iter()
        .flat_map(|(first, last)| [Lie::MoveGroupEnds { first, last }, Lie::MoveRunEnds { first, last }]);
    let closed_era = model.layout_at(alice.against).eras.len().saturating_sub(2) as u64;
    let parts_left_out = [Lie::DropLink(2), Lie::SkipRun { era: closed_era, run: 0 }, Lie::DropEra(closed_era)];
    vec![
        (
            alice.clone(),
            [Lie::Overlook(5), Lie::Omit(first + 13), Lie::CloseBottom].into_iter().chain(parts_left_out).collect(),
        ),
        (PageQuestion { next: Some("alice/3".into()), ..alice }, vec![Lie::HideNext, Lie::ShareNothing]),
        (
            whole(KeyRange::new("bob/"..), history(4, 18)),
            vec![Lie::Omit(first + 7), Lie::CloseVersionTrees, Lie::DropEra(1)],
        ),
        (
            whole(KeyRange::all(), Query::At(first + 10)),
            vec![Lie::Omit(first + 9), Lie::CloseVersionTrees, Lie::StopAfterEra(closed_era)],
        ),
        (whole(KeyRange::new("alice/4"..="alice/7"), Query::Latest), moved_ends.collect()),
        (whole(KeyRange::prefix("dave/"), Query::Latest), vec![Lie::SplitStretches]),
        (whole(KeyRange::prefix("carol/"), history(2, 14)), vec![Lie::OpenBottom]),
        (whole(KeyRange::new("bob/1"..), Query::Latest), vec![Lie::AnswerAgain, Lie::ShowEveryVersion]),
        (PageQuestion { against: first + 1, ..whole(KeyRange::new("b".."b"), Query::Latest) }, Vec::new()),
    ]
}

fn case_json(model: &Model, question: &PageQuestion, lies: &[Lie]) -> Value {
    let mut forgeries: Vec<Vec<u8>> = lies.iter().map(|&lie| question.forge(model, lie)).collect();
    if question.next.is_some() {
        // True pages, but one ends at no stored key, and the other has none.
        let ending_at = |next: &str| PageQuestion { next: Some(next.into()), ..question.clone() };
        let lowest = &model.stored_keys(&question.range, question.query, question.against)[0];
        forgeries
            .extend(["alice/3+", str::from_utf8(lowest).unwrap()].map(|next| ending_at(next).forge(model, Lie::None)));
    }
    let proof = question.prove(model);
    let mut json = question.to_json(model);
    json["forgeries"] = forgeries.iter().filter(|&forged| *forged != proof).map(|forged| hex(forged)).collect();
    json
}

fn block_json(model: &Model, block: &Block) -> Value {
    let writes: Map<String, Value> = block.writes().map(|(key, value)| (hex(key), value.map(hex).into())).collect();
    json!({ "height": block.height(), "digest": hex(&model.digest_at(block.height()).0), "writes": writes })
}

fn params_json(params: Params) -> Value {
    let mut json = json!({
        "hash": params.hash.to_string(), "group_size": params.group_size, "group_bytes": params.group_bytes,
        "size_ratio": params.size_ratio, "merge_delay": params.merge_delay, "fanout": params.fanout,
        "chunk_fanout": params.chunk_fanout, "max_chunk_fanout": params.max_chunk_fanout,
    });
    if let Some(eras) = params.eras {
        json["eras"] = json!({
            "ratio": eras.ratio, "min_length": eras.min_length,
            "bucket_size": eras.bucket_size, "fingerprint_bits": eras.fingerprint_bits,
        });
    }
    json
}

/// A chain with its first `proofs` cases.
fn chain_json(model: &Model, proofs: usize) -> Value {
    let mut json = params_json(model.params());
    json["blocks"] = model.blocks().map(|block| block_json(model, block)).collect();
    json["proofs"] =
        cases(model).iter().take(proofs).map(|(question, lies)| case_json(model, question, lies)).collect();
    json
}

/// The file is released, so it never changes.
#[test]
fn the_model_makes_the_vectors_of_key_ranges() {
    let classic = params(7, 2, 1);
    let compact = with_eras(params(4, 2, 1), 8, 2);
    let chains = json!([
        chain_json(&chain(compact, HashFunction::Blake3, 120), 9),
        chain_json(&chain(classic, HashFunction::Blake3, 0), 9),
        chain_json(&chain(compact, HashFunction::Sha256, Height::MAX - TIP), 4),
        chain_json(&chain(classic, HashFunction::Sha256, 1), 4),
    ]);
    let published: Value = serde_json::from_str(&std::fs::read_to_string(FILE).unwrap()).unwrap();
    assert!(published == chains, "the model no longer makes {FILE}");
}
