//! What the value cache spares, counted in the pages that gets ask for.

use colestore::{Options, Params, Store};

use super::*;
use crate::common::chain::{params, with_eras};
use crate::node::Medium;

const STATE: u32 = 20_000;
const BLOCK: u32 = 500;

fn name(number: u32) -> [u8; 32] {
    *blake3::hash(&number.to_le_bytes()).as_bytes()
}

fn both_presets() -> [Params; 2] {
    [params(1_000, 4, 2), with_eras(params(1_000, 4, 2), 4, 4)]
}

fn write(store: &Store, numbers: impl Iterator<Item = u32>) {
    let mut block = Block::new(store.snapshot().height().map_or(0, |tip| tip + 1));
    let value = name(block.height() as u32);
    numbers.fold(&mut block, |block, number| block.put(name(number), value));
    store.commit(&block).unwrap();
    while store.step_background() {}
}

fn rewrite_all(store: &Store) {
    (0..STATE).step_by(BLOCK as usize).for_each(|first| write(store, first..first + BLOCK));
}

fn loaded(params: Params, options: Options) -> (Store, Options) {
    let options = Medium::simulated().apply(options);
    let store = options.clone().params(params).create("/store").unwrap();
    rewrite_all(&store);
    (store, options)
}

/// The pages that these gets ask the pool for. Keys from `STATE` up have no value.
fn pages_for_gets(store: &Store, numbers: impl Iterator<Item = u32>) -> u64 {
    let asked = || store.status().cache.hits + store.status().cache.misses;
    let (before, snapshot) = (asked(), store.snapshot());
    numbers.for_each(|number| assert_eq!(snapshot.get(name(number)).unwrap().is_some(), number < STATE));
    asked() - before
}

#[test]
fn it_stays_warm_through_flushes_merges_compactions_prunes_and_a_rewind() {
    for params in both_presets() {
        let (store, _) = loaded(params, Options::new().warm_cache(false));
        write(&store, STATE + 5_000..STATE + 7_000);
        write(&store, STATE + 5_000..STATE + 7_000);
        assert!(pages_for_gets(&store, 0..STATE + 2_000) >= STATE.into());
        (0..3).for_each(|_| rewrite_all(&store));
        store.prune(20).unwrap();
        let misses = store.status().cache.value_misses;
        assert_eq!(pages_for_gets(&store, 0..STATE + 2_000), 0);
        assert_eq!(store.status().cache.value_misses, misses, "absent keys are remembered too");

        store.rewind(store.snapshot().height().unwrap() - 4).unwrap();
        let pages = pages_for_gets(&store, 0..STATE);
        assert!((1..=5 * u64::from(BLOCK)).contains(&pages), "only the undone keys are lost, not {pages}");
    }
}

#[test]
fn it_warms_itself_while_blocks_are_committed() {
    for params in both_presets() {
        let (store, options) = loaded(params, Options::new().warm_cache(false));
        drop(store);
        let store = options.warm_cache(true).open("/store").unwrap();
        let mut blocks = 0;
        while store.status().cache.warming {
            let mut block = Block::new(store.snapshot().height().unwrap() + 1);
            (0..BLOCK).fold(&mut block, |block, number| block.put(name((blocks * BLOCK + number) % STATE), "new"));
            store.commit(&block).unwrap();
            (0..4).for_each(|_| _ = store.step_background());
            blocks += 1;
        }
        while store.step_background() {}
        assert!(blocks >= 4, "{blocks}");
        assert_eq!(pages_for_gets(&store, 0..STATE), 0);
    }
}

#[test]
fn most_of_what_it_has_warmed_outlives_a_rewind_across_a_seal() {
    for params in both_presets() {
        let (store, options) = loaded(params, Options::new().warm_cache(false));
        (0..4).for_each(|_| write(&store, 0..BLOCK));
        drop(store);
        let store = options.warm_cache(true).open("/store").unwrap();
        while store.step_background() {}
        store.rewind(store.snapshot().height().unwrap() - 2).unwrap();
        while store.step_background() {}
        let pages = pages_for_gets(&store, 0..STATE);
        assert!(pages <= 5 * u64::from(BLOCK), "{pages} pages");
    }
}

#[test]
fn by_default_it_takes_memory_only_once_gets_miss() {
    let (store, _) = loaded(params(1_000, 4, 2), Options::new());
    assert_eq!((store.status().cache.value_keys, store.status().cache.value_bytes), (0, 0));
    pages_for_gets(&store, 0..100);
    while store.step_background() {}
    assert_eq!(pages_for_gets(&store, 0..STATE), 0);
}

#[test]
fn keys_that_are_read_once_do_not_displace_those_in_use() {
    let (store, _) = loaded(params(1_000, 4, 2), Options::new().cache_bytes(256 << 10).warm_cache(false));
    (0..3).for_each(|_| _ = pages_for_gets(&store, 0..1_000));
    pages_for_gets(&store, 1_000..STATE);
    assert_eq!(store.snapshot().scan().count(), STATE as usize);
    assert!(pages_for_gets(&store, 0..1_000) <= 100);
}

#[test]
fn memory_goes_to_the_side_that_gains_from_it_and_stays_within_the_budget() {
    const BUDGET: u64 = 1 << 20;
    let (store, _) = loaded(params(1_000, 4, 2), Options::new().cache_bytes(BUDGET));
    let mut rng = Rng::with_seed(1);
    let share_of_values = || {
        let cache = store.status().cache;
        assert!(cache.value_bytes <= cache.resident_bytes && cache.resident_bytes <= BUDGET, "{cache:?}");
        cache.value_bytes as f64 / BUDGET as f64
    };
    for _ in 0..2 {
        pages_for_gets(&store, std::iter::repeat_with(|| rng.u32(..STATE)).take(60_000));
        assert!(share_of_values() > 0.75, "{} after gets", share_of_values());
        let mut proofs = 0;
        while share_of_values() >= 0.5 {
            store.snapshot().prove(name(rng.u32(..STATE)), colestore::Query::Latest).unwrap();
            while store.step_background() {}
            proofs += 1;
            assert!(proofs < 30_000, "{} after proofs", share_of_values());
        }
        assert!(proofs > 1_000, "a burst of {proofs} proofs must not evict half of the values");
    }
}

#[test]
fn a_hint_brings_its_keys_into_the_cache_and_keeps_no_store_open() {
    let medium = Medium::real(colestore::IoBackend::Uring);
    let options = medium.apply(Options::new().warm_cache(false));
    let store = options.clone().params(params(1_000, 4, 2)).create(medium.dir()).unwrap();
    rewrite_all(&store);
    let snapshot = store.snapshot();
    snapshot.prefetch((0..3_000).map(name).map(Vec::from).chain([Vec::new(), vec![0; 2_000]]));
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(120);
    while store.status().cache.value_keys < 3_000 {
        assert!(std::time::Instant::now() < deadline, "the hint was not followed");
        std::thread::yield_now();
    }
    assert_eq!(pages_for_gets(&store, 0..3_000), 0);

    snapshot.prefetch((3_000..STATE).map(name));
    drop((snapshot, store));
    options.open(medium.dir()).unwrap();
}
