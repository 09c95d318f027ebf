//! Asks a snapshot and the model the same questions. The model may have blocks beyond the snapshot's.

use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};

use colestore::{Bytes, Error, Height, Query, Result, Snapshot, verify, verify_many};
use fastrand::Rng;

use crate::common::chain::{Generator, pick};
use crate::common::data::hex;
use crate::common::model::Model;

/// A height from `lowest` to `highest`, often at or next to an end.
pub fn height_in(rng: &mut Rng, lowest: Height, highest: Height) -> Height {
    match rng.u8(..8) {
        0 | 1 => lowest,
        2 => highest.min(lowest.saturating_add(1)),
        3 => highest,
        _ => rng.u64(lowest..=highest),
    }
}

/// A query about readable heights.
pub fn query_in(rng: &mut Rng, lowest: Height, highest: Height) -> Query {
    let from = height_in(rng, lowest, highest);
    match rng.u8(..6) {
        0 => Query::Latest,
        1 | 2 => Query::At(from),
        3 => Query::Range { from, to: Height::MAX },
        _ => Query::Range { from, to: height_in(rng, from, highest) },
    }
}

/// Like `assert_eq!`, but shows only the first difference, and only its start: values are up to 16 MiB long.
#[track_caller]
pub fn same<T: PartialEq + Debug>(actual: &[T], expected: &[T], question: impl Fn() -> String) {
    if let Some(at) = (0..actual.len().max(expected.len())).find(|&at| actual.get(at) != expected.get(at)) {
        let [actual, expected] = [actual, expected].map(|items| format!("{:?}", items.get(at)));
        panic!("{}: item {at} is {actual:.300}, but the model has {expected:.300}", question());
    }
}

#[track_caller]
pub fn collect<T>(items: impl Iterator<Item = Result<T>>) -> Vec<T> {
    items.collect::<Result<_>>().unwrap()
}

fn name(key: &[u8]) -> String {
    format!("key {:.80} ({} bytes)", hex(key), key.len())
}

/// The whole state, `probes` random reads of each kind, and the refusals at both ends of the readable heights.
pub fn reads(snapshot: &Snapshot, model: &Model, source: &mut Generator, probes: usize) {
    let (lowest, tip) = (snapshot.lowest_read().unwrap(), snapshot.height().unwrap());
    assert_eq!(snapshot.digest(), model.digest_at(tip), "the digest of block {tip}");
    same(&collect(snapshot.scan()), &model.scan_at(&[], tip), || format!("scan at {tip}"));

    let keys: Vec<Vec<u8>> = (0..probes).map(|_| source.probe_key()).collect();
    let values: Vec<_> = keys.iter().map(|key| model.get_at(key, tip)).collect();
    same(&snapshot.get_many(&keys).unwrap(), &values, || format!("get_many at {tip}"));
    for key in &keys {
        let height = height_in(&mut source.rng, lowest, tip);
        key_reads(snapshot, model, key, height, height_in(&mut source.rng, height, tip));
        let (info, block) = (snapshot.block(height).unwrap(), model.block(height));
        assert_eq!((info.height, info.digest, &info.metadata[..]), (height, model.digest_at(height), block.metadata()));
    }
    for _ in 0..probes.div_ceil(4) {
        let height = height_in(&mut source.rng, lowest, tip);
        let earlier = snapshot.at(height).unwrap();
        assert_eq!((earlier.height(), earlier.digest()), (Some(height), model.digest_at(height)));
        scans(&earlier, model, source);
    }
    refusals(snapshot, model);
}

/// One key's value now and at `from`, its whole history, and its history from `from` to `to`.
pub fn key_reads(snapshot: &Snapshot, model: &Model, key: &[u8], from: Height, to: Height) {
    let (lowest, tip) = (snapshot.lowest_read().unwrap(), snapshot.height().unwrap());
    let question = || format!("{} from {from} to {to}, with {lowest} to {tip} readable", name(key));
    let values = [snapshot.get(key).unwrap(), snapshot.get_at(key, from).unwrap()];
    same(&values, &[model.get_at(key, tip), model.get_at(key, from)], question);
    same(&collect(snapshot.history(key, from..=to).unwrap()), &model.history(key, from, to), question);
    same(&collect(snapshot.history(key, ..).unwrap()), &model.history(key, lowest, tip), question);
}

