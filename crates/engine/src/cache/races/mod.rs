//! Runs the value cache's own code under loom, which tries each order in which two threads can see each other's writes.

mod sync;
#[allow(dead_code, clippy::duplicate_mod, reason = "it is compiled again on purpose, with other primitives")]
#[path = "../values/mod.rs"]
mod values;

use std::sync::Arc;

use self::values::{Fill, Values};
use super::{Ancestry, SealId};
use crate::block::key::HashedKey;

const SEED: u64 = 1;
/// Room for eight entries of these tests, and for six slots.
const BYTES: u64 = 40 * 8;

fn key(name: &[u8]) -> HashedKey<'_> {
    HashedKey::new(name, SEED)
}

/// It has two words, so that half of one value and half of another would show.
fn value(version: u8) -> [u8; 16] {
    [version; 16]
}

/// A committed state of this fork with this many groups.
fn state(fork: u64, groups: u64) -> Ancestry {
    Ancestry::committed(fork, groups, None)
}

/// The version of a key that the cache gives a state, with the number of groups after which the key has it.
fn get(values: &Values, name: &[u8], state: &Ancestry) -> Option<(u8, u64)> {
    let groups = values.groups_for(state);
    let found = values.get(key(name), state, groups)?.expect("every key has a value");
    assert_eq!(found[..], value(found[0]), "a value is torn");
    Some((found[0], groups))
}

fn fill(values: &Values, name: &[u8], version: u8, state: &Ancestry) -> Fill {
    values.fill(key(name), Some(&value(version)), (state, values.groups_for(state)), false, || true)
}

fn apply(values: &Values, groups: u64, seal: SealId, version: u8) {
    values.begin(groups, seal);
    if !values.is_empty() {
        values.apply(key(b"a"), Some(&value(version)), false);
    }
    values.end();
}

fn rewind(values: &Values, fork: u64, groups: u64) {
    if values.rewind(fork, groups) {
        values.forget_undone(0);
    }
}

/// Has two threads work on a cache that has applied one group and is then prepared. Then checks what they have left.
fn race(prepare: fn(&Values), first: fn(&Values), second: fn(&Arc<Values>), check: fn(&Values)) {
    let mut model = loom::model::Builder::new();
    model.max_branches = 10_000;
    model.preemption_bound = model.preemption_bound.or(Some(2));
    model.check(move || {
        let values = Arc::new(Values::new(BYTES, SEED).unwrap());
        values.allow(BYTES);
        apply(&values, 1, SealId(1), 1);
        prepare(&values);
        let shared = values.clone();
        let other = loom::thread::spawn(move || second(&shared));
        first(&values);
        other.join().unwrap();
        check(&values);
    });
}

fn holds_first_version(values: &Values) {
    assert_eq!(fill(values, b"a", 1, &state(0, 1)), Fill::Cached);
}

#[test]
fn a_get_beside_an_update_has_one_whole_value_that_suits_its_state() {
    race(
        holds_first_version,
        |values| apply(values, 2, SealId(2), 2),
        |values| assert!(matches!(get(values, b"a", &state(0, 2)), None | Some((1, 1) | (2, 2)))),
        |values| assert_eq!([1, 2].map(|groups| get(values, b"a", &state(0, groups))), [None, Some((2, 2))]),
    );
}

#[test]
fn a_slow_reader_never_puts_an_old_value_over_a_newer_one() {
    race(
        |_| (),
        |values| apply(values, 2, SealId(2), 2),
        |values| _ = fill(values, b"a", 1, &state(0, 1)),
        |values| assert!(matches!(get(values, b"a", &state(0, 2)), None | Some((2, 2)))),
    );
}

#[test]
fn a_proposal_fills_only_while_its_own_seal_is_the_last_to_have_begun() {
    race(
        |values| {
            values.begin(2, SealId(2));
            values.end();
        },
        |values| apply(values, 3, SealId(3), 3),
        |values| _ = fill(values, b"a", 1, &state(0, 1).with_seal(SealId(2))),
        |values| assert!(matches!(get(values, b"a", &state(0, 3)), None | Some((3, 3)))),
    );
}

#[test]
fn a_state_of_an_abandoned_fork_gets_nothing_of_the_new_one() {
    race(
        holds_first_version,
        |values| {
            rewind(values, 1, 1);
            apply(values, 2, SealId(3), 9);
        },
        |values| assert!(matches!(get(values, b"a", &state(0, 2)), None | Some((1, 1)))),
        |values| assert_eq!(get(values, b"a", &state(1, 2)), Some((9, 2))),
    );
}

#[test]
fn a_state_of_an_abandoned_fork_leaves_nothing_to_the_new_one() {
    race(
        |values| apply(values, 2, SealId(2), 2),
        |values| {
            rewind(values, 1, 1);
            values.begin(2, SealId(3));
            values.end();
        },
        // A get reads the number of groups before it goes to the runs.
        |values| _ = values.fill(key(b"a"), Some(&value(2)), (&state(0, 2), 2), false, || true),
        |values| assert_eq!(get(values, b"a", &state(1, 2)), None),
    );
}

#[test]
fn a_get_beside_an_eviction_never_has_the_value_of_the_key_that_takes_its_place() {
    race(
        |values| {
            holds_first_version(values);
            (b'b'..=b'f').for_each(|name| assert_eq!(fill(values, &[name], name, &state(0, 1)), Fill::Cached));
        },
        |values| assert_eq!(fill(values, b"z", b'z', &state(0, 1)), Fill::Cached),
        |values| assert!(matches!(get(values, b"a", &state(0, 1)), None | Some((1, 1)))),
        |values| assert_eq!(get(values, b"z", &state(0, 1)), Some((b'z', 1))),
    );
}

#[test]
fn a_get_never_takes_a_hole_for_a_value_when_two_writers_follow_each_other() {
    race(
        holds_first_version,
        |values| assert!(matches!(get(values, b"a", &state(0, 1)), None | Some((1, 1)))),
        |values| {
            values.begin(2, SealId(2));
            values.apply(key(b"a"), Some(&[2; 1_000]), false);
            // The shorter entry leaves a hole, whose header lies where the value was.
            let shared = values.clone();
            let filler = loom::thread::spawn(move || shared.fill(key(b"z"), None, (&state(0, 2), 1), false, || false));
            assert_eq!(filler.join().unwrap(), Fill::Cached);
        },
        |values| assert_eq!(get(values, b"a", &state(0, 1)), None),
    );
}

#[test]
fn a_get_never_sees_memory_that_has_gone_back_to_the_kernel() {
    race(
        holds_first_version,
        |values| {
            values.start_shrinking(0);
            values.fit(0);
            values.end_shrinking();
        },
        |values| assert!(matches!(get(values, b"a", &state(0, 1)), None | Some((1, 1)))),
        |values| assert_eq!(values.usage().memory_bytes, 0),
    );
}
