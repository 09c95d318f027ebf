//! Faults while the log's files are moved to another directory, or replaced by copies because they have a second name.

use std::path::Path;

use colestore::Retention;
use colestore_runtime::{Disk, Fault};

use crate::common::seeds::for_each_seed;
use crate::every_step::{grown, is_log, lose_power_at_each_step};
use crate::world::{DIR, World};

#[test]
fn a_move_of_the_log_loses_nothing_at_any_step() {
    for_each_seed(1, |seed| {
        let mut world = grown(seed, Retention::Archive);
        for target in ["/fast/log", "/other", DIR] {
            world.crash();
            for fault in [Fault::PowerLoss, Fault::Kill, Fault::Io, Fault::NoSpace] {
                for step in 0.. {
                    let mut moving = world.fork(step);
                    moving.log_dir = Some(target);
                    moving.sim.schedule(step, fault);
                    moving.try_open();
                    let was_struck = moving.is_faulty();
                    moving.crash();
                    moving.sim.set_capacity(None);
                    // The store opens wherever its log is now, and the move can be asked for again.
                    for log_dir in [None, Some(target)] {
                        moving.log_dir = log_dir;
                        moving.open();
                        moving.extend(1).unwrap();
                        moving.lose_power();
                    }
                    moving.log_dir = None;
                    moving.open();
                    moving.compare_some(4);
                    assert_eq!(moving.store().status().log_dir, (target != DIR).then(|| target.into()));
                    if !was_struck {
                        assert!(step > 8, "nothing was moved");
                        break;
                    }
                }
            }
            world.log_dir = Some(target);
            world.open();
            world.extend(3).unwrap();
            assert!(world.sim.files().iter().all(|(path, _)| !is_log(path) || path.starts_with(target)));
        }
    });
}

#[test]
pub fn a_log_can_move_there_and_back_whatever_a_power_loss_leaves() {
    let mut world = grown(1, Retention::Archive);
    for (source, target) in [(DIR, "/fast/log"), ("/fast/log", DIR)] {
        // Without background work the manifest falls behind, so the move must also enter runs that recovery has built.
        for _ in 0..12 {
            let commit = world.next_commit();
            world.act(&commit).unwrap();
        }
        world.log_dir = Some(target);
        let run = |world: &mut World| _ = world.try_open();
        world = lose_power_at_each_step(&world, run, |mut world| {
            for log_dir in [source, target] {
                world.close();
                world.log_dir = Some(log_dir);
                world.open();
            }
            world.compare_some(2);
        });
        world.open();
    }
}

#[test]
pub fn a_segment_that_a_killed_writer_made_in_the_logs_own_directory_is_safe_to_use() {
    let mut world = grown(1, Retention::Archive);
    world.close();
    world.log_dir = Some("/fast/log");
    world.open();
    for step in 0..60 {
        let mut world = world.fork(step);
        world.open();
        world.sim.schedule(step, Fault::Kill);
        assert!(world.extend(100).is_err() || world.sim.is_down());
        world.crash();
        world.open();
        for _ in 0..8 {
            let commit = world.next_commit();
            world.act(&commit).unwrap();
            let lost = world.fork(0);
            lost.sim.power_off();
            lost.fork(world.sim.steps()).open();
        }
    }
}

#[test]
pub fn a_linked_log_is_copied_whole_whatever_a_power_loss_leaves() {
    let mut world = grown(1, Retention::Archive);
    world.crash();
    let disk = Disk::simulated(&world.sim);
    let backup = Path::new("/backup");
    disk.create_dir_all(backup).unwrap();
    for (path, _) in world.sim.files().iter().filter(|(path, _)| is_log(path)) {
        disk.link(path, &backup.join(path.file_name().unwrap())).unwrap();
    }
    disk.sync_dir(backup).unwrap();

    let run = |world: &mut World| {
        if world.try_open() {
            let commit = world.next_commit();
            let _ = world.act(&commit);
        }
    };
    let copied = lose_power_at_each_step(&world, run, |mut world| {
        world.open();
        world.compare_some(2);
    });
    let disk = Disk::simulated(&copied.sim);
    assert!(copied.sim.files().iter().all(|(path, _)| !disk.is_linked(path).unwrap()));
}
