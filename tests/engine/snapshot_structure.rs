//! Snapshots whose structure a peer has altered, with valid checksums.
//!
//! The rule: a snapshot is rejected and leaves nothing, or it gives a store that passes `check`, reopens, exports, and
//! agrees with an honest node after any later commits and rewinds. Either way it takes disk in proportion to its size.

use colestore::{Block, Error, Height, Params, Query, RestoreTarget};
use fastrand::Rng;

use crate::common::chain::{Generator, HOT_KEY, params, pick, random_compact_params, random_params, with_eras};
use crate::common::model::Model;
use crate::common::seeds::for_each_seed;
use crate::common::snapshot_file::run::{Item, Leaf, Record, Value};
use crate::common::snapshot_file::{Event, SnapshotFile};
use crate::compare::{self, collect, same};
use crate::forger::{Forger, digest_after};
use crate::node::{Medium, Node, options};
use crate::restore::export;

/// Restores against the model's newest block. A rejection gives its cause.
fn restore_on(medium: Medium, snapshot: &[u8], model: &Model) -> Result<Node, String> {
    let target = RestoreTarget::new(model.digest()).height(model.height().unwrap());
    match medium.apply(options()).restore_to(snapshot, medium.dir(), &target) {
        Ok(store) => Ok(Node::adopt(store, model.clone(), medium, options())),
        Err(Error::BadSnapshot(cause)) => {
            assert_eq!(medium.disk().files(), []);
            Err(cause)
        }
        Err(error) => panic!("{error}"),
    }
}

fn restore(file: &SnapshotFile, model: &Model) -> Result<Node, String> {
    restore_on(Medium::simulated(), &file.encode(), model)
}

#[track_caller]
fn assert_rejected(file: &SnapshotFile, model: &Model, cause: &str) {
    let found = restore(file, model).err().expect("the snapshot was restored");
    assert!(found.contains(cause), "{found}");
}

/// Holds a restored node to the rule, at once and after its runs have been merged.
fn assert_keeps_the_rule(mut node: Node, source: &mut Generator, rewinds: usize) {
    // No digest says how many empty blocks the chain starts with.
    let first = node.model.first_height().unwrap();
    for later_blocks in [0, 25] {
        node.extend(source, later_blocks);
        assert_true_metadata(&node, node.tip() + 1 - later_blocks);
        node.check_files();
        assert_true_answers(&node, node.lowest_read().max(first));
        let snapshot = export(&node);
        restore_on(Medium::simulated(), &snapshot, &node.model).expect("its own snapshot");
        assert_true_whole_runs(&SnapshotFile::parse(&snapshot), &node.model);

        let mut targets: Vec<Height> = (node.lowest_rewind().max(first)..=node.tip()).collect();
        source.rng.shuffle(&mut targets[1..]);
        for &target in targets.iter().take(rewinds) {
            let mut fork = node.fork();
            fork.rewind(target);
            fork.restart();
            fork.extend(source, 6);
            assert_true_metadata(&fork, target + 1);
            fork.check_files();
        }
    }
}

/// Some later rewind may take a whole run apart by its seals and its records, even if none of the sampled ones does.
fn assert_true_whole_runs(file: &SnapshotFile, model: &Model) {
    for run in file.runs.iter().filter(|run| run.floor == 0 && run.level > 0) {
        let heights = run.first..=*run.seals.last().unwrap();
        assert!(run.seals.iter().copied().eq(model.seal_heights().into_iter().filter(|seal| heights.contains(seal))));
        let records = run.table.iter().filter(|record| record.summary.is_some());
        let blocks = heights.filter(|&height| !model.block(height).is_empty());
        let expected = blocks.map(|height| (height, model.digest_at(height)));
        assert!(records.map(|record| (record.height, record.digest)).eq(expected));
    }
}

/// The snapshot's metadata is the sender's word, but none of it may reach the blocks committed since, from `lowest` on.
fn assert_true_metadata(node: &Node, lowest: Height) {
    for height in lowest.max(node.lowest_read())..=node.tip() {
        assert_eq!(node.store().snapshot().block(height).unwrap().metadata, node.model.block(height).metadata());
    }
}

