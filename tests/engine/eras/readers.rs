//! Whoever holds an old state keeps its answers, whatever happens to its eras meanwhile.

use colestore::{Block, IoBackend, Query, Retention};

use super::small_eras;
use crate::common::chain::{Generator, HOT_KEY};
use crate::compare::{self, collect, same};
use crate::node::{Medium, Node, options};

/// An archive with several retired eras.
fn archive(medium: Medium, source: &mut Generator) -> Node {
    let mut node = Node::new(medium, small_eras(), options().cache_bytes(1 << 20).reorg_window(2));
    node.extend(source, 1);
    node.pass_eras(5, |node| node.extend(source, 1));
    node.extend(source, 3);
    node
}

/// Retires more eras, rewinds deep into the first ones and replaces them, and then deletes every retired era.
fn replace_every_era(node: &mut Node, source: &mut Generator, mut after_each: impl FnMut(&mut Generator)) {
    node.pass_eras(2, |node| node.extend(source, 1));
    after_each(source);
    node.rewind(node.model.era_end_heights()[1] - 1);
    node.pass_eras(6, |node| node.extend(source, 1));
    after_each(source);
    node.prune(1);
    node.pass_eras(2, |node| node.extend(source, 1));
    node.store().wait_for_merges().unwrap();
    after_each(source);
    node.compare(source, 4);
}

#[test]
fn a_held_snapshot_reads_and_proves_eras_that_have_since_been_replaced_or_deleted() {
    for medium in [Medium::simulated(), Medium::real(IoBackend::Uring)] {
        let mut source = Generator::new(5);
        let mut node = archive(medium, &mut source);
        let model = node.model.clone();
        // The first has read the retired eras before they go, and the second has not.
        let used = node.store().snapshot();
        let unused = node.store().snapshot_at(node.tip() - 1).unwrap();
        replace_every_era(&mut node, &mut source, |source| {
            compare::reads(&used, &model, source, 3);
            compare::proofs(&used, &model, source, 3);
        });
        node.close();
        compare::reads(&unused, &model, &mut source, 3);
        compare::proof(&unused, &model, HOT_KEY, Query::Range { from: source.first_height, to: u64::MAX });
    }
}

#[test]
fn a_snapshot_that_has_read_nothing_yet_still_reads_its_retired_eras_after_they_are_deleted() {
    let mut source = Generator::new(6);
    let mut node = archive(Medium::simulated(), &mut source);
    node.restart();
    let model = node.model.clone();
    let held = node.store().snapshot();
    replace_every_era(&mut node, &mut source, |_| {});
    compare::reads(&held, &model, &mut source, 6);
    compare::proof(&held, &model, HOT_KEY, Query::Range { from: source.first_height, to: u64::MAX });
}

#[test]
fn paused_scans_and_histories_finish_after_their_eras_have_gone() {
    for medium in [Medium::simulated(), Medium::real(IoBackend::Uring)] {
        let mut source = Generator::new(5);
        source.max_writes = 14;
        let mut node = archive(medium, &mut source);
        let model = node.model.clone();
        let in_retired_era = model.era_end_heights()[1];
        let snapshot = node.store().snapshot();
        let mut scans = [snapshot.scan(), snapshot.at(in_retired_era).unwrap().scan()];
        let mut history = snapshot.history(HOT_KEY, ..).unwrap();
        drop(snapshot);
        let firsts = scans.each_mut().map(|scan| collect(scan.take(2)));
        let mut versions = collect(history.by_ref().take(2));

        replace_every_era(&mut node, &mut source, |_| {});
        node.close();

        for ((mut pairs, scan), height) in firsts.into_iter().zip(scans).zip([u64::MAX, in_retired_era]) {
            pairs.extend(collect(scan));
            same(&pairs, &model.scan_at(&[], height), || format!("the paused scan at {height}"));
        }
        versions.extend(collect(history));
        same(&versions, &model.history(HOT_KEY, 0, u64::MAX), || "the paused history".into());
    }
}

#[test]
fn the_files_that_a_snapshot_held_go_once_it_is_dropped() {
    let files_at_the_end = |holds_snapshot: bool| {
        let mut source = Generator::new(7);
        let mut node = archive(Medium::simulated(), &mut source);
        let held = holds_snapshot.then(|| node.store().snapshot());
        replace_every_era(&mut node, &mut source, |_| {});
        drop(held);
        node.pass_eras(1, |node| node.put_keys(0..8));
        node.prune(1);
        node.store().wait_for_merges().unwrap();
        super::space::data_files(node.medium.disk()).count()
    };
    assert_eq!(files_at_the_end(true), files_at_the_end(false));
}

#[test]
fn an_archive_rewinds_to_both_sides_of_every_era_end_and_goes_on() {
    let mut source = Generator::new(8);
    let node = archive(Medium::simulated(), &mut source);
    for height in node.model.era_end_heights().into_iter().flat_map(|end| [end - 1, end, end + 1]) {
        let mut node = node.fork();
        node.rewind(height);
        node.compare(&mut source, 2);
        node.pass_eras(2, |node| node.extend(&mut source, 1));
        node.check_files();
        node.compare(&mut source, 2);
    }
}

#[test]
fn a_pruned_store_switches_forks_across_the_retirement_of_an_era() {
    let mut source = Generator::new(9);
    let mut node = Node::simulated(small_eras(), options().reorg_window(6)).with_retention(Retention::Blocks(7));
    node.extend(&mut source, 1);
    node.pass_eras(3, |node| node.extend(&mut source, 1));
    for _ in 0..4 {
        node.pass_eras(1, |node| node.extend(&mut source, 1));
        node.extend(&mut source, 2);
        node.store().wait_for_merges().unwrap();
        let era = node.open_era().index;
        let ancestor = node.tip() - 4;
        // The first fork stays in the era before, and the second ends that one at another height.
        node.switch_fork(ancestor, &[Block::new(ancestor + 1)]);
        assert_eq!(node.open_era().index, era - 1);
        node.compare(&mut source, 2);
        node.switch_fork(ancestor, &source.blocks(ancestor + 1, 8));
        node.check_files();
        node.compare(&mut source, 2);
        node.refuses_deeper_rewind();
    }
}
