//! The simulated disk keeps what was synced, and really does lose, tear and reorder the rest.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use colestore_runtime::{Error, Fault, FileKind, Op, PAGE, SimDisk, SyncSite};

use crate::{Site, filled, kind};

/// A disk with one durable file, `f`, of two pages of ones.
fn prepared(seed: u64) -> (SimDisk, Site, colestore_runtime::File) {
    let sim = SimDisk::new(seed);
    let site = Site::simulated(&sim);
    let file = site.disk.create(&site.dir.join("f"), FileKind::Log).unwrap();
    site.disk.queue(&[]).write_durable(&file, 0, &filled(2, 1), || ()).0.unwrap();
    site.disk.sync_dir(&site.dir).unwrap();
    (sim, site, file)
}

/// Restarts, and gives the byte that each sector of `f` is filled with.
fn sectors(sim: &SimDisk) -> Vec<u8> {
    sim.restart();
    let Site { disk, dir, .. } = Site::simulated(sim);
    let file = disk.open(&dir.join("f"), FileKind::Log, false).unwrap();
    let mut buffer = filled(file.len().unwrap() as usize / PAGE, 0);
    disk.queue(&[]).read(&file, 0, &mut buffer).unwrap();
    assert!(buffer.chunks(512).all(|sector| sector == [sector[0]; 512]));
    buffer.chunks(512).map(|sector| sector[0]).collect()
}

#[test]
fn unsynced_writes_are_dropped_kept_torn_or_reordered_as_the_seed_says() {
    let outcome = |seed| {
        let (sim, site, file) = prepared(seed);
        sim.schedule(1, Fault::PowerLoss);
        assert!(site.disk.queue(&[]).write_durable(&file, PAGE as u64, &filled(2, 2), || ()).0.is_err());
        assert!(sim.is_down() && site.disk.list(&site.dir).is_err());
        let sectors = sectors(&sim);
        assert!(file.len().is_err() && site.disk.remove(file.path()).is_err(), "old handles stay dead");
        assert_eq!(sectors[..8], [1; 8]);
        sectors[8..].to_vec()
    };
    let outcomes: Vec<_> = (0..200).map(outcome).collect();
    assert_eq!(outcomes, (0..200).map(outcome).collect::<Vec<_>>());
    for expected in [vec![1; 8], vec![2; 16], [[1; 8], [2; 8]].concat(), [[2; 8], [0; 8]].concat()] {
        assert!(outcomes.contains(&expected), "{expected:?}");
    }
    assert!(outcomes.iter().any(|sectors| sectors[..8].contains(&1) && sectors[..8].contains(&2)));
}

#[test]
fn unsynced_names_are_forgotten_in_any_combination_but_a_rename_is_atomic() {
    let outcome = |seed, sync| {
        let (sim, Site { disk, dir, .. }, _) = prepared(seed);
        disk.create(&dir.join("a"), FileKind::Manifest).unwrap();
        disk.rename(&dir.join("f"), &dir.join("g")).unwrap();
        disk.remove(&dir.join("g")).unwrap();
        if sync {
            disk.sync_dir(&dir).unwrap();
        }
        sim.power_off();
        sim.restart();
        Site::simulated(&sim).disk.list(&dir).unwrap().concat()
    };
    let outcomes = |sync| (0..200).map(|seed| outcome(seed, sync)).collect::<BTreeSet<_>>();
    assert_eq!(Vec::from_iter(outcomes(false)), ["", "a", "af", "ag", "f", "g"]);
    assert_eq!(Vec::from_iter(outcomes(true)), ["a"]);
}

#[test]
fn a_kill_keeps_unsynced_writes_visible_but_not_safe() {
    let (sim, site, file) = prepared(1);
    site.disk.queue(&[]).write(&file, 0, &filled(2, 2)).unwrap();
    let lost = |seed| {
        let fork = sim.fork(seed);
        assert_eq!(sectors(&fork), [2; 16]);
        fork.power_off();
        sectors(&fork) != [2; 16]
    };
    assert!((0..20).any(lost));
    assert!(file.len().is_ok(), "a fork leaves the original alone");
}

#[test]
fn a_second_sync_does_not_save_what_a_failed_one_lost() {
    let lost = |seed| {
        let (sim, site, file) = prepared(seed);
        let mut queue = site.disk.queue(&[]);
        sim.schedule(1, Fault::Io);
        assert!(matches!(queue.write_durable(&file, 0, &filled(2, 2), || ()).0, Err(Error::Io { op: Op::Sync, .. })));
        assert!(queue.sync(&[&file]).is_err() && queue.write(&file, 0, &filled(1, 3)).is_err());
        queue.sync(&[&site.disk.open(file.path(), FileKind::Log, true).unwrap()]).unwrap();
        assert_eq!(sectors(&sim), [2; 16]);
        sim.power_off();
        sectors(&sim) != [2; 16]
    };
    assert!((0..20).any(lost));
}

#[test]
fn only_the_syncs_of_the_ignored_line_and_path_are_ignored() {
    let lost = |seed, lines_below, path_end| {
        let (sim, site, file) = prepared(seed);
        sim.ignore_syncs(Some(SyncSite { file: file!().to_owned(), line: line!() + lines_below, path_end }));
        site.disk.queue(&[]).write_durable(&file, 0, &filled(2, 2), || ()).0.unwrap();
        sim.power_off();
        sectors(&sim) != [2; 16]
    };
    assert!((0..20).any(|seed| lost(seed, 1, "/f")));
    assert!(!(0..20).any(|seed| lost(seed, 2, "/f") || lost(seed, 1, "/g")));
}

#[test]
fn a_full_disk_refuses_growth_until_space_is_freed() {
    let (sim, Site { disk, dir, .. }, file) = prepared(1);
    let (other, mut queue) = (disk.create(&dir.join("other"), FileKind::State).unwrap(), disk.queue(&[]));
    sim.schedule(0, Fault::NoSpace);
    assert_eq!(kind(queue.write(&other, 0, &filled(2, 1))), ErrorKind::StorageFull);
    assert_eq!(kind(other.allocate(1)), ErrorKind::StorageFull);
    assert_eq!(kind(disk.create(&dir.join("third"), FileKind::State)), ErrorKind::StorageFull);
    queue.write(&file, 0, &filled(2, 3)).unwrap();
    disk.remove(file.path()).unwrap();
    assert_eq!(disk.free_space(&dir).unwrap(), 0, "an open file keeps its space");
    drop(file);
    queue.write(&other, 0, &filled(2, 1)).unwrap();
}

#[test]
fn a_flipped_bit_is_durable() {
    let (sim, site, file) = prepared(1);
    assert!(sim.flip_bit(file.path(), 8 * 5000 + 1) && !sim.flip_bit(file.path(), 8 * 2 * PAGE as u64));
    sim.power_off();
    sim.restart();
    assert_eq!(sim.files(), [(site.dir.join("f"), 2 * PAGE as u64)]);
    let (disk, mut buffer, mut expected) = (Site::simulated(&sim).disk, filled(2, 0), filled(2, 1));
    disk.queue(&[]).read(&disk.open(file.path(), FileKind::Log, false).unwrap(), 0, &mut buffer).unwrap();
    expected[5000] = 3;
    assert!(*buffer == *expected);
}
