//! What a store does to its files: copies made with hard links, read-only opens, and the disk that a snapshot holds.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::Path;

use colestore::{Block, IoBackend};

use crate::common::chain::{Generator, params};
use crate::common::image::Image;
use crate::common::model::Model;
use crate::common::seeds::for_each_seed;
use crate::compare;
use crate::node::{Medium, Node, options};

fn contents(dir: &Path) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
}

/// Does what `cp -al` does.
fn link_all(from: &Medium) -> Medium {
    let to = Medium::real(IoBackend::Sync);
    fs::create_dir(to.dir()).unwrap();
    for entry in fs::read_dir(from.dir()).unwrap().map(Result::unwrap) {
        fs::hard_link(entry.path(), to.dir().join(entry.file_name())).unwrap();
    }
    to
}

fn open(medium: &Medium, model: &Model) -> Node {
    let store = medium.apply(options()).open(medium.dir()).unwrap();
    Node::adopt(store, model.clone(), medium.clone(), options())
}

/// Writes enough to fill log segments and use them again, and rewinds and prunes.
fn work_hard(node: &mut Node, source: &mut Generator) {
    node.extend(source, 5);
    node.rewind(node.tip() - 30);
    for _ in 0..60 {
        node.commit(Block::new(node.tip() + 1).put("large", vec![source.rng.u8(..); 60_000]));
    }
    node.prune(3);
    node.extend(source, 5);
}

fn real_node(source: &mut Generator) -> Node {
    let mut params = params(16, 2, 1);
    params.group_bytes = 200_000;
    let mut node = Node::new(Medium::real(IoBackend::Uring), params, options().reorg_window(4));
    node.extend(source, 40);
    node
}

#[test]
fn either_of_two_hard_linked_stores_can_be_written_and_the_other_stays_whole() {
    for writes_to_the_copy in [false, true] {
        let mut source = Generator::new(1);
        let mut origin = real_node(&mut source);
        origin.close();
        let copy = link_all(&origin.medium);
        let (active, idle) = if writes_to_the_copy { (&copy, &origin.medium) } else { (&origin.medium, &copy) };
        let before = contents(&idle.dir());

        let mut first = open(active, &origin.model);
        work_hard(&mut first, &mut source);
        assert!(contents(&idle.dir()) == before);

        let mut second = open(idle, &origin.model);
        second.check_files();
        work_hard(&mut second, &mut source);
        first.check_files();
        second.check_files();
    }
}

#[test]
fn links_made_while_a_store_is_open_and_idle_stay_whole() {
    let mut source = Generator::new(2);
    let mut origin = real_node(&mut source);
    origin.close();
    let mut origin = open(&origin.medium, &origin.model);
    origin.store().wait_for_merges().unwrap();
    let copy = link_all(&origin.medium);
    let model = origin.model.clone();
    let before = contents(&copy.dir());
    work_hard(&mut origin, &mut source);
    origin.check_files();
    assert!(contents(&copy.dir()) == before);
    open(&copy, &model).check_files();
}

#[test]
fn recovering_a_killed_store_does_not_change_its_hard_linked_copy() {
    let mut source = Generator::new(3);
    let killed = killed_node(&mut source, 1);
    let mut image = Image::read(killed.medium.disk());
    image.0.insert("MANIFEST.new".to_owned(), vec![1; 4096]);
    let origin = on_real_disk(&image);
    let copy = link_all(&origin);
    let before = contents(&copy.dir());
    work_hard(&mut open(&origin, &killed.model), &mut source);
    assert!(contents(&copy.dir()) == before);
    open(&copy, &killed.model).check_files();
}

/// A node whose manifest has fallen behind, so that opening its disk needs runs that the manifest does not name.
fn killed_node(source: &mut Generator, merge_delay: u32) -> Node {
    let mut node = Node::simulated(params(8, 2, merge_delay), options().reorg_window(3));
    node.extend(source, 20);
    for _ in 0..25 {
        node.commit(&source.block(node.tip() + 1));
    }
    node
}

fn on_real_disk(image: &Image) -> Medium {
    let medium = Medium::real(IoBackend::Uring);
    fs::create_dir(medium.dir()).unwrap();
    image.0.iter().for_each(|(name, bytes)| fs::write(medium.dir().join(name), bytes).unwrap());
    medium
}

/// Opens read-only twice at once, and reads, proves, exports and checks.
fn read_everything(medium: &Medium, model: &Model, source: &mut Generator) {
    let read_only = medium.apply(options()).read_only(true);
    let _other_reader = read_only.open(medium.dir()).unwrap();
    let node = Node::adopt(read_only.open(medium.dir()).unwrap(), model.clone(), medium.clone(), read_only.clone());
    node.compare(source, 4);
    crate::restore::export(&node);
    let report = read_only.check(medium.dir()).unwrap();
    assert!(report.damage.is_empty() && report.digest == Some(model.digest()), "{report:?}");
}

#[test]
fn a_read_only_open_after_a_kill_sees_every_block_and_changes_nothing() {
    for_each_seed(9, |seed| {
        let mut source = Generator::new(seed);
        let killed = killed_node(&mut source, seed as u32 % 3);
        let disk = killed.medium.disk().fork(seed);
        if seed % 2 == 0 {
            disk.power_off();
            disk.restart();
        }
        let steps = disk.steps();
        read_everything(&Medium::Simulated(disk.clone()), &killed.model, &mut source);
        assert_eq!(disk.steps(), steps);

        if seed <= 2 {
            let real = on_real_disk(&Image::read(&disk));
            let before = contents(&real.dir());
            read_everything(&real, &killed.model, &mut source);
            assert!(contents(&real.dir()) == before);
        }
    });
}

#[test]
fn a_held_snapshot_keeps_only_the_copies_of_runs_that_it_reads() {
    let run_files_after_prunes = |holds_snapshot: bool| {
        let mut source = Generator::new(1);
        let mut node = Node::simulated(params(8, 8, 0), options().reorg_window(1));
        let run_files =
            |node: &Node| Image::read(node.medium.disk()).0.keys().filter(|n| n.starts_with("run-")).count();
        (1..=75).for_each(|height| node.commit(Block::new(height).put("key", height.to_string())));
        node.store().wait_for_merges().unwrap();
        let at_first = run_files(&node);
        let held = holds_snapshot.then(|| node.store().snapshot());
        // The floor climbs through the oldest run, so each prune makes another copy of it.
        for keep in (60..70).rev() {
            node.prune(keep);
        }
        held.iter().for_each(|held| compare::reads(held, &node.model, &mut source, 4));
        (at_first, run_files(&node))
    };
    let (at_first, without) = run_files_after_prunes(false);
    let (_, with) = run_files_after_prunes(true);
    assert!(without < with && with <= without + at_first, "{at_first} files at first, then {without} or {with}");
}
