//! What is left of a torn record when the sync that wiped it has failed.

use colestore::Block;
use colestore_runtime::{AlignedBuf, Disk, Fault, FileKind, PAGE};

use crate::action::Action;
use crate::common::chain::params;
use crate::common::seeds::for_each_seed;
use crate::world::World;

/// Two attempts at one record carry the same stamps. If the wiping of the first never reached the medium, what is left
/// of it must neither complete a torn second attempt nor hide a whole one.
#[test]
fn a_torn_record_whose_wiping_failed_is_not_taken_for_damage() {
    let mut base = World::with(1, params(1_000, 2, 1), 6);
    base.open();
    let commit = |world: &World, byte, len| {
        let mut block = Block::new(world.next_height());
        block.put("key", vec![byte; len]);
        Action::Commit(block)
    };
    base.act(&commit(&base, 0, 1)).unwrap();
    // Loses power at the sync of the record, or if that is to be `whole`, just after.
    let cut_short = |world: &mut World, action: &Action, whole: bool| {
        let mut trial = world.fork(0);
        trial.open();
        let before = trial.sim.steps();
        trial.act(action).unwrap();
        world.sim.schedule(trial.sim.steps() - before - u64::from(!whole), Fault::PowerLoss);
        assert_eq!(world.act(action).is_ok(), whole);
        world.lose_power();
    };
    for_each_seed(60, |seed| {
        let mut torn = base.fork(seed);
        torn.open();
        // The long one does not fit the segment, so the two attempts lie in different files.
        let apart = seed.is_multiple_of(3);
        cut_short(&mut torn, &commit(&base, 1, if apart { 30_000 } else { 3_000 }), false);
        for attempt in 0..40 {
            let mut world = torn.fork(seed << 8 | attempt);
            // Opening syncs the directory, wipes one page or eight, and syncs those.
            world.sim.schedule(if apart { 9 } else { 2 }, if attempt % 4 == 0 { Fault::Kill } else { Fault::Io });
            world.try_open();
            world.crash();
            world.open();
            let second = commit(&world, 2, 3_000);
            cut_short(&mut world, &second, apart);
            world.open();
            world.compare_some(1);
        }
    });
}

/// The rarest case of the above, set up by hand: all but one sector of the first attempt is on the medium, though it reads as zeros.
#[test]
pub fn the_remains_of_a_torn_record_never_complete_a_second_attempt() {
    let commit = |height, byte| Action::Commit(Block::new(height).put("key", [byte; 3_000]).clone());
    let mut base = World::with(1, params(1_000, 2, 1), 6);
    base.open();
    base.act(&commit(1, 0)).unwrap();
    let (segment, _) = base.sim.files().remove(0);
    let second_page = |world: &World| {
        let (disk, mut page) = (Disk::simulated(&world.sim), AlignedBuf::zeroed(PAGE));
        disk.queue(&[]).read(&disk.open(&segment, FileKind::Log, false).unwrap(), PAGE as u64, &mut page).unwrap();
        page
    };
    let mut trial = base.fork(0);
    trial.open();
    let before = trial.sim.steps();
    trial.act(&commit(2, 1)).unwrap();
    let (steps, mut remains) = (trial.sim.steps() - before, second_page(&trial));
    remains[512..1024].fill(0);

    let fail_to_wipe = |seed| {
        let world = base.fork(seed);
        let disk = Disk::simulated(&world.sim);
        let (file, mut queue) = (disk.open(&segment, FileKind::Log, true).unwrap(), disk.queue(&[]));
        queue.write_durable(&file, PAGE as u64, &remains, || ()).0.unwrap();
        world.sim.schedule(1, Fault::Io);
        queue.write_durable(&file, PAGE as u64, &AlignedBuf::zeroed(PAGE), || ()).0.unwrap_err();
        world.fork(seed)
    };
    let has_remains = |world: &World| {
        let mut world = world.fork(0);
        world.lose_power();
        *second_page(&world) == *remains
    };
    let mut world = (0..).map(fail_to_wipe).find(has_remains).unwrap();
    world.open();
    world.sim.schedule(steps - 1, Fault::PowerLoss);
    world.act(&commit(2, 2)).unwrap_err();
    (0..1_000).for_each(|outcome| world.fork(outcome).open());
}
