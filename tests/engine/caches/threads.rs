//! Readers and provers on real threads, beside commits, proposals and rewinds across eras.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use colestore::{IoBackend, Options, Query, Store, verify};

use super::*;
use crate::common::caches::{caches_values, with_cache_for_seed};
use crate::common::chain::{params, pick, with_eras};
use crate::common::seeds::for_each_seed;
use crate::node::Medium;

const READERS: u64 = 4;

/// The contents after every block that was ever made. A block's metadata is its place here.
type Made = Mutex<Vec<Contents>>;

fn contents_of(snapshot: &Snapshot, made: &Made) -> Contents {
    let metadata = snapshot.block(snapshot.height().unwrap()).unwrap().metadata;
    made.lock().unwrap()[usize::from_le_bytes(metadata[..].try_into().unwrap())].clone()
}

fn block_after(parent: Option<&Snapshot>, made: &Made, rng: &mut Rng) -> Block {
    let before = parent.map(|parent| contents_of(parent, made)).unwrap_or_default();
    let (mut block, after) = next_block(rng, parent.map_or(0, |parent| parent.height().unwrap() + 1), &before);
    let mut made = made.lock().unwrap();
    block.set_metadata(made.len().to_le_bytes());
    made.push(after);
    block
}

fn read_and_prove(store: &Store, made: &Made, rng: &mut Rng) {
    let mut snapshot = store.snapshot();
    if rng.u8(..4) == 0 {
        let block = block_after(Some(&snapshot), made, rng);
        // The chain may have moved on, and then the block does not fit.
        if let Some(proposal) = store.propose(&block).ok().filter(|proposal| is_child(proposal, &snapshot)) {
            snapshot = Snapshot::clone(&proposal);
        }
    }
    let contents = contents_of(&snapshot, made);
    (0..rng.u8(1..4)).for_each(|_| compare(&snapshot, &contents, rng));
    let key = key(rng.u16(..KEYS));
    let answer =
        verify(&snapshot.prove(&key, Query::Latest).unwrap(), &snapshot.digest(), &key, Query::Latest).unwrap();
    assert_eq!(answer.value(), contents.get(&key).map(|value| &value[..]));
}

fn is_child(proposal: &Snapshot, parent: &Snapshot) -> bool {
    let height = parent.height().unwrap();
    proposal.block(height).unwrap() == parent.block(height).unwrap()
}

fn write(store: &Store, made: &Made, rng: &mut Rng) {
    let tip = store.snapshot();
    match rng.u8(..10) {
        0 => {
            let ancestor = tip.height().unwrap().saturating_sub(pick(rng, &[1, 1, 2, 5, 15]));
            store.rewind(ancestor.max(store.status().lowest_rewind.unwrap())).unwrap();
        }
        1..4 => {
            let first = store.propose(&block_after(Some(&tip), made, rng)).unwrap();
            let second = first.propose(&block_after(Some(&first), made, rng)).unwrap();
            store.commit_proposal(first).unwrap();
            compare(&second, &contents_of(&second, made), rng);
            store.commit_proposal(second).unwrap();
        }
        _ => drop(store.commit(&block_after(Some(&tip), made, rng)).unwrap()),
    }
}

#[test]
fn readers_and_provers_get_their_own_states_answers_beside_commits_and_rewinds() {
    for_each_seed(4, |seed| {
        let mut rng = Rng::with_seed(seed);
        let classic = params(20, 2, 1);
        let params = if seed % 4 == 1 { classic } else { with_eras(classic, 8, 3) };
        let medium = Medium::real(IoBackend::Uring);
        let options = with_cache_for_seed(Options::new(), seed).params(params).reorg_window(6).merge_threads(3);
        let store = medium.apply(options).create(medium.dir()).unwrap();
        let made = Made::default();
        store.commit(&block_after(None, &made, &mut rng)).unwrap();
        let rounds = AtomicU64::new(0);
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                // The readers must get their turns on a busy machine too.
                for writes in 0.. {
                    write(&store, &made, &mut rng);
                    if writes >= 150 && rounds.load(Relaxed) >= 100 || writes == 5_000 {
                        break;
                    }
                }
            });
            let writer = Arc::new(writer);
            for reader in 0..READERS {
                let (writer, store, made, rounds) = (writer.clone(), &store, &made, &rounds);
                scope.spawn(move || {
                    let mut rng = Rng::with_seed(seed << 8 | reader);
                    while !writer.is_finished() {
                        read_and_prove(store, made, &mut rng);
                        rounds.fetch_add(1, Relaxed);
                    }
                });
            }
        });
        let status = store.status();
        assert!(status.eras.is_none_or(|eras| eras.retired_eras >= 2), "{status:?}");
        assert_eq!(status.cache.value_hits > 0, caches_values(seed));
    });
}
