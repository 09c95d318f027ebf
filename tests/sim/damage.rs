//! Bytes that change on the disk are reported with their file, and never become a wrong answer or a shorter chain.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use colestore::{Error, Result, Retention};
use colestore_runtime::{AlignedBuf, Disk, FileKind, PAGE};

use crate::action::Action;
use crate::common::seeds::for_each_seed;
use crate::compare;
use crate::every_step::{grown, is_log};
use crate::world::{DIR, World};

/// A file and an offset.
type Place = (PathBuf, u64);

/// Every page that is not all zeros.
fn written_pages(world: &World) -> BTreeMap<Place, Vec<u8>> {
    let (disk, mut pages) = (Disk::simulated(&world.sim), BTreeMap::new());
    for (path, len) in world.sim.files() {
        let mut contents = AlignedBuf::zeroed(len as usize);
        disk.queue(&[]).read(&disk.open(&path, FileKind::State, false).unwrap(), 0, &mut contents).unwrap();
        for (page, offset) in contents.chunks(PAGE).zip((0..).step_by(PAGE)).filter(|(page, _)| *page != [0; PAGE]) {
            pages.insert((path.clone(), offset), page.to_vec());
        }
    }
    pages
}

/// A killed store, its written pages, and those among them that its last commit wrote.
fn killed_store(seed: u64) -> (World, Vec<Place>, Vec<Place>) {
    let mut world = grown(seed, Retention::Archive);
    world.act(&Action::WaitForMerges).unwrap();
    let (before, last) = (written_pages(&world), world.next_commit());
    world.act(&last).unwrap();
    world.crash();
    let pages = written_pages(&world);
    let newest = pages.keys().filter(|place| before.get(place) != pages.get(place)).cloned().collect();
    (world, pages.into_keys().collect(), newest)
}

/// Opens the store, reads all of it and commits on. Panics on a wrong answer.
fn use_store(world: &mut World) -> Result<()> {
    let (store, mut model) = (world.options().open(DIR)?, world.model().clone());
    compare::everything(&store.snapshot(), &model)?;
    for block in world.generator.blocks(world.next_height(), 6) {
        assert_eq!(store.commit(&block)?.digest, model.commit(&block), "wrong answer: a digest after damage");
    }
    compare::everything(&store.snapshot(), &model)
}

/// Says whether `check` reported the damage to `path`. It must have, if anything else runs into it.
fn is_reported(mut world: World, path: &Path, names_it: impl Fn(&Path) -> bool) -> bool {
    let report = world.options().check(DIR).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    match use_store(&mut world) {
        Ok(()) => {}
        Err(Error::Damaged { path: named, .. }) => {
            assert!(names_it(&named), "damage to {path:?} is blamed on {named:?}");
            assert!(!report.damage.is_empty(), "check missed the damage to {path:?}");
        }
        Err(error) => panic!("damage to {path:?} is reported as: {error}"),
    }
    assert!(report.damage.iter().all(|damage| names_it(&damage.path)), "{path:?}: {:?}", report.damage);
    !report.damage.is_empty()
}

#[test]
fn a_flipped_bit_in_any_page_is_reported_or_harmless() {
    for_each_seed(2, |seed| {
        let (mut world, pages, _) = killed_store(seed);
        let mut reported_in_log = 0;
        for (path, offset) in &pages {
            // Half the flips go near the start of the page, where headers are.
            let reach = if world.generator.rng.bool() { 64 } else { PAGE as u64 };
            let bit = 8 * offset + world.generator.rng.u64(..8 * reach);
            let damaged = world.fork(bit);
            assert!(damaged.sim.flip_bit(path, bit));
            let reported = is_reported(damaged, path, |named| named == path);
            assert!(reported || is_log(path), "check missed bit {bit} of {path:?}");
            reported_in_log += u32::from(reported && is_log(path));
        }
        assert!(reported_in_log > 0);
    });
}

#[test]
fn a_blank_page_in_the_middle_of_the_log_is_not_taken_for_its_end() {
    for_each_seed(4, |seed| {
        let (world, mut pages, newest) = killed_store(seed);
        // In the last record, a blank page is just what a torn write leaves.
        pages.retain(|place| !newest.contains(place));
        let blank = |(path, offset): &&Place| {
            let damaged = world.fork(*offset);
            let disk = Disk::simulated(&damaged.sim);
            let file = disk.open(path, FileKind::Log, true).unwrap();
            disk.queue(&[]).write_durable(&file, *offset, &AlignedBuf::zeroed(PAGE), || ()).0.unwrap();
            // Where a whole record is gone, nothing may be left to tell which file held it.
            is_reported(damaged, path, |named| is_log(named) || named == Path::new(DIR))
        };
        assert!(pages.iter().filter(|(path, _)| is_log(path)).filter(blank).count() > 0);
    });
}