fn assert_true_answers(node: &Node, lowest: Height) {
    let snapshot = node.store().snapshot();
    for height in lowest..=node.tip() {
        assert_eq!(snapshot.block(height).unwrap().digest, node.model.digest_at(height));
    }
    for key in node.model.keys() {
        let history = collect(snapshot.history(key, lowest..).unwrap());
        same(&history, &node.model.history(key, lowest, node.tip()), || "history".into());
    }
    for query in [Query::Latest, Query::At(lowest), Query::Range { from: lowest, to: Height::MAX }] {
        compare::proven_answer(&snapshot, &node.model, HOT_KEY, query);
    }
}

/// Builds a chain under `params`, and tries `count` forgeries of its snapshots. Returns how many were restored.
fn try_forgeries(params: Params, seed: u64, count: usize) -> usize {
    let mut source = Generator::new(seed);
    source.max_writes = 2;
    let mut origin = Node::simulated(params, options().reorg_window(source.rng.u64(..6)));
    let blocks = source.rng.u64(30..60);
    origin.extend(&mut source, blocks);
    let pruned = |keep| {
        let mut node = origin.fork();
        node.prune(keep);
        SnapshotFile::parse(&export(&node))
    };
    let honest = [SnapshotFile::parse(&export(&origin)), pruned(blocks * 3 / 4), pruned(blocks / 3)];

    let mut restored = 0;
    let mut rng = Rng::with_seed(seed);
    for number in 0..count {
        let mut file = honest[pick(&mut rng, &[0, 0, 1, 2])].clone();
        if rng.bool() && file.metadata.is_none() {
            file.extensions.clear();
        }
        let changes = pick(&mut rng, &[1, 1, 2, 3]);
        let mut forger = Forger { rng: &mut rng, model: &origin.model, donors: &honest };
        let changes: Vec<_> = std::iter::repeat_with(|| forger.alter(&mut file)).flatten().take(changes).collect();
        println!("forgery {number}: {changes:?}");
        if let Ok(node) = restore(&file, &origin.model) {
            assert_keeps_the_rule(node, &mut source, 3);
            restored += 1;
        }
    }
    restored
}

#[test]
fn a_snapshot_with_an_altered_structure_is_rejected_or_makes_a_true_node() {
    const FORGERIES: usize = 100;
    for_each_seed(4, |seed| {
        let mut params = random_params(&mut Rng::with_seed(seed));
        // Small groups make several levels, and narrow trees make subtrees with records of their own.
        params.group_size = 3 + seed as u32 % 6;
        if seed % 2 == 0 {
            params.chunk_fanout = 2;
            params.max_chunk_fanout = 3;
        }
        let restored = try_forgeries(params, seed, FORGERIES);
        assert!((1..FORGERIES).contains(&restored), "{restored} forgeries were restored");
    });
}

#[test]
fn a_compact_snapshot_with_an_altered_structure_is_rejected_or_makes_a_true_node() {
    const FORGERIES: usize = 60;
    for_each_seed(4, |seed| {
        let mut params = random_compact_params(&mut Rng::with_seed(seed));
        params.group_size = 3 + seed as u32 % 4;
        let restored = try_forgeries(params, seed, FORGERIES);
        assert!(restored < FORGERIES, "all forgeries were restored");
    });
}

#[test]
fn the_eras_are_proved_before_any_run_or_directory_is_rebuilt() {
    let mut origin = Node::simulated(with_eras(params(2, 2, 1), 2, 3), options().reorg_window(1));
    (1..=30).for_each(|height| origin.commit(Block::new(height).put(HOT_KEY, "value").put([height as u8 % 3], "")));
    origin.prune(12);
    let honest = SnapshotFile::parse(&export(&origin));
    assert!(honest.eras.as_ref().is_some_and(|eras| eras.plan[0] > 0 && eras.ended > 2));

    // The longest era, with the most buckets. Its directory would take gigabytes.
    let mut file = honest.clone();
    file.eras.as_mut().unwrap().plan[2..4].copy_from_slice(&[65_535, 1 << 26]);
    assert_rejected(&file, &origin.model, "the hash that its first seal covers");

    let mut file = honest.clone();
    file.runs[0].leaves[0].value = Value::Inline(Vec::new());
    file.runs[0].leaves[0].key = vec![3];
    file.runs[0].leaves.sort_by(|a, b| a.key.cmp(&b.key));
    assert_rejected(&file, &origin.model, "do not have the roots that it states");

    // A floor in a deleted era is raised.
    let node = restore(&SnapshotFile { floor: 0, retention: 0, ..honest.clone() }, &origin.model).unwrap();
    assert!(node.lowest_read() >= honest.eras.unwrap().plan[4]);
    assert_keeps_the_rule(node, &mut Generator::new(1), 8);
}

