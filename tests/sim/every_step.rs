//! A fault at each step of one operation in turn. The operation happens whole or not at all, and can be done again.

use std::collections::BTreeSet;
use std::path::Path;

use colestore::{Block, Height, Retention};
use colestore_runtime::Fault;

use crate::action::{Action, twin};
use crate::common::chain::params;
use crate::common::presets::compact;
use crate::common::seeds::for_each_seed;
use crate::world::World;

const WINDOW: u64 = 6;
/// How many outcomes of one power loss are tried. Most depends on which names survive just after a draft has got its name.
const OUTCOMES: u64 = 6;
const OUTCOMES_AFTER_A_RENAME: u64 = 120;

/// A chain with merges still owed: over three levels or more for an odd seed, and over several eras for an even one.
pub fn grown(seed: u64, retention: Retention) -> World {
    let classic = params(6, 2, (seed % 3) as u32);
    let mut world = World::with(seed, if seed % 2 == 1 { classic } else { compact(classic) }, WINDOW);
    world.generator.max_writes = 6;
    world.open();
    world.act(&Action::SetRetention(retention)).unwrap();
    world.extend(36 + seed % 8).unwrap();
    let layout = world.model().layout_at(tip(&world));
    assert!(!layout.retired_eras().is_empty() || layout.runs[0].level >= 3);
    world
}

pub fn tip(world: &World) -> Height {
    world.model().height().unwrap()
}

/// Calls `after` with the crashed world, for each of the action's steps and once after its end. Returns their number.
fn strike_each_step(world: &World, action: &Action, fault: Fault, mut after: impl FnMut(World)) -> u64 {
    for step in 0.. {
        let mut world = world.fork(step);
        world.open();
        world.sim.schedule(step, fault);
        let _ = world.act(action);
        let struck = world.is_faulty();
        match fault {
            Fault::PowerLoss => world.lose_power(),
            _ => world.crash(),
        }
        after(world);
        if !struck {
            return step;
        }
    }
    unreachable!()
}

/// Cuts the power at each step of `run` in turn, and once after its end. Calls `after` with several things that each
/// loss may have left. Returns the world in which `run` was not disturbed.
pub fn lose_power_at_each_step(world: &World, run: impl Fn(&mut World), mut after: impl FnMut(World)) -> World {
    let mut had_draft = false;
    for step in 0.. {
        let mut world = world.fork(0);
        world.sim.schedule(step, Fault::PowerLoss);
        run(&mut world);
        let struck = world.sim.is_down();
        let undisturbed = world.fork(0);
        world.sim.power_off();
        let outcomes = outcomes_to_try(&world, &mut had_draft);
        (0..outcomes).for_each(|outcome| after(world.fork(step << 8 | outcome)));
        if !struck {
            return undisturbed;
        }
    }
    unreachable!()
}

/// `had_draft` says whether the step before left a draft, and is brought up to date.
fn outcomes_to_try(world: &World, had_draft: &mut bool) -> u64 {
    let has_draft = world.sim.files().iter().any(|(path, _)| path.extension().is_some_and(|end| end == "new"));
    if std::mem::replace(had_draft, has_draft) && !has_draft { OUTCOMES_AFTER_A_RENAME } else { OUTCOMES }
}

pub fn assert_all_or_nothing(world: &World, action: &Action) {
    let mut done = world.acknowledged.clone();
    action.apply(&mut done);
    for fault in [Fault::PowerLoss, Fault::Kill, Fault::Io] {
        let mut outcomes = [0, 0];
        strike_each_step(world, action, fault, |mut world| {
            world.open();
            // What recovery showed must itself survive a power loss.
            world.lose_power();
            world.open();
            world.compare_some(6);
            let happened = done.describes(world.store());
            outcomes[usize::from(happened)] += 1;
            if !happened {
                world.act(action).unwrap();
            }
            world.extend(4).unwrap();
            world.compare_everything();
        });
        assert!(outcomes[1] > 0, "{action:?} under {fault:?}: {outcomes:?}");
    }
}

