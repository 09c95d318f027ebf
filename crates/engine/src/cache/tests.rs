//! The value cache on one thread: what it keeps, and how much memory that takes.

use std::collections::HashMap;

use super::{Ancestry, SealId, Values};
use crate::block::key::HashedKey;

fn key(name: &[u8]) -> HashedKey<'_> {
    HashedKey::new(name, 1)
}

fn shrink(values: &Values, bytes: u64) {
    values.start_shrinking(bytes);
    (0..values.shard_count()).for_each(|shard| values.fit(shard));
    values.end_shrinking();
}

#[test]
fn entries_of_any_length_keep_their_values_through_updates_evictions_and_resizing() {
    for (seed, budget) in [0, 600, 5_000, 70_000, 9 << 20].into_iter().enumerate() {
        let mut random = fastrand::Rng::with_seed(seed as u64);
        let values = Values::new(budget, 1).unwrap();
        let mut allowed = budget;
        values.allow(allowed);
        let mut model: HashMap<Vec<u8>, Option<Vec<u8>>> = HashMap::new();
        let mut hits = 0;
        for groups in 0..200 {
            let state = Ancestry::committed(0, groups, None);
            let name = |number: u16| number.to_le_bytes().repeat(1 + usize::from(number % 11));
            for _ in 0..200 {
                let name = name(random.u16(..2_000) >> random.u8(..8));
                let expected = model.get(&name).cloned().flatten();
                match values.get(key(&name), &state, groups) {
                    Some(found) => (hits += 1, assert_eq!(found.as_deref(), expected.as_deref())).0,
                    None => _ = values.fill(key(&name), expected.as_deref(), (&state, groups), false, || random.bool()),
                }
            }
            values.begin(groups + 1, SealId::fresh());
            for _ in 0..100 {
                let name = name(random.u16(..2_000));
                let len = random.usize(..5_000) >> random.u8(..10);
                let value = (random.u8(..5) > 0).then(|| (0..len).map(|_| random.u8(..)).collect::<Vec<u8>>());
                values.apply(key(&name), value.as_deref(), random.bool());
                model.insert(name, value);
            }
            values.end();
            match random.u8(..20) {
                0 => (allowed = random.u64(..=allowed), shrink(&values, allowed)).0,
                1 => (allowed = budget, values.allow(allowed)).0,
                _ => {}
            }
            let usage = values.usage();
            assert!(usage.entry_bytes <= usage.memory_bytes && usage.memory_bytes <= allowed);
        }
        assert!(hits as u64 >= budget.min(10_000) / 2, "{hits} hits in {budget} bytes");
    }
}

#[test]
fn a_full_cache_spends_little_besides_its_keys_and_values_and_spares_those_in_use() {
    const BUDGET: u64 = 8 << 20;
    let values = Values::new(BUDGET, 1).unwrap();
    values.allow(BUDGET);
    let state = Ancestry::committed(0, 0, None);
    let name = |number: u32| number.to_le_bytes().repeat(8);
    let is_cached = |number: u32| values.get(key(&name(number)), &state, 0).is_some();
    for number in 0..300_000 {
        values.fill(key(&name(number)), Some(&[7; 32]), (&state, 0), false, || true);
        assert!(is_cached(number % 1_000), "a key in use was evicted by key {number}");
    }
    let bytes_for_each = BUDGET / values.usage().entries;
    assert!(bytes_for_each <= 88, "{bytes_for_each} bytes for each 64");
    assert!(!is_cached(1_000) && is_cached(299_999));
}
