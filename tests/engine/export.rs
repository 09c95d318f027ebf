//! Exports: at a height, while the store changes, from an offset, and what their heads say.

use std::io::{self, Read, Write};

use colestore::internal::Export;
use colestore::{Block, Cancellation, Digest, Error, RestoreTarget, SnapshotInfo};

use crate::common::chain::{Generator, params, random_bytes};
use crate::common::presets::preset_for_seed;
use crate::common::seeds::for_each_seed;
use crate::common::snapshot_file::SnapshotFile;
use crate::node::{Medium, Node, options};
use crate::restore::export;

/// Calls `action` once, before the first byte passes.
struct Meanwhile<T, F>(T, Option<F>);

impl<T: Write, F: FnOnce()> Write for Meanwhile<T, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.take().into_iter().for_each(|action| action());
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<T: Read, F: FnOnce()> Read for Meanwhile<T, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.take().into_iter().for_each(|action| action());
        self.0.read(buffer)
    }
}

/// A node whose snapshot has about 2 MB, in runs and in blocks.
fn large_node() -> Node {
    let mut source = Generator::new(1);
    let mut node = Node::simulated(params(4, 2, 1), options().reorg_window(12));
    for height in 0..40 {
        node.commit(Block::new(height).put(source.probe_key(), random_bytes(&mut source.rng, 50_000)));
    }
    node
}

#[test]
fn an_export_that_has_begun_finishes_whatever_is_pruned_or_rewound() {
    for_each_seed(12, |seed| {
        let mut source = Generator::new(seed);
        let mut node =
            Node::simulated(preset_for_seed(seed, params(8, 3, seed as u32 % 3)), options().reorg_window(25));
        node.extend(&mut source, 60);
        // After a restart the window's older groups are not in memory, so the export reads them from their runs.
        node.store().wait_for_merges().unwrap();
        node.restart();
        let undisturbed = export(&node);

        let store = node.store().clone();
        let disturb = || {
            match seed % 3 {
                0 => node.rewind(node.lowest_rewind() + 5),
                1 => node.rewind(node.tip() - 20),
                _ => {}
            }
            for _ in 0..3 {
                node.prune(1);
                node.extend(&mut source, 15);
            }
        };
        let mut output = Meanwhile(Vec::new(), Some(disturb));
        store.export(&mut output).unwrap();
        assert!(output.0 == undisturbed);
    });
}

#[test]
fn a_snapshot_of_any_block_in_the_window_restores_to_that_block() {
    for_each_seed(8, |seed| {
        let (mut origin, mut source) = Node::random(seed);
        origin.extend(&mut source, 50);
        if seed % 2 == 0 {
            origin.prune(15);
            origin.restart();
        }
        let lowest = origin.store().status().lowest_proof.unwrap();
        for height in [lowest, source.rng.u64(lowest..=origin.tip()), origin.tip()] {
            let mut model = origin.model.clone();
            model.rewind(height);
            let mut snapshot = Vec::new();
            let exported = origin.store().export_at(height, &mut snapshot).unwrap();
            assert_eq!((exported.height, exported.digest), (height, model.digest()));

            let medium = Medium::simulated();
            let target = RestoreTarget::new(model.digest()).height(height);
            let store = medium.apply(options()).restore_to(&snapshot[..], medium.dir(), &target).unwrap();
            let mut node = Node::adopt(store, model, medium, options());
            node.compare(&mut source, 4);
            (height + 1..=origin.tip()).for_each(|height| node.commit(origin.model.block(height)));
            node.check_files();
        }
    });
}

#[test]
fn a_snapshot_outside_the_window_is_refused_before_any_byte() {
    let mut node = large_node();
    let refusal = |node: &Node, height| {
        let mut output = Vec::new();
        let error = node.store().export_at(height, &mut output).unwrap_err();
        assert!(output.is_empty());
        error
    };
    let start = node.store().status().lowest_proof.unwrap();
    assert!(matches!(refusal(&node, start - 1), Error::OutsideWindow { lowest, .. } if lowest == start));
    assert!(matches!(refusal(&node, 40), Error::NotCommitted { .. }));
    node.prune(5);
    assert!(matches!(refusal(&node, 34), Error::Pruned { lowest: 35, .. }));
}

