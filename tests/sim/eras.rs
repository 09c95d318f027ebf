//! A fault at each step of one whole era: its flushes, its compaction, and the retirement of the era before the last.
//!
//! An archive keeps the retired era, and a pruned store deletes one.

use std::io::ErrorKind;

use colestore::{Block, Error, Height, Retention};
use colestore_runtime::Fault;

use crate::action::Action;
use crate::common::chain::{HOT_KEY, params, with_eras};
use crate::every_step::{assert_all_or_nothing, is_log, lose_power_at_each_step, tip};
use crate::world::{DIR, World};

const RETENTIONS: [Retention; 2] = [Retention::Archive, Retention::Blocks(2)];
/// Each block seals a group, and an era has two.
const ERA: u64 = 2;

fn block(height: Height) -> Block {
    let mut block = Block::new(height);
    block.put(HOT_KEY, height.to_string());
    block.put(format!("key {height}"), vec![height as u8; 1100]);
    block.put(format!("short {}", height % 3), "");
    block.delete(format!("key {}", height.saturating_sub(5)));
    block
}

/// A store whose newest block has just ended an era, and so has started a compaction.
fn after_eras(eras: u64, retention: Retention) -> World {
    let mut world = World::with(1, with_eras(params(4, 2, 0), 8, ERA as u32), 1);
    world.generator.first_height = 1;
    world.open();
    world.act(&Action::SetRetention(retention)).unwrap();
    (1..=eras * ERA + 1).for_each(|height| world.act(&Action::Commit(block(height))).unwrap());
    assert_eq!(world.model().era_end_heights(), [3, 5, 7, 9][..eras as usize]);
    world
}

/// The next era and a block, with background work both ahead of its time and when it falls due.
fn next_era(world: &World) -> Vec<Action> {
    let commit = |offset| Action::Commit(block(tip(world) + offset));
    vec![Action::Background(3), commit(1), commit(2), Action::WaitForMerges, commit(3), Action::WaitForMerges]
}

/// Takes the chain on to `last` and checks all of it. Gives the number of its files, but for the log's.
fn finish(mut world: World, last: Height) -> usize {
    (tip(&world) + 1..=last).for_each(|height| world.act(&Action::Commit(block(height))).unwrap());
    world.act(&Action::WaitForMerges).unwrap();
    world.compare_everything();
    world.check_files();
    world.sim.files().iter().filter(|(path, _)| !is_log(path)).count()
}

/// Crashes at each step of the next era. Whatever survives must be whole, and no file may be left behind.
fn crash_at_each_step(world: &World, fault: Fault) -> u64 {
    let actions = next_era(world);
    let last = tip(world) + 2 * ERA + 1;
    let mut undisturbed = world.fork(0);
    undisturbed.open();
    let files = finish(undisturbed, last);
    for step in 0.. {
        let mut world = world.fork(step);
        world.open();
        world.sim.schedule(step, fault);
        let _ = actions.iter().try_for_each(|action| world.act(action));
        let struck = world.is_faulty();
        world.sim.cancel_faults();
        if fault != Fault::PowerLoss {
            // What recovery shows after a kill or an I/O error must itself survive a power loss.
            world.crash();
            world.open();
        }
        world.lose_power();
        world.open();
        world.compare_everything();
        assert_eq!(finish(world, last), files, "files after {fault:?} at step {step}");
        if !struck {
            return step;
        }
    }
    unreachable!()
}

fn survives_each_step(fault: Fault) {
    for retention in RETENTIONS {
        assert!(crash_at_each_step(&after_eras(4, retention), fault) > 40);
    }
}

#[test]
fn a_compaction_and_a_retirement_survive_a_power_loss_at_each_step() {
    survives_each_step(Fault::PowerLoss);
}

#[test]
fn a_compaction_and_a_retirement_survive_a_kill_at_each_step() {
    survives_each_step(Fault::Kill);
}

#[test]
fn a_compaction_and_a_retirement_survive_an_io_error_at_each_step() {
    survives_each_step(Fault::Io);
}

/// The first one also makes the directory of all archived eras.
#[test]
pub fn the_first_archived_era_survives_whatever_a_power_loss_leaves() {
    let is_archived =
        |world: &World| world.sim.files().iter().any(|(path, _)| path.starts_with(format!("{DIR}/retired")));
    let add_block = |world: &mut World| {
        if world.try_open() {
            // An empty block moves the window past the era's end. No new run then causes a sync of the directory.
            let height = tip(world) + 1;
            let block = if height.is_multiple_of(2) { Block::new(height) } else { block(height) };
            let actions = [Action::Commit(block), Action::Background(1_000)];
            let _ = actions.iter().try_for_each(|action| world.act(action));
        }
    };
    let mut world = after_eras(1, Retention::Archive).fork(0);
    loop {
        let mut next = world.fork(0);
        add_block(&mut next);
        if is_archived(&next) {
            break;
        }
        world = next;
    }
    let finished = lose_power_at_each_step(&world, add_block, |mut world| {
        world.open();
        world.compare_some(1);
    });
    assert!(is_archived(&finished));
}

#[test]
fn a_compaction_and_a_retirement_resume_after_a_full_disk_at_each_step() {
    for retention in RETENTIONS {
        let world = after_eras(4, retention);
        let actions = next_era(&world);
        for step in 0.. {
            let mut world = world.fork(step);
            world.open();
            world.sim.schedule(step, Fault::NoSpace);
            for action in &actions {
                let Err(error) = world.act(action) else { continue };
                let Error::Io { error: cause, .. } = &error else { panic!("step {step}: {error}") };
                assert_eq!(cause.kind(), ErrorKind::StorageFull, "step {step}: {error}");
                world.compare_everything();

                // A restart while the disk is still full must not lock the operator out of the data.
                let mut restarted = world.fork(step);
                restarted.open();
                restarted.compare_everything();

                world.sim.set_capacity(None);
                world.forgive_faults();
                world.act(action).unwrap();
            }
            let passed_the_last_step = world.sim.faults() == 0;
            world.sim.set_capacity(None);
            world.lose_power();
            world.open();
            world.compare_everything();
            world.check_files();
            if passed_the_last_step {
                break;
            }
        }
    }
}

#[test]
fn a_rewind_into_an_ended_era_is_all_or_nothing() {
    let world = after_eras(4, Retention::Archive);
    // Back over the last era's end within the window, then into the era before it, and then into a retired one.
    for target in [8, 6, 4] {
        assert_all_or_nothing(&world, &Action::Rewind(target));
    }
    assert_all_or_nothing(
        &world,
        &Action::SwitchFork(4, (5..=8).map(|height| block(height).put("fork", "").clone()).collect()),
    );
}

#[test]
fn a_prune_that_deletes_retired_eras_is_all_or_nothing() {
    assert_all_or_nothing(&after_eras(4, Retention::Archive), &Action::Prune(2));
}
