//! Writes seeded proofs, changes to them and the Rust verifier's verdicts, for the tests of the other verifiers.
//!
//! `proof/tests/README.md` describes the file.

use std::fs::File;
use std::io::{BufWriter, Write};

use colestore::{HashFunction, Query, VerifyError, verify, verify_many};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::common::chain::{Generator, params_for_seed, pick, random_bytes, random_compact_params};
use crate::common::data::hex;
use crate::common::model::Model;
use crate::common::model::prove::Lie;
use crate::common::seeds::for_each_seed;
use crate::compare::{height_in, query_in};
use crate::key_ranges::{PageQuestion, answers_json};

const BLOCKS: u64 = 30;
const MUTATIONS_PER_PROOF: usize = 6;

/// One of a few kinds of change to the bytes. Small numbers and the markers matter most to a verifier's rules.
fn mutated(proof: &[u8], rng: &mut Rng) -> Vec<u8> {
    let small_bytes = (0..proof.len()).filter(|&at| proof[at] < 8 || proof[at] > 253).collect::<Vec<_>>();
    let at = if rng.bool() { rng.usize(..proof.len()) } else { rng.choice(small_bytes).unwrap() };
    let byte = proof[at];
    let (removed, inserted) = match rng.u8(..10) {
        0 => (proof.len() - at, Vec::new()),
        1 => (rng.usize(1..=34).min(proof.len() - at), Vec::new()),
        2 => (0, random_bytes(rng, 1)),
        // The same number as a longer varint, and a number near 2^64.
        3 => (1, vec![byte | 0x80, 0]),
        4 => (1, [&[0xff; 9][..], &[pick(rng, &[1, 1, 2])]].concat()),
        5 => (1, vec![pick(rng, &[0, 1, 2, 66, 67, 127, 128, 248, 249, 254, 255])]),
        6 => (1, vec![byte ^ 1 << rng.u8(..8)]),
        _ => (1, vec![byte.wrapping_add_signed(pick(rng, &[-1, 1]))]),
    };
    [&proof[..at], &inserted, &proof[at + removed..]].concat()
}

/// Each altered proof as `[offset, bytes removed, bytes inserted, the name of the verifier's error]`.
fn changes_json(proof: &[u8], mut altered: Vec<Vec<u8>>, rng: &mut Rng, error: impl Fn(&[u8]) -> VerifyError) -> Value {
    altered.extend((0..MUTATIONS_PER_PROOF).map(|_| mutated(proof, rng)));
    let changes = altered.iter().filter(|&other| other != proof).map(|other| {
        let start = proof.iter().zip(other).take_while(|(a, b)| a == b).count();
        let end = proof[start..].iter().rev().zip(other[start..].iter().rev()).take_while(|(a, b)| a == b).count();
        let name: String = format!("{:?}", error(other)).chars().take_while(char::is_ascii_alphabetic).collect();
        json!([start, proof.len() - start - end, hex(&other[start..other.len() - end]), name])
    });
    changes.collect()
}

fn lie_about_keys(model: &Model, against: u64, rng: &mut Rng) -> Lie {
    let mut lies = vec![Lie::PassDeletes, Lie::SplitStretches, Lie::ShareNothing, Lie::CloseVersionTrees];
    lies.extend([Lie::ShowMore(rng.isize(-2..=2)), Lie::ShowMoreLeaves(rng.isize(-2..=2)), Lie::Overlook(0)]);
    lies.extend([Lie::DropLink(0), Lie::CloseLink(1), Lie::StopAt(2), Lie::Omit(against), Lie::FirstReference]);
    if let Some(era) = model.layout_at(against).eras.iter().nth_back(rng.usize(..3)) {
        lies.extend([Lie::LongHidden, Lie::IgnoreBounds, Lie::CloseBottom, Lie::OpenBottom]);
        let of_an_era = [Lie::DropEra, Lie::CloseEra, Lie::StopAfterEra, Lie::ShowEra, Lie::SkipRuns, Lie::NextBucket];
        lies.extend(of_an_era.map(|lie| lie(era.index)));
        lies.push(Lie::SkipRun { era: era.index, run: rng.usize(..2) });
    }
    pick(rng, &lies)
}

