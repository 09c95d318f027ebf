//! Leaves out each of the engine's syncs in turn, and requires a test to fail.
//!
//! The syncs are found in the engine's source. A new one needs a row below, and so a test that shows why it is there.

use std::collections::BTreeMap;
use std::fs;
use std::panic::catch_unwind;
use std::path::Path;

use colestore_runtime::SyncSite;

use crate::world::MISSING_SYNC;
use crate::{eras, every_step, log_files, random, restarts, restore, tail, torn_records};

const SOURCE: &str = "crates/engine/src";
const CALLS: [&str; 4] = [".sync(", ".write_durable(", ".sync_dir(", ".create_dir_all("];
/// A test that fails in another way has not noticed the missing sync.
const SYMPTOMS: [&str; 5] = [
    "acknowledged state lost",
    "the store does not open",
    "without a fault",
    "files left behind",
    "writes left unsynced",
];

/// A source file, a sync's place among those of that file, the end of the path that it syncs, and the test that needs it.
type Row = (&'static str, usize, &'static str, fn());

const RANDOM: fn() = random::simulate_the_quick_seeds;
const FIRST_ERA: fn() = eras::the_first_archived_era_survives_whatever_a_power_loss_leaves;
const LINKED_LOG: fn() = log_files::a_linked_log_is_copied_whole_whatever_a_power_loss_leaves;
const RESUMED: fn() = restarts::a_merge_goes_on_whatever_a_power_loss_leaves;
const MOVED_LOG: fn() = log_files::a_log_can_move_there_and_back_whatever_a_power_loss_leaves;

const ROWS: &[Row] = &[
    ("era/archive.rs", 0, "/state", FIRST_ERA),
    ("era/archive.rs", 0, "/retired", FIRST_ERA),
    ("era/archive.rs", 1, "", FIRST_ERA),
    ("era/record.rs", 0, "", FIRST_ERA),
    ("log/links.rs", 0, "", LINKED_LOG),
    ("log/mod.rs", 0, "", torn_records::the_remains_of_a_torn_record_never_complete_a_second_attempt),
    ("log/mod.rs", 1, "", RANDOM),
    ("log/scan.rs", 0, "", LINKED_LOG),
    ("log/scan.rs", 1, "", tail::opening_syncs_the_zeros_that_it_writes_over_a_torn_record),
    ("log/scan.rs", 2, "", every_step::a_fork_switch_is_all_or_nothing),
    ("log/segments.rs", 0, "", tail::a_spare_segment_is_synced_before_a_commit_needs_it),
    ("log/segments.rs", 1, "", RANDOM),
    ("run/build/mod.rs", 0, ".state", RANDOM),
    ("run/build/mod.rs", 0, ".version", RANDOM),
    ("run/build/mod.rs", 0, ".hash", RANDOM),
    ("run/build/mod.rs", 0, ".index", RANDOM),
    ("run/build/resume.rs", 0, ".state", RESUMED),
    ("run/build/resume.rs", 0, ".version", RESUMED),
    ("run/build/resume.rs", 0, ".hash", RESUMED),
    ("run/build/resume.rs", 0, ".index", RESUMED),
    ("run/format/metadata_table.rs", 0, "", every_step::a_rewrite_of_the_log_loses_no_block_and_no_metadata),
    ("run/format/stream.rs", 0, "", tail::a_large_flush_syncs_as_it_goes_while_no_commits_come),
    ("manifest/durable.rs", 0, "", RANDOM),
    ("manifest/durable.rs", 1, "", RANDOM),
    ("manifest/durable.rs", 2, "", RANDOM),
    (
        "store/open/log_dir.rs",
        0,
        "",
        log_files::a_segment_that_a_killed_writer_made_in_the_logs_own_directory_is_safe_to_use,
    ),
    ("store/open/log_dir.rs", 1, "/", MOVED_LOG),
    ("store/open/log_dir.rs", 1, "/fast", MOVED_LOG),
    ("store/open/log_dir.rs", 2, "", MOVED_LOG),
    ("store/open/log_dir.rs", 3, "", MOVED_LOG),
    ("store/open/log_marker.rs", 0, "", MOVED_LOG),
    ("store/open/log_marker.rs", 1, "", MOVED_LOG),
    ("store/open/mod.rs", 0, "/", RANDOM),
    ("store/open/mod.rs", 0, "/node", RANDOM),
    ("store/open/mod.rs", 1, "", restore::a_new_store_keeps_nothing_of_an_abandoned_restore),
    ("store/open/mod.rs", 2, "", every_step::a_manifest_that_a_killed_writer_left_unsynced_is_safe_to_rely_on),
    ("transfer/restore/mod.rs", 0, "", restore::a_restore_survives_whatever_a_power_loss_leaves),
    ("transfer/restore/mod.rs", 1, "", restore::a_failed_restore_leaves_room_for_the_next_whatever_a_power_loss_leaves),
    ("transfer/restore/runs.rs", 0, "", tail::a_restore_syncs_the_runs_that_it_has_received_before_it_judges_them),
];

/// The line of each sync in the source, by its file and its place in that file.
fn find_syncs() -> BTreeMap<(String, usize), u32> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(SOURCE);
    let (mut syncs, mut paths) = (BTreeMap::new(), vec![root.clone()]);
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let (file, text) = (path.strip_prefix(&root).unwrap().display(), fs::read_to_string(&path).unwrap());
        let lines = text.lines().zip(1..).filter(|(line, _)| CALLS.iter().any(|call| line.contains(call)));
        syncs.extend(lines.enumerate().map(|(place, (_, number))| ((file.to_string(), place), number)));
    }
    syncs
}

#[test]
fn every_sync_has_a_row() {
    let mut listed: Vec<_> = ROWS.iter().map(|&(file, place, ..)| (file.to_owned(), place)).collect();
    listed.sort();
    listed.dedup();
    assert_eq!(find_syncs().into_keys().collect::<Vec<_>>(), listed);
}

#[test]
fn the_removal_of_any_one_sync_is_caught() {
    let syncs = find_syncs();
    let mut missed = Vec::new();
    for &(file, place, path_end, test) in ROWS {
        let site = SyncSite { file: format!("{SOURCE}/{file}"), line: syncs[&(file.to_owned(), place)], path_end };
        MISSING_SYNC.set(Some(site.clone()));
        let finding = catch_unwind(test).err().and_then(|panic| panic.downcast::<String>().ok()).unwrap_or_default();
        MISSING_SYNC.set(None);
        println!("without {site:?}: {finding}");
        if !SYMPTOMS.iter().any(|symptom| finding.contains(symptom)) {
            missed.push(site);
        }
    }
    assert_eq!(missed, []);
}