/// Blocks 2 to `last`. Block 4 is empty and the others write two keys, so the seals are at 6, 10, 14 and so on.
fn small_chain(last: Height) -> Node {
    let mut node = Node::simulated(params(8, 4, 1), options().reorg_window(1));
    for height in 2..=last {
        let mut block = Block::new(height);
        if height != 4 {
            block.put(HOT_KEY, height.to_string()).put("other", height.to_string());
        }
        node.commit(&block);
    }
    node
}

#[test]
fn a_record_of_an_empty_block_is_rejected_outside_its_run() {
    let origin = small_chain(17);
    let honest = SnapshotFile::parse(&export(&origin));
    // A height of the run before, that run's last, and one before the chain's first.
    for (run, height) in [(1, 4), (1, 6), (0, 1)] {
        let mut file = honest.clone();
        let run = &mut file.runs[run];
        run.table.insert(0, Record::empty_block(height, run.parent, b"added"));
        assert_rejected(&file, &origin.model, "heights that lie before it");
    }
}

#[test]
fn a_whole_run_cannot_pass_for_pruned_to_move_its_seals() {
    let origin = small_chain(33);
    let mut file = SnapshotFile::parse(&export(&origin));
    assert_eq!(file.runs[0].seals, [6, 10, 14, 18]);
    file.runs[0].seals[0] = 5;
    assert_rejected(&file, &origin.model, "do not end at the heights");
    file.runs[0].first = 3;
    file.runs[0].floor = 3;
    assert_rejected(&file, &origin.model, "floor is not above its first height");

    // With a floor that does drop something, the run counts as pruned for good, and is never cut at those seals.
    file.runs[0].first = 2;
    assert_keeps_the_rule(restore(&file, &origin.model).unwrap(), &mut Generator::new(1), usize::MAX);
}

#[test]
fn a_block_table_that_no_digest_binds_is_dropped() {
    let mut origin = small_chain(130);
    let mut file = SnapshotFile::parse(&export(&origin));
    // The oldest run entered the digest after the next one, so a rewind could take it apart and keep the next.
    assert_eq!([file.runs[0].level, file.runs[1].level], [3, 2]);
    let forged = &mut file.runs[0];
    forged.table.drain(3..7);
    forged.digest = forged.parent;
    for record in &mut forged.table {
        forged.digest = digest_after(&origin.model, forged.digest, record);
        record.digest = forged.digest;
    }
    assert_rejected(&file, &origin.model, "do not follow from the run before");
    file.runs[1].floor = file.runs[1].first + 1;

    let node = restore(&file, &origin.model).unwrap();
    assert_eq!(SnapshotFile::parse(&export(&node)).runs[0].table.len(), 1);
    origin.close();
    assert_keeps_the_rule(node, &mut Generator::new(1), 20);
}

#[test]
fn only_the_trusted_height_tells_empty_blocks_at_the_end_apart() {
    let origin = small_chain(17);
    let mut file = SnapshotFile::parse(&export(&origin));
    file.sections.push(vec![Event::empty_block(20, b"")]);
    assert_rejected(&file, &origin.model, "that its header states");
    file.extensions.clear();
    assert_rejected(&file, &origin.model, "the height 20, not 17");
}

#[test]
fn the_senders_sections_do_not_decide_the_records_of_the_log() {
    let mut origin = Node::simulated(params(4, 4, 1), options().reorg_window(100));
    (1..=30).for_each(|height| origin.commit(Block::new(height).put("key", vec![7; 20_000])));
    let mut file = SnapshotFile::parse(&export(&origin));
    let events = file.sections.concat();
    let mut disk_steps = |events_per_section: usize| {
        file.sections = events.chunks(events_per_section).map(<[Event]>::to_vec).collect();
        let medium = Medium::simulated();
        medium.apply(options()).restore(&file.encode()[..], medium.dir(), &origin.model.digest()).unwrap();
        medium.disk().steps()
    };
    assert_eq!(disk_steps(events.len()), disk_steps(2));
}