/// A case about one key or a list. Under `only_values`, it is one that a contract can check.
fn case_about_keys(model: &Model, source: &mut Generator, only_values: bool) -> Value {
    let tip = model.height().unwrap();
    let against = height_in(&mut source.rng, source.first_height, tip).max(tip - source.rng.u64(..BLOCKS));
    let query = match query_in(&mut source.rng, source.first_height.saturating_sub(1), against) {
        Query::Range { .. } if only_values => Query::Latest,
        query => query,
    };
    let is_list = !only_values && source.rng.bool();
    let keys = if is_list { source.probe_keys() } else { vec![source.probe_key()] };
    let digest = model.digest_at(against);
    let forge = |lie: Lie| match is_list {
        true => model.forge_many(&keys, query, against, lie),
        false => model.forge(&keys[0], query, against, lie),
    };
    let check = |proof: &[u8]| match is_list {
        true => verify_many(proof, &digest, &keys, query),
        false => verify(proof, &digest, &keys[0], query).map(|answer| vec![answer]),
    };

    let proof = forge(Lie::None);
    let answers: Vec<_> = keys.iter().map(|key| (key.clone(), model.answer(key, query, against))).collect();
    assert!(check(&proof).unwrap().iter().zip(&answers).all(|(answer, (_, versions))| answer.versions() == versions));
    let mut json = answers_json(query, &answers);
    if !is_list {
        let fields = json.as_object_mut().unwrap();
        for (list, single) in [("keys", "key"), ("answers", "answer")] {
            let only = fields.remove(list).unwrap()[0].take();
            fields.insert(single.into(), only);
        }
    }
    let forgeries = (0..2).map(|_| forge(lie_about_keys(model, against, &mut source.rng))).collect();
    json["changes"] = changes_json(&proof, forgeries, &mut source.rng, |altered| check(altered).unwrap_err());
    json["proof"] = hex(&proof).into();
    json["digest"] = hex(&digest.0).into();
    json
}

fn case_about_a_key_range(model: &Model, source: &mut Generator) -> Value {
    let question = PageQuestion::random(model, source);
    let lies = question.lies(model, &mut source.rng);
    let forgeries = (0..6).map(|_| question.forge(model, pick(&mut source.rng, &lies))).collect();
    let error = |altered: &[u8]| question.verify(model, altered).unwrap_err();
    let mut json = question.to_json(model);
    json["changes"] = changes_json(&question.prove(model), forgeries, &mut source.rng, error);
    json["digest"] = hex(&model.digest_at(question.against).0).into();
    json
}

#[test]
#[ignore = ".ci/verifiers runs it, with COLESTORE_CORPUS naming the file to write"]
fn write_the_corpus_for_the_other_verifiers() {
    let path = std::env::var_os("COLESTORE_CORPUS").unwrap_or(concat!(env!("CARGO_TARGET_TMPDIR"), "/corpus").into());
    let mut file = BufWriter::new(File::create(path).unwrap());
    for_each_seed(20, |seed| {
        let mut source = Generator::new(seed);
        let any = params_for_seed(seed, &mut source.rng);
        let mut for_contracts = random_compact_params(&mut source.rng);
        for_contracts.hash = HashFunction::Sha256;
        source.crowd_a_bucket(&for_contracts);
        let blocks = source.chain(BLOCKS);

        let model = Model::with_blocks(any, &blocks);
        for _ in 0..10 {
            writeln!(file, "{}", case_about_keys(&model, &mut source, false)).unwrap();
            writeln!(file, "{}", case_about_a_key_range(&model, &mut source)).unwrap();
        }
        let model = Model::with_blocks(for_contracts, &blocks);
        for _ in 0..100 {
            writeln!(file, "{}", case_about_keys(&model, &mut source, true)).unwrap();
        }
    });
    file.flush().unwrap();
}
