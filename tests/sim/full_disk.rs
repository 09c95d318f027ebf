//! The disk fills up at each step in turn: a clear error, reads go on, and with space freed the store resumes.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use colestore::{Block, Error, Options, Params, Retention};
use colestore_runtime::{Fault, SimDisk};

use crate::action::Action;
use crate::common::chain::params;
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;
use crate::every_step::{grown, tip};

#[test]
fn a_full_disk_is_named_and_the_store_resumes_without_a_reopen() {
    let mut full_files = BTreeSet::new();
    for_each_seed(1, |seed| {
        let mut world = grown(seed, Retention::Archive);
        let tip = tip(&world);
        let mut actions: Vec<_> = world.generator.blocks(tip + 1, 10).into_iter().map(Action::Commit).collect();
        // Larger than any log segment that is ready.
        let mut large = Block::new(tip + 11);
        large.put("large", vec![7; 300_000]);
        actions.extend([
            Action::Commit(large),
            Action::SwitchFork(tip - 9, world.generator.blocks(tip - 8, 2)),
            Action::Prune(4),
        ]);
        for step in 0.. {
            let mut world = world.fork(step);
            world.open();
            world.sim.schedule(step, Fault::NoSpace);
            for action in &actions {
                let Err(error) = world.act(action) else { continue };
                let Error::Io { path, error: cause, .. } = &error else { panic!("step {step}: {error}") };
                assert_eq!(cause.kind(), ErrorKind::StorageFull, "step {step}: {error}");
                full_files
                    .extend(path.extension().or(path.file_name()).map(|kind| kind.to_string_lossy().into_owned()));
                world.compare_some(8);

                // A restart while the disk is still full must not lock the operator out of the data.
                let mut restarted = world.fork(step);
                restarted.open();
                restarted.compare_some(4);

                world.sim.set_capacity(None);
                world.forgive_faults();
                world.act(action).unwrap();
            }
            let passed_the_last_step = world.sim.faults() == 0;
            world.sim.set_capacity(None);
            world.lose_power();
            world.open();
            world.compare_everything();
            if passed_the_last_step {
                break;
            }
        }
    });
    assert!(["log", "state", "new"].iter().all(|kind| full_files.contains(*kind)), "{full_files:?}");
}

/// An archive that has taken blocks until a disk of `capacity` bytes refused one.
fn filled(params: Params, capacity: u64) -> (SimDisk, Options) {
    let disk = SimDisk::new(capacity);
    disk.set_capacity(Some(capacity));
    let options = Options::new().simulated(&disk).cache_bytes(1 << 20).reorg_window(8);
    let store = options.clone().params(params).create("/store").unwrap();
    for height in 1.. {
        if store.commit(&rewrites(height)).is_err() {
            break;
        }
        store.step_background();
    }
    drop(store);
    (disk, options)
}

fn rewrites(height: u64) -> Block {
    let mut block = Block::new(height);
    (0..50).fold(&mut block, |block, write| {
        block.put(format!("key-{}", (height * 50 + write) % 200), [height as u8; 100])
    });
    block
}

#[test]
fn an_archive_can_be_pruned_wherever_its_disk_fills() {
    in_both_presets(params(1000, 4, 2), |params| {
        for capacity in (2048..3072).step_by(100) {
            let (_, options) = filled(params, capacity << 10);
            let store = options.open("/store").unwrap();
            let height = store.snapshot().height().unwrap();
            let report = store.prune(10).unwrap_or_else(|error| panic!("{capacity} KiB: {error}"));
            assert_eq!(report.lowest_read, Some(height - 9));
            for height in height + 1..height + 60 {
                store.commit(&rewrites(height)).unwrap();
                while store.step_background() {}
            }
        }
    });
}

#[test]
fn a_prune_that_cannot_go_on_says_how_much_room_it_needs() {
    let (disk, options) = filled(params(1000, 4, 2), 2 << 20);
    let store = options.open("/store").unwrap();
    // Another program has taken more than all that was left.
    disk.set_capacity(Some(0));
    let mut needs = Vec::new();
    while let Err(error) = store.prune(10) {
        assert!(matches!(&error, Error::Io { error, .. } if error.kind() == ErrorKind::StorageFull), "{error}");
        let message = error.to_string();
        let needed: u64 = message.split("needs up to ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
        needs.push(needed);
        assert!(needs.len() <= 3 && needed < 1 << 20, "{needs:?}");
        disk.set_capacity(Some(disk.files().iter().map(|(_, len)| len).sum::<u64>() + needed));
    }
    assert!(!needs.is_empty());
}
