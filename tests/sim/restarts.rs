//! Long merges and compactions go on after a restart. On the simulated disk, a part of a run has four groups' keys.

use colestore::{Block, Height, Params};
use colestore_runtime::Fault;

use crate::action::Action;
use crate::common::chain::{params, with_eras};
use crate::every_step::is_log;
use crate::world::World;

const GROUP_SIZE: u32 = 24;

/// A block that fills a group with new keys. The long values go to the version file.
fn block(height: Height) -> Block {
    let mut block = Block::new(height);
    for number in 0..GROUP_SIZE {
        let len = if number % 8 == 0 { 1_500 } else { 300 };
        block.put(format!("{number} {height}"), vec![height as u8; len]);
    }
    block
}

/// A closed store whose last block has started a long job, as the run of group number `groups` arrived.
fn before_a_long_job(params: Params, groups: u64) -> World {
    let mut world = World::with(1, params, 1);
    world.generator.first_height = 1;
    world.open();
    for height in 1..=groups + 1 {
        world.act(&Action::WaitForMerges).and_then(|()| world.act(&Action::Commit(block(height)))).unwrap();
    }
    world.close();
    world
}

fn before_a_merge() -> World {
    before_a_long_job(params(GROUP_SIZE, 16, 2), 16)
}

fn before_a_compaction() -> World {
    before_a_long_job(with_eras(params(GROUP_SIZE, 2, 0), 8, 32), 32)
}

/// The steps of the disk that all background work takes, and the number of files that are then left, but for the log's.
fn finish_jobs(world: &mut World) -> (u64, usize) {
    let before = world.sim.steps();
    world.act(&Action::WaitForMerges).unwrap();
    (world.sim.steps() - before, world.sim.files().iter().filter(|(path, _)| !is_log(path)).count())
}

#[test]
fn a_job_ends_although_no_process_lives_long_enough_to_do_all_of_it() {
    // Each life reads a little of every input anew, so this merge has few inputs and many parts.
    for world in [before_a_long_job(params(GROUP_SIZE, 8, 2), 66), before_a_compaction()] {
        let mut undisturbed = world.fork(0);
        undisturbed.open();
        let (steps, files) = finish_jobs(&mut undisturbed);
        for fault in [Fault::Kill, Fault::PowerLoss] {
            let mut world = world.fork(1);
            let lives = (1..20).find(|life| {
                world.open();
                world.sim.schedule(steps / 2 + 1 - life, fault);
                // Like a merge thread, this names each run in the manifest as soon as it is finished.
                while !world.is_faulty() && world.store().step_background() {}
                let has_ended = !world.is_faulty();
                world.sim.cancel_faults();
                world.crash();
                has_ended
            });
            assert!(lives > Some(1), "{lives:?} lives under {fault:?}, for {steps} steps");
            world.open();
            assert_eq!(finish_jobs(&mut world).1, files, "files left behind");
            world.compare_some(30);
            world.check_files();
        }
    }
}

fn lose_power_at_each_step_of_the_job(world: &World) {
    for step in 0.. {
        let mut world = world.fork(0);
        world.open();
        world.sim.schedule(step, Fault::PowerLoss);
        let _ = world.act(&Action::WaitForMerges);
        if !world.is_faulty() {
            return assert!(step > 20, "the job has only {step} steps");
        }
        for outcome in 0..4 {
            let mut world = world.fork(step << 8 | outcome);
            world.open();
            finish_jobs(&mut world);
            world.compare_some(3);
            world.check_files();
        }
    }
}

#[test]
pub fn a_merge_goes_on_whatever_a_power_loss_leaves() {
    lose_power_at_each_step_of_the_job(&before_a_merge());
}

#[test]
fn a_compaction_goes_on_whatever_a_power_loss_leaves() {
    lose_power_at_each_step_of_the_job(&before_a_compaction());
}

/// What a failed sync has missed stays readable until the power goes, so the next process must not count on it.
#[test]
fn a_job_that_goes_on_after_a_failed_sync_makes_a_durable_run() {
    let world = before_a_merge();
    for step in 0.. {
        let mut world = world.fork(step);
        world.open();
        world.sim.schedule(step, Fault::Io);
        let _ = world.act(&Action::WaitForMerges);
        if !world.is_faulty() {
            return assert!(step > 20, "the job has only {step} steps");
        }
        world.close();
        world.open();
        finish_jobs(&mut world);
        world.lose_power();
        world.open();
        world.check_files();
    }
}