#[test]
fn an_export_can_go_on_from_any_offset() {
    let mut node = large_node();
    let whole = export(&node);
    let used = Export::new(node.store(), None).unwrap();
    used.write_from(0, io::sink()).unwrap();
    let id = used.id();

    let chunk = (256 << 10) + 12;
    let edges = [8, 8 + chunk, 8 + 5 * chunk, whole.len() - 12, whole.len() - 1];
    for offset in edges.into_iter().flat_map(|edge| [edge - 1, edge, edge + 1]).chain([0, 1_000_000]) {
        for export in [&used, &Export::new(node.store(), None).unwrap()] {
            let mut rest = Vec::new();
            export.write_from(offset as u64, &mut rest).unwrap();
            assert!(rest == whole[offset..], "from {offset}");
        }
    }
    assert!(matches!(used.write_from(whole.len() as u64 + 1, io::sink()), Err(Error::InvalidInput(_))));

    drop(used);
    node.restart();
    assert_eq!(Export::new(node.store(), None).unwrap().id(), id);
    assert_ne!(Export::new(node.store(), Some(38)).unwrap().id(), id);
}

#[test]
fn the_head_alone_describes_a_snapshot_and_refuses_a_wrong_digest_or_height() {
    let mut node = large_node();
    node.commit(&Block::new(40));
    node.prune(30);
    let snapshot = export(&node);
    let start = &snapshot[..257 << 10];
    let info = SnapshotInfo::read(start).unwrap();
    assert_eq!((info.height, info.digest, info.params), (40, node.model.digest(), node.model.params()));
    assert_eq!((info.bytes, info.lowest_read, info.reorg_window), (snapshot.len() as u64, 11, 12));

    let wrong_digest = (RestoreTarget::new(Digest([7; 32])), "not the trusted");
    let wrong_height = (RestoreTarget::new(info.digest).height(39), "the height 40, not 39");
    for (target, cause) in [wrong_digest, wrong_height] {
        let medium = Medium::simulated();
        let error = medium.apply(options()).restore_to(start, medium.dir(), &target).unwrap_err();
        assert!(matches!(&error, Error::BadSnapshot(found) if found.contains(cause)), "{error}");
        assert_eq!(medium.disk().steps(), 0);
    }

    let mut released = SnapshotFile::parse(&snapshot);
    released.extensions.clear();
    let released = released.encode();
    let mut expected = info;
    expected.bytes = released.len() as u64;
    assert_eq!(SnapshotInfo::read(&released[..]).unwrap(), expected);
}

#[test]
fn a_cancelled_restore_leaves_nothing() {
    let node = large_node();
    let snapshot = export(&node);
    // Before it starts, among the runs, among the blocks, and once all has arrived.
    for at in [0, 500_000, snapshot.len() - 300_000, snapshot.len()] {
        let cancellation = Cancellation::new();
        let input = snapshot[..at].chain(Meanwhile(&snapshot[at..], Some(|| cancellation.cancel())));
        let target = RestoreTarget::new(node.model.digest()).cancellation(&cancellation);
        let medium = Medium::simulated();
        let error = medium.apply(options()).restore_to(input, medium.dir(), &target).unwrap_err();
        assert!(matches!(&error, Error::Io { error, .. } if error.kind() == io::ErrorKind::Interrupted), "{error}");
        assert_eq!(medium.disk().files(), []);
    }

    let cancellation = Cancellation::new();
    let target = RestoreTarget::new(node.model.digest()).cancellation(&cancellation);
    let medium = Medium::simulated();
    let store = medium.apply(options()).restore_to(&snapshot[..], medium.dir(), &target).unwrap();
    cancellation.cancel();
    store.commit(Block::new(40).put("still", "writable")).unwrap();
}
