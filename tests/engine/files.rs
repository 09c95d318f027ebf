//! What a store does to its files: copies made with hard links, read-only opens, and the disk that a snapshot holds.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use colestore::{Block, IoBackend, Params};

use crate::common::chain::{Generator, params};
use crate::common::image::Image;
use crate::common::model::Model;
use crate::common::presets::{in_both_presets, preset_for_seed};
use crate::common::seeds::for_each_seed;
use crate::compare;
use crate::node::{Medium, Node, options};

/// The files under `dir` at any depth, by their paths within it.
pub fn files_in(dir: &Path) -> Vec<PathBuf> {
    let files_of = |entry: fs::DirEntry| match entry.path().is_dir() {
        true => files_in(&entry.path()).iter().map(|file| Path::new(&entry.file_name()).join(file)).collect(),
        false => vec![entry.file_name().into()],
    };
    fs::read_dir(dir).unwrap().map(Result::unwrap).flat_map(files_of).collect()
}

pub fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    files_in(dir).into_iter().map(|file| (file.clone(), fs::read(dir.join(file)).unwrap())).collect()
}

/// The path of a file in the store on `medium`, once its directory exists.
fn new_path(medium: &Medium, file: impl AsRef<Path>) -> PathBuf {
    let path = medium.dir().join(file);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    path
}

/// Does what `cp -al` does.
fn link_all(from: &Medium) -> Medium {
    let to = Medium::real(IoBackend::Sync);
    for file in files_in(&from.dir()) {
        fs::hard_link(from.dir().join(&file), new_path(&to, &file)).unwrap();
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

fn real_node(mut params: Params, source: &mut Generator) -> Node {
    params.group_bytes = 200_000;
    let mut node = Node::new(Medium::real(IoBackend::Uring), params, options().reorg_window(4));
    node.extend(source, 40);
    node
}

#[test]
fn either_of_two_hard_linked_stores_can_be_written_and_the_other_stays_whole() {
    in_both_presets(params(16, 2, 1), |params| {
        for writes_to_the_copy in [false, true] {
            let mut source = Generator::new(1);
            let mut origin = real_node(params, &mut source);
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
    });
}

#[test]
fn links_made_while_a_store_is_open_and_idle_stay_whole() {
    in_both_presets(params(16, 2, 1), |params| {
        let mut source = Generator::new(2);
        let mut origin = real_node(params, &mut source);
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
    });
}

#[test]
fn recovering_a_killed_store_does_not_change_its_hard_linked_copy() {
    in_both_presets(params(8, 2, 1), |params| {
        let mut source = Generator::new(3);
        let killed = killed_node(params, &mut source);
        let mut image = Image::read(killed.medium.disk());
        image.0.insert("MANIFEST.new".to_owned(), vec![1; 4096]);
        let origin = on_real_disk(&image);
        let copy = link_all(&origin);
        let before = contents(&copy.dir());
        work_hard(&mut open(&origin, &killed.model), &mut source);
        assert!(contents(&copy.dir()) == before);
        open(&copy, &killed.model).check_files();
    });
}

/// A node whose manifest has fallen behind, so that opening its disk needs runs that the manifest does not name.
fn killed_node(params: Params, source: &mut Generator) -> Node {
    let mut node = Node::simulated(params, options().reorg_window(3));
    node.extend(source, 20);
    for _ in 0..25 {
        node.commit(&source.block(node.tip() + 1));
    }
    node
}

pub fn on_real_disk(image: &Image) -> Medium {
    let medium = Medium::real(IoBackend::Uring);
    image.0.iter().for_each(|(name, bytes)| fs::write(new_path(&medium, name), bytes).unwrap());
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
        let killed = killed_node(preset_for_seed(seed, params(8, 2, seed as u32 % 3)), &mut source);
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