#[test]
fn a_rewind_at_any_depth_is_all_or_nothing() {
    for_each_seed(2, |seed| {
        let world = grown(seed, Retention::Archive);
        let (first, seals) = (world.generator.first_height, world.model().seal_heights());
        let inside_a_merged_run = seals[2];
        for target in [tip(&world) - 1, seals[seals.len() - 1] - 1, tip(&world) - WINDOW, inside_a_merged_run, first] {
            assert_all_or_nothing(&world, &Action::Rewind(target));
        }
    });
}

#[test]
fn a_rewind_to_the_pruning_floor_is_all_or_nothing() {
    for_each_seed(2, |seed| {
        for keep in [4, 20] {
            let mut world = grown(seed, Retention::Blocks(keep));
            world.act(&Action::Prune(keep)).unwrap();
            let lowest = world.store().status().lowest_rewind.unwrap();
            assert!(lowest > world.generator.first_height && lowest < tip(&world));
            assert_all_or_nothing(&world, &Action::Rewind(lowest));
        }
    });
}

#[test]
pub fn a_fork_switch_is_all_or_nothing() {
    for_each_seed(2, |seed| {
        let mut world = grown(seed, Retention::Archive);
        for (depth, blocks) in [(1, 2), (WINDOW, 7), (21, 3)] {
            let ancestor = tip(&world) - depth;
            let fork = world.generator.blocks(ancestor + 1, blocks);
            assert_all_or_nothing(&world, &Action::SwitchFork(ancestor, fork));
        }
    });
}

#[test]
fn a_batch_leaves_a_prefix_and_can_be_given_again() {
    for_each_seed(1, |seed| {
        let mut world = grown(seed, Retention::Archive);
        let mut blocks = world.generator.blocks(tip(&world) + 1, 7);
        // These end a log record each.
        for index in [2, 4] {
            blocks[index].put("large", [7; 9_000]);
        }
        let batch = Action::CommitMany(blocks.clone());
        let mut lengths = BTreeSet::new();
        for fault in [Fault::PowerLoss, Fault::Kill, Fault::Io] {
            strike_each_step(&world, &batch, fault, |mut crashed| {
                crashed.open();
                let length = (tip(&crashed) - tip(&world)) as usize;
                lengths.insert(length);
                let again = crashed.store().commit_many(&blocks).unwrap();
                assert_eq!(again.iter().filter(|committed| committed.repeated).count(), length);
                Action::CommitMany(blocks[length..].to_vec()).apply(&mut crashed.acknowledged);
                crashed.lose_power();
                crashed.open();
                crashed.compare_some(6);
            });
        }
        assert!(lengths.is_superset(&[0, 3, 5, 7].into()), "{lengths:?}");
    });
}

#[test]
pub fn a_rewrite_of_the_log_loses_no_block_and_no_metadata() {
    for_each_seed(2, |seed| {
        let mut world = grown(seed, Retention::Archive);
        let empty_block = |world: &World| {
            let mut block = Block::new(world.next_height());
            block.set_metadata([world.next_height() as u8; 40]);
            Action::Commit(block)
        };
        // The second rewrite joins the table that the first has made to its own.
        let mut rewrites = 0;
        while rewrites < 2 {
            let before = world.fork(seed);
            let memory = world.store().status().group_memory_bytes;
            let commit = empty_block(&world);
            world.act(&commit).unwrap();
            if world.store().status().group_memory_bytes < memory {
                assert_all_or_nothing(&before, &commit);
                rewrites += 1;
            }
        }
        for depth in [3, 25, 45] {
            assert_all_or_nothing(&world, &Action::Rewind(tip(&world) - depth));
        }
    });
}

