//! Every sequence of steps up to some length, on the real engine with three keys and the smallest parameters.
//!
//! `step.rs` lists the steps. After each one, `answers.rs` compares the store and its proposals with the model.
//! Sequences have two or three steps, and `COLESTORE_DEPTH` makes them longer. Three blocks are enough to end two eras.
//!
//! # When two states are equal
//!
//! An equal digest is not enough, and neither is an equal `Status`. Two stores with the same chain can differ in their
//! reorg windows, in the abandoned forks in their logs, in their floors, in which runs are finished, pruned or named in
//! the manifest, in their proposals and in their caches. Those are where the faults are.
//!
//! So nothing here judges which parts of the engine's memory matter. The engine is deterministic on the simulated disk.
//! Its memory therefore follows from what the process started with, and from the calls since. Two states are equal if:
//!
//! 1. their processes started from the same files, byte for byte and link for link, or from the same snapshot file;
//! 2. the model had the same chain and the same promises of history at that time; and
//! 3. the same steps have been taken since.
//!
//! Sequences thus merge at a restart, a kill or a restore, which is where memory ends. The disk's random numbers are
//! seeded by the first two points, so they are equal too. Two things are left out. One is which writes are synced, which
//! only a power loss could tell, and no step here is one. The other is the clock, which stays far below the one second
//! after which the engine acts on it. `merging_hides_no_state` checks all this against a search that never merges.
//!
//! An open store cannot be copied, so each state is reached by running its process again from the start.

mod answers;
mod process;
mod search;
mod step;

use colestore::Params;

use self::search::Search;
use self::step::Writes::{self, DeleteA, PutADeleteB, PutBPutC};
use crate::common::chain::{params, with_eras};

/// What stays the same through one search.
#[derive(Clone, Copy)]
struct Case {
    params: Params,
    window: u64,
    background: Background,
    /// The blocks that come before every sequence.
    first_blocks: &'static [Writes],
}

/// When flushes, merges, the manifest and the value cache catch up.
#[derive(Clone, Copy, PartialEq)]
enum Background {
    AfterEachStep,
    /// At a step of its own, or when a seal needs a run.
    OnDemand,
}

/// A block of two writes fills a group, and two runs make a merge.
fn classic(merge_delay: u32) -> Params {
    let mut params = params(2, 2, merge_delay);
    (params.fanout, params.chunk_fanout, params.max_chunk_fanout) = (2, 2, 3);
    params
}

/// Each era has `era_length` groups. With fingerprints of one bit, two of the three keys must share one.
fn compact(era_length: u32) -> Params {
    let mut params = with_eras(classic(0), 64, era_length);
    params.eras.iter_mut().for_each(|eras| (eras.bucket_size, eras.fingerprint_bits) = (4, 1));
    params
}

/// The length of the sequences. `COLESTORE_DEPTH` can only raise it.
fn depth(least: usize) -> usize {
    std::env::var("COLESTORE_DEPTH").map_or(least, |text| least.max(text.parse().expect("COLESTORE_DEPTH is a number")))
}

/// Searches a case, and prints its counts.
fn search(name: &str, case: Case, depth: usize) -> search::Tally {
    let tally = Search::new(case, depth).run().tally;
    println!("{name}, every sequence of {depth} steps: {tally}");
    assert!(tally.merged > 0 && tally.restores > 0, "{tally}");
    tally
}

#[test]
fn compact_from_an_empty_store() {
    let case = Case { params: compact(1), window: 1, background: Background::OnDemand, first_blocks: &[] };
    assert!(search("compact from an empty store", case, depth(3)).most_eras_ended >= 2);
}

/// An era has retired already, and the value cache is in use. So a short sequence can rewind across two eras too.
#[test]
fn compact_from_its_third_era() {
    let first_blocks = &[PutADeleteB, PutBPutC, PutBPutC];
    let case = Case { params: compact(1), window: 1, background: Background::AfterEachStep, first_blocks };
    let tally = search("compact from its third era", case, depth(2));
    assert!(tally.most_eras_ended >= 2 && tally.deep_rewinds > 0 && tally.with_cache_hits > 0, "{tally}");
}

/// Two eras of two groups end within three blocks, each with a merge.
#[test]
fn compact_with_merges_in_its_eras() {
    let first_blocks = &[PutADeleteB, DeleteA, PutBPutC];
    let case = Case { params: compact(2), window: 2, background: Background::OnDemand, first_blocks };
    let depth = depth(2);
    let tally = search("compact with merges in its eras", case, depth);
    assert!(tally.deepest_level >= 2 && tally.most_eras_ended >= if depth < 3 { 1 } else { 2 }, "{tally}");
}

#[test]
fn classic_from_an_empty_store() {
    let case = Case { params: classic(0), window: 1, background: Background::AfterEachStep, first_blocks: &[] };
    let depth = depth(2);
    let tally = search("classic from an empty store", case, depth);
    assert!(tally.deepest_level >= if depth < 3 { 1 } else { 2 }, "{tally}");
}

#[test]
fn classic_from_its_first_merge() {
    let first_blocks = &[PutADeleteB, PutBPutC, PutBPutC];
    let case = Case { params: classic(1), window: 1, background: Background::OnDemand, first_blocks };
    let tally = search("classic from its first merge", case, depth(2));
    assert!(tally.deepest_level >= 2 && tally.deep_rewinds > 0 && tally.with_cache_hits > 0, "{tally}");
}

#[test]
fn merging_hides_no_state() {
    let case = Case { params: compact(1), window: 1, background: Background::OnDemand, first_blocks: &[PutADeleteB] };
    let [merged, unmerged] = [true, false].map(|merges| Search::observing(case, depth(2).min(3), merges).run());
    assert!(merged.tally.states < unmerged.tally.states);
    assert!(merged.observed == unmerged.observed);
}
