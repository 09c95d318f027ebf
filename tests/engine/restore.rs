//! A restored snapshot is a full node, and nothing but the true snapshot restores.

use colestore::{Digest, Error, IoBackend, Retention};

use crate::agreement::wander;
use crate::common::chain::{Generator, params};
use crate::common::seeds::for_each_seed;
use crate::node::{Medium, Node, options};

pub fn export(node: &Node) -> Vec<u8> {
    let mut snapshot = Vec::new();
    let exported = node.store().export(&mut snapshot).unwrap();
    assert_eq!((exported.height, exported.digest), (node.tip(), node.model.digest()));
    snapshot
}

pub fn restore(origin: &Node, medium: Medium) -> Node {
    let options = options().reorg_window(origin.store().status().reorg_window);
    let restored = medium.apply(options.clone()).restore(&export(origin)[..], medium.dir(), &origin.model.digest());
    Node::adopt(restored.unwrap(), origin.model.clone(), medium, options)
}

#[test]
fn a_restored_store_rewinds_as_far_as_it_says_and_goes_on() {
    for_each_seed(20, |seed| {
        let (mut origin, mut source) = Node::random(seed);
        wander(&mut origin, &mut source, 12, seed % 2 == 0);
        if seed % 4 == 0 {
            origin.set_retention(Retention::Blocks(source.rng.u64(1..30)));
        }
        origin.extend(&mut source, seed % 40);
        let mut node = restore(&origin, Medium::simulated());
        assert_eq!(node.lowest_read(), origin.lowest_read());
        node.compare(&mut source, 6);
        node.fork().check_files();
        node.refuses_deeper_rewind();
        node.rewind(node.lowest_rewind());
        node.compare(&mut source, 6);
        node.extend(&mut source, 60);
        restore(&node, Medium::simulated()).compare(&mut source, 6);
        node.check_files();
    });
}

#[test]
fn a_snapshot_restores_on_a_real_disk_with_its_window() {
    let mut source = Generator::new(1);
    let mut origin = Node::new(Medium::real(IoBackend::Sync), params(8, 2, 1), options().reorg_window(10));
    origin.extend(&mut source, 80);
    origin.prune(25);
    let mut node = restore(&origin, Medium::real(IoBackend::Uring));
    node.rewind(node.tip() - 10);
    wander(&mut node, &mut source, 8, true);
}

#[track_caller]
pub fn assert_rejected(snapshot: &[u8], trusted: &Digest, what: &str) {
    let medium = Medium::simulated();
    let options = medium.apply(options());
    let error = options.restore(snapshot, medium.dir(), trusted).err();
    assert!(matches!(error, Some(Error::BadSnapshot(_) | Error::NewerFormat { .. })), "{what}: {error:?}");
    assert_eq!(medium.disk().files(), [], "{what}");
    assert!(matches!(options.open(medium.dir()), Err(Error::NoStore { .. })), "{what}");
}

#[test]
fn a_snapshot_with_bytes_altered_dropped_swapped_or_cut_leaves_no_store() {
    for_each_seed(4, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 50);
        if seed % 2 == 0 {
            node.prune(10);
        }
        let (snapshot, digest) = (export(&node), node.model.digest());
        assert_rejected(&snapshot, &Digest([7; 32]), "another digest");
        assert_rejected(&[], &digest, "nothing");
        assert_rejected(&[&snapshot[..], &[0]].concat(), &digest, "a byte added");
        let len = snapshot.len();
        for at in (0..40).chain(len - 20..len).chain((0..30).map(|_| source.rng.usize(..len))) {
            let mut altered = snapshot.clone();
            altered[at] ^= 1 << (at % 8);
            assert_rejected(&altered, &digest, &format!("byte {at} altered"));
            assert_rejected(&snapshot[..at], &digest, &format!("cut at {at}"));
        }
    });
}