fn scans(snapshot: &Snapshot, model: &Model, source: &mut Generator) {
    let height = snapshot.height().unwrap();
    let mut prefix = source.probe_key();
    prefix.truncate(pick(&mut source.rng, &[0, 1, 2, 3, 20, 1000, 1024]));
    let question = || format!("scan at {height} with the prefix {}", name(&prefix));
    same(&collect(snapshot.scan_prefix(&prefix)), &model.scan_at(&prefix, height), question);

    let (start, end) = (source.probe_key(), source.probe_key());
    let mut bound = |key| pick(&mut source.rng, &[Bound::Included(key), Bound::Excluded(key), Bound::Unbounded]);
    let range: (Bound<&[u8]>, Bound<&[u8]>) = (bound(&start[..]), bound(&end[..]));
    let mut expected: Vec<(Bytes, Bytes)> = model.scan_at(&[], height);
    expected.retain(|(key, _)| RangeBounds::<[u8]>::contains(&range, &key[..]));
    let question = || format!("scan at {height} from {} to {}", name(&start), name(&end));
    same(&collect(snapshot.scan_range::<&[u8]>(range)), &expected, question);
}

/// Every kind of read must refuse the heights just outside the readable ones, and say why.
pub fn refusals(snapshot: &Snapshot, model: &Model) {
    let (lowest, tip) = (snapshot.lowest_read().unwrap(), snapshot.height().unwrap());
    let errors = |height: Height| {
        let (get, history) = (snapshot.get_at("hot", height).err(), snapshot.history("hot", height..=height).err());
        [get, history, snapshot.block(height).err(), snapshot.at(height).err()]
    };
    for error in errors(tip + 1) {
        assert!(matches!(error, Some(Error::NotCommitted { height, .. }) if height == tip + 1), "{error:?}");
    }
    let pruned = lowest > model.first_height().unwrap();
    for error in lowest.checked_sub(1).map(errors).into_iter().flatten() {
        match error {
            Some(Error::Pruned { lowest: named, .. }) if pruned => assert_eq!(named, lowest),
            Some(Error::BeforeFirstBlock { lowest: named, .. }) if !pruned => assert_eq!(named, lowest),
            _ => panic!("just below {lowest}: {error:?}"),
        }
    }
}

pub fn proofs(snapshot: &Snapshot, model: &Model, source: &mut Generator, probes: usize) {
    for _ in 0..probes {
        let query = query_in(&mut source.rng, snapshot.lowest_read().unwrap(), snapshot.height().unwrap());
        proof(snapshot, model, &source.probe_key(), query);
    }
    if probes > 0 {
        let query = query_in(&mut source.rng, snapshot.lowest_read().unwrap(), snapshot.height().unwrap());
        proof_of_many(snapshot, model, &source.probe_keys(), query);
    }
}

/// The snapshot's proof for a list of keys must have the model's bytes, verify, and show the model's answers.
pub fn proof_of_many(snapshot: &Snapshot, model: &Model, keys: &[Vec<u8>], query: Query) -> Vec<u8> {
    let tip = snapshot.height().unwrap();
    let question = || format!("{query:?} against {tip} for {:?}", keys.iter().map(|key| name(key)).collect::<Vec<_>>());
    let proof = snapshot.prove_many(keys, query).unwrap_or_else(|error| panic!("proving {}: {error}", question()));
    same(&proof, &model.prove_many(keys, query, tip), || format!("the proof of {}", question()));
    let answers = verify_many(&proof, &model.digest_at(tip), keys, query);
    let answers = answers.unwrap_or_else(|error| panic!("verifying {}: {error}", question()));
    assert_eq!(answers.len(), keys.len());
    for (key, answer) in keys.iter().zip(answers) {
        same(answer.versions(), &model.answer(key, query, tip), question);
    }
    proof
}

/// The snapshot's proof must verify, show the model's answer, and have the model's bytes.
pub fn proof(snapshot: &Snapshot, model: &Model, key: &[u8], query: Query) -> Vec<u8> {
    let proof = proven_answer(snapshot, model, key, query);
    let expected = model.prove(key, query, snapshot.height().unwrap());
    same(&proof, &expected, || format!("a second valid proof of {query:?} for {}", name(key)));
    proof
}

/// The same without the model's prover, which is slow on large runs.
pub fn proven_answer(snapshot: &Snapshot, model: &Model, key: &[u8], query: Query) -> Vec<u8> {
    let (lowest, tip) = (snapshot.lowest_read().unwrap(), snapshot.height().unwrap());
    let question = || format!("{query:?} for {}, with {lowest} to {tip} readable", name(key));
    let proof = snapshot.prove(key, query).unwrap_or_else(|error| panic!("proving {}: {error}", question()));
    let answer = verify(&proof, &model.digest_at(tip), key, query);
    let answer = answer.unwrap_or_else(|error| panic!("verifying {}: {error}", question()));
    same(answer.versions(), &model.answer(key, query, tip), question);
    proof
}