#[test]
fn an_era_without_groups_cannot_state_a_directory() {
    let mut origin = Node::simulated(with_eras(params(2, 2, 1), 2, 3), options());
    origin.commit(Block::new(1).put("key", "value"));
    let mut file = SnapshotFile::parse(&export(&origin));
    file.eras.as_mut().unwrap().sections[0].directory_root[0] ^= 1;
    assert_rejected(&file, &origin.model, "the description of an era is malformed");
}

#[test]
fn a_head_cannot_state_two_first_heights_or_two_waiting_groups() {
    let mut origin = Node::simulated(with_eras(params(1, 2, 1), 2, 3), options().reorg_window(0));
    (1..=5).for_each(|height| origin.commit(Block::new(height).put("key", "value")));
    let honest = SnapshotFile::parse(&export(&origin));
    assert_rejected(&SnapshotFile { first: vec![1, 1], ..honest.clone() }, &origin.model, "header is malformed");

    let mut file = honest;
    let waiting = &mut file.eras.as_mut().unwrap().waiting;
    waiting.push(waiting[0]);
    assert_rejected(&file, &origin.model, "header is malformed");
}

#[test]
fn a_forged_snapshot_takes_disk_in_proportion_to_its_size() {
    let mut origin = Node::simulated(params(1, 4, 1), options().reorg_window(0));
    for (height, key) in (1..).zip(["a", "b", "c"]) {
        origin.commit(Block::new(height).put(key, vec![7; 100_000]));
    }
    let honest = SnapshotFile::parse(&export(&origin));
    let assert_cheaply_rejected = |file: &SnapshotFile, cause: &str| {
        let snapshot = file.encode();
        let medium = Medium::simulated();
        // The constant is for the first segments of the log.
        medium.disk().set_capacity(Some(3 * snapshot.len() as u64 + (4 << 20)));
        let found = restore_on(medium, &snapshot, &origin.model).err().expect("the snapshot was restored");
        assert!(found.contains(cause), "{found}");
    };
    let with_leaves = |count: u32, leaf: &Leaf| {
        let mut file = honest.clone();
        let leaves =
            (0..count).map(|number| Leaf { key: [&leaf.key[..], &number.to_be_bytes()].concat(), ..leaf.clone() });
        file.runs[0].leaves = leaves.collect();
        file.runs[0].leaf_count = count.into();
        file
    };

    let mut file = honest.clone();
    file.runs[0].extra_pages = 1 << 20;
    assert_cheaply_rejected(&file, "ends before all that it announces");

    let mut file = with_leaves(200, &honest.runs[0].leaves[0]);
    file.runs[0].shares_bytes = true;
    assert_cheaply_rejected(&file, "overlap");

    let mut file =
        with_leaves(50_000, &Leaf { key: vec![b'k'; 1000], height: 1, value: Value::Deleted, history: None });
    file.runs[0].has_whole_keys = false;
    assert_cheaply_rejected(&file, "a state page is malformed");

    // Each of these versions has two bytes, and would take a hundred times that in memory.
    let mut file = honest.clone();
    let versions = (0..100_000).map(|height| Item::Version(height, Value::Deleted));
    file.runs[0].leaves[0].history = Some(([0; 34], versions.collect()));
    assert_cheaply_rejected(&file, "a record of versions is malformed");

    // The limit holds for all of a key's records together, since a rebuild with a higher floor may load them all.
    let subtree = |first: Height| {
        let items = (first..first + 50).map(|height| Item::Version(height, Value::Deleted)).collect();
        Item::Stored { first, last: first + 49, subtree: [3; 34], items }
    };
    file.runs[0].leaves[0].history = Some(([0; 34], (0..2_500).step_by(50).map(subtree).collect()));
    assert_cheaply_rejected(&file, "a record of versions is malformed");

    let mut file = honest.clone();
    file.sections.extend((4..20_000).map(|height| vec![Event::empty_block(height, b"")]));
    assert_cheaply_rejected(&file, "that its header states");

    // A sound chain of its own, whose every block would become a run.
    let mut other = Node::simulated(params(1, 4, 1), options().reorg_window(1000));
    (1..=200).for_each(|height| other.commit(Block::new(height).put("key", "")));
    let mut file = SnapshotFile::parse(&export(&other));
    file.extensions.clear();
    assert_cheaply_rejected(&file, "not the trusted");
}
