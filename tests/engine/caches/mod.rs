//! The value cache and the known ranges: they change no answer, and they spare the reads that they should.

mod answers;
mod deleted_keys;
mod savings;
mod threads;

use std::collections::BTreeMap;
use std::sync::Arc;

use colestore::{Block, Bytes, Height, Snapshot};
use fastrand::Rng;

const KEYS: u16 = 300;

/// All keys and values after one block.
type Contents = Arc<BTreeMap<Bytes, Bytes>>;

fn key(number: u16) -> Bytes {
    number.to_be_bytes().repeat(1 + usize::from(number % 7)).into()
}

/// A block that writes scattered keys, and may fill or empty a stretch of them. Each value is new.
fn next_block(rng: &mut Rng, height: Height, before: &Contents) -> (Block, Contents) {
    let (mut block, mut after) = (Block::new(height), BTreeMap::clone(before));
    let start = rng.u16(..KEYS);
    let stretch = start..KEYS.min(start + [0, 0, 0, 0, 90][rng.usize(..5)]);
    let empties = rng.u8(..3) > 0;
    let scattered: Vec<_> = (0..rng.u8(..12)).map(|_| (rng.u16(..KEYS), rng.u8(..4) == 0)).collect();
    for (number, deletes) in stretch.map(|number| (number, empties)).chain(scattered) {
        let value = rng.u64(..).to_le_bytes().repeat([0, 1, 1, 1, 4, 4, 40, 200][rng.usize(..8)]);
        match deletes {
            true => (block.delete(key(number)), after.remove(&key(number))),
            false => (block.put(key(number), &value), after.insert(key(number), value.into())),
        };
    }
    (block, Arc::new(after))
}

/// Reads a third of the keys in one of three ways, and scans a few keys from somewhere in each direction.
#[track_caller]
fn compare(snapshot: &Snapshot, contents: &Contents, rng: &mut Rng) {
    let height = snapshot.height();
    let keys: Vec<Bytes> = (0..KEYS / 3).map(|_| key(rng.u16(..KEYS))).collect();
    let found = match rng.u8(..3) {
        0 => snapshot.get_many(&keys).unwrap(),
        1 => keys.iter().map(|key| snapshot.get(key).unwrap()).collect(),
        _ => {
            snapshot.prefetch(&keys);
            crate::async_reads::block_on(snapshot.get_many_async(&keys)).unwrap()
        }
    };
    for (key, found) in keys.iter().zip(found) {
        assert!(found.as_ref() == contents.get(key), "{key:?} at {height:?}");
    }
    let from = key(rng.u16(..KEYS) / 20 * 20);
    let count = [1, 3, 30, usize::MAX][rng.usize(..4)];
    let owned = |(key, value): (&Bytes, &Bytes)| (key.clone(), value.clone());
    let forward = snapshot.scan_range(from.clone()..).take(count).map(Result::unwrap);
    assert!(forward.eq(contents.range(from.clone()..).take(count).map(owned)), "from {from:?} at {height:?}");
    let reverse = snapshot.scan_range(..from.clone()).rev().take(count).map(Result::unwrap);
    assert!(reverse.eq(contents.range(..from.clone()).rev().take(count).map(owned)), "below {from:?} at {height:?}");
}
