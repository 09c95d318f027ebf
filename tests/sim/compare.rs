//! Compares answers with the model. A wrong answer panics; an error is returned, since a fault may excuse it.

use colestore::{Bytes, Error, Height, KeyRange, Query, Result, Snapshot, Store, verify};

use crate::common::chain::Generator;
use crate::common::model::Model;

/// The readable heights, or `None` before the first block.
fn readable(snapshot: &Snapshot, model: &Model) -> Option<(Height, Height)> {
    assert_eq!((snapshot.height(), snapshot.digest()), (model.height(), model.digest()), "wrong answer: newest block");
    Some((snapshot.lowest_read()?, model.height()?))
}

fn block(snapshot: &Snapshot, model: &Model, height: Height) -> Result<()> {
    let block = snapshot.block(height)?;
    assert_eq!(block.digest, model.digest_at(height), "wrong answer: digest of block {height}");
    assert_eq!(block.metadata, model.block(height).metadata(), "wrong answer: metadata of block {height}");
    Ok(())
}

fn history(snapshot: &Snapshot, model: &Model, key: &[u8], from: Height, to: Height) -> Result<()> {
    let versions = snapshot.history(key, from..=to)?.collect::<Result<Vec<_>>>()?;
    assert!(versions == model.history(key, from, to), "wrong answer: history of {key:02x?} in {from}..={to}");
    Ok(())
}

fn scan(snapshot: &Snapshot, model: &Model, prefix: &[u8], height: Height) -> Result<()> {
    let pairs = snapshot.at(height)?.scan_prefix(prefix).collect::<Result<Vec<(Bytes, Bytes)>>>()?;
    assert!(pairs == model.scan_at(prefix, height), "wrong answer: scan of {prefix:02x?} at {height}");
    let last = snapshot.at(height)?.scan_prefix(prefix).next_back().transpose()?;
    assert!(last.as_ref() == pairs.last(), "wrong answer: reverse scan of {prefix:02x?} at {height}");
    Ok(())
}

pub fn diff(snapshot: &Snapshot, model: &Model, from: Height, to: Height) -> Result<()> {
    let changes = snapshot.diff(&KeyRange::all(), from, to)?.map(|change| change.map(|it| (it.key, it.old, it.new)));
    let values = model.keys().map(|key| (key.clone(), model.get_at(key, from), model.get_at(key, to)));
    let expected: Vec<_> = values.filter(|(_, old, new)| old != new).collect();
    assert!(changes.collect::<Result<Vec<_>>>()? == expected, "wrong answer: diff from {from} to {to}");
    Ok(())
}

pub fn proof(snapshot: &Snapshot, model: &Model, key: &[u8], query: Query) -> Result<()> {
    let against = snapshot.height().expect("a block to prove against");
    let answer = verify(&snapshot.prove(key, query)?, &model.digest_at(against), key, query)
        .unwrap_or_else(|error| panic!("wrong answer: proof of {key:02x?}, {query:?} against {against}: {error}"));
    assert!(answer.versions() == model.answer(key, query, against), "wrong answer: {query:?} of {key:02x?}");
    Ok(())
}

/// Asks `questions` random questions.
pub fn sample(snapshot: &Snapshot, model: &Model, generator: &mut Generator, questions: usize) -> Result<()> {
    let Some((lowest, tip)) = readable(snapshot, model) else { return Ok(()) };
    // The same keys come up again and again, so that the value cache has them when they change.
    for key in model.keys().take(12) {
        assert!(snapshot.get(key)? == model.get(key), "wrong answer: {key:02x?}");
    }
    for _ in 0..questions {
        let key = generator.probe_key();
        let from = generator.rng.u64(lowest..=tip);
        let to = generator.rng.u64(from..=tip);
        match generator.rng.u8(..10) {
            0 | 1 => assert!(snapshot.get(&key)? == model.get(&key), "wrong answer: {key:02x?}"),
            2 | 3 => {
                assert!(snapshot.get_at(&key, from)? == model.get_at(&key, from), "wrong answer: {key:02x?} at {from}")
            }
            4 => {
                let keys = [key, generator.probe_key(), generator.probe_key()];
                assert!(snapshot.get_many(&keys)? == keys.each_ref().map(|key| model.get(key)), "wrong answer: batch");
            }
            5 => history(snapshot, model, &key, from, to)?,
            6 => scan(snapshot, model, &key[..1], to)?,
            7 => block(snapshot, model, from)
                .and_then(|()| diff(snapshot, model, from, to.min(from.saturating_add(2))))?,
            8 => {
                let query = [Query::Latest, Query::At(from), Query::Range { from, to }][generator.rng.usize(..3)];
                proof(snapshot, model, &key, query)?;
            }
            _ => {
                assert!(matches!(snapshot.get_at(&key, tip + 1), Err(Error::NotCommitted { .. })));
                if model.first_height() < Some(lowest) {
                    assert!(matches!(snapshot.get_at(&key, lowest - 1), Err(Error::Pruned { .. })));
                }
            }
        }
    }
    Ok(())
}

/// Proves something against the digest of a random block that the store says it can.
pub fn older_proof(store: &Store, model: &Model, generator: &mut Generator) -> Result<()> {
    let (Some(lowest), Some(tip)) = (store.status().lowest_proof, model.height()) else { return Ok(()) };
    proof(&store.snapshot_at(generator.rng.u64(lowest..=tip))?, model, &generator.probe_key(), Query::Latest)
}

/// Reads every block's digest and every version that is not pruned.
pub fn everything(snapshot: &Snapshot, model: &Model) -> Result<()> {
    let Some((lowest, tip)) = readable(snapshot, model) else { return Ok(()) };
    (lowest..=tip).try_for_each(|height| block(snapshot, model, height))?;
    scan(snapshot, model, &[], lowest)?;
    scan(snapshot, model, &[], tip)?;
    diff(snapshot, model, lowest, lowest.midpoint(tip))?;
    model.keys().try_for_each(|key| history(snapshot, model, key, lowest, tip))?;
    proof(snapshot, model, crate::common::chain::HOT_KEY, Query::Range { from: lowest, to: tip })
}