#[test]
fn a_fork_that_differs_only_in_metadata_keeps_its_own() {
    for_each_seed(3, |seed| {
        for merged in [false, true] {
            let mut world = grown(seed, Retention::Archive);
            if merged {
                world.act(&Action::WaitForMerges).unwrap();
            }
            let ancestor = tip(&world) - WINDOW;
            let twins = (ancestor + 1..=tip(&world)).map(|height| twin(world.model().block(height))).collect();
            world.act(&Action::SwitchFork(ancestor, twins)).unwrap();
            let mut killed = world.fork(seed);
            killed.open();
            for mut world in [world, killed] {
                world.extend(20).unwrap();
                world.compare_everything();
            }
        }
    });
}

#[test]
fn an_interrupted_prune_leaves_nothing_behind_and_pruning_goes_on() {
    for_each_seed(1, |seed| {
        let mut world = grown(seed, Retention::Archive);
        let blocks = world.generator.blocks(tip(&world) + 1, 4);
        let go_on = |mut world: World| {
            world.open();
            world.compare_some(6);
            blocks.iter().for_each(|block| world.act(&Action::Commit(block.clone())).unwrap());
            world.act(&Action::Prune(3)).and_then(|()| world.act(&Action::WaitForMerges)).unwrap();
            world.compare_some(6);
            let mut sizes: Vec<_> =
                world.sim.files().into_iter().filter(|(path, _)| !is_log(path)).map(|(_, len)| len).collect();
            sizes.sort_unstable();
            sizes
        };
        let undisturbed = go_on(world.fork(0));
        for fault in [Fault::PowerLoss, Fault::Kill] {
            let steps =
                strike_each_step(&world, &Action::Prune(3), fault, |world| assert_eq!(go_on(world), undisturbed));
            assert!(steps > 10, "the prune rewrote no run");
        }
    });
}

pub fn is_log(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "log")
}

/// Loses power at the first step of opening, then at the second, and so on, all on the same disk.
fn open_despite_power_losses(world: &mut World) -> u64 {
    for step in 0.. {
        world.sim.schedule(step, Fault::PowerLoss);
        if world.try_open() {
            world.sim.cancel_faults();
            return step;
        }
        world.lose_power();
    }
    unreachable!()
}

#[test]
fn power_loss_during_recovery_again_and_again() {
    for_each_seed(2, |seed| {
        let mut world = grown(seed, Retention::Archive);
        let fork = Action::SwitchFork(tip(&world) - 15, world.generator.blocks(tip(&world) - 14, 3));
        let mut losses = 0;
        for action in [world.next_commit(), fork, Action::WaitForMerges] {
            for fault in [Fault::PowerLoss, Fault::Kill] {
                strike_each_step(&world, &action, fault, |mut world| {
                    losses += open_despite_power_losses(&mut world);
                    world.extend(1).unwrap();
                    world.compare_some(10);
                });
            }
        }
        assert!(losses > 20, "{losses}");
    });
}

#[test]
fn power_loss_during_creation_again_and_again() {
    for_each_seed(40, |seed| {
        let mut world = World::new(seed);
        assert!(open_despite_power_losses(&mut world) > 2);
        world.extend(1).unwrap();
        world.lose_power();
        world.open();
        world.compare_everything();
    });
}

#[test]
pub fn a_manifest_that_a_killed_writer_left_unsynced_is_safe_to_rely_on() {
    let mut world = grown(1, Retention::Archive);
    world.act(&Action::WaitForMerges).unwrap();
    for _ in 0..12 {
        let commit = world.next_commit();
        world.act(&commit).unwrap();
    }
    let mut had_draft = false;
    strike_each_step(&world, &Action::WaitForMerges, Fault::Kill, |mut world| {
        let outcomes = outcomes_to_try(&world, &mut had_draft);
        // Opening deletes the runs that only the manifest before names.
        world.open();
        world.sim.power_off();
        for outcome in 0..outcomes {
            let mut world = world.fork(outcome);
            world.open();
            world.compare_some(2);
        }
    });
}
