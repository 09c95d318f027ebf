//! A fault at each step of a restore. It leaves a whole store, or room for the next.

use colestore::{Block, Digest, Error, Params};
use colestore_runtime::Fault;

use crate::action::Action;
use crate::common::chain::{params, with_eras};
use crate::every_step::lose_power_at_each_step;
use crate::world::{DIR, World};

pub struct Exported {
    pub params: Params,
    pub file: Vec<u8>,
    pub digest: Digest,
}

impl Exported {
    fn new(params: Params, blocks: u64) -> Exported {
        let mut origin = World::with(1, params, 2);
        origin.open();
        for height in 1..=blocks {
            let mut block = Block::new(height);
            block.put("hot", origin.generator.value()).put(origin.generator.probe_key(), "value");
            origin.act(&Action::Commit(block)).unwrap();
        }
        let mut file = Vec::new();
        let digest = origin.store().export(&mut file).unwrap().digest;
        Exported { params, file, digest }
    }

    pub fn classic() -> Exported {
        Exported::new(params(4, 2, 1), 14)
    }

    fn with_an_archived_era() -> Exported {
        Exported::new(with_eras(params(4, 2, 1), 2, 1), 16)
    }

    pub fn empty_disk(&self, seed: u64) -> World {
        World::with(seed, self.params, 2)
    }

    /// Opens the store that a restore has left, or restores it again if it left none.
    fn open_or_restore(&self, world: &World) {
        let store = match world.options().open(DIR) {
            Err(Error::NoStore { .. }) => world.options().restore(&self.file[..], DIR, &self.digest),
            opened => opened,
        };
        let store = store.unwrap_or_else(|error| panic!("the store does not open: {error}"));
        assert_eq!(store.snapshot().digest(), self.digest);
    }

    /// Restores a file that ends too early, which is noticed only after all else is written.
    fn restore_in_vain(&self, world: &World) {
        assert!(world.options().restore(&self.file[..self.file.len() - 1], DIR, &self.digest).is_err());
    }
}

#[test]
fn a_restore_that_fails_at_any_step_leaves_a_whole_store_or_room_for_the_next() {
    for exported in [Exported::classic(), Exported::with_an_archived_era()] {
        for fault in [Fault::PowerLoss, Fault::Kill, Fault::Io, Fault::NoSpace] {
            for step in 0.. {
                let mut world = exported.empty_disk(step);
                world.sim.schedule(step, fault);
                let outcome = world.options().restore(&exported.file[..], DIR, &exported.digest).map(drop);
                if world.sim.faults() == 0 {
                    assert!(outcome.is_ok() && step > 50, "{outcome:?} after {step} steps");
                    break;
                }
                assert!(!matches!(outcome, Err(Error::BadSnapshot(_))), "{fault:?} at step {step}: {outcome:?}");
                world.crash();
                world.sim.set_capacity(None);
                assert!(outcome.is_err() || world.options().open(DIR).is_ok(), "{fault:?} at step {step}");
                exported.open_or_restore(&world);
            }
        }
    }
}

#[test]
pub fn a_restore_survives_whatever_a_power_loss_leaves() {
    let exported = Exported::classic();
    let run = |world: &mut World| drop(world.options().restore(&exported.file[..], DIR, &exported.digest));
    lose_power_at_each_step(&exported.empty_disk(1), run, |world| exported.open_or_restore(&world));
}

#[test]
pub fn a_failed_restore_leaves_room_for_the_next_whatever_a_power_loss_leaves() {
    let exported = Exported::classic();
    let run = |world: &mut World| exported.restore_in_vain(world);
    lose_power_at_each_step(&exported.empty_disk(1), run, |world| exported.open_or_restore(&world));
}

#[test]
pub fn a_new_store_keeps_nothing_of_an_abandoned_restore() {
    let exported = Exported::with_an_archived_era();
    let finished = exported.empty_disk(1);
    drop(finished.options().restore(&exported.file[..], DIR, &exported.digest).unwrap());
    let has_archive =
        |world: &World| world.sim.files().iter().any(|(path, _)| path.starts_with(format!("{DIR}/retired")));
    let abandon_at = |step| {
        let world = World::with(1, params(4, 2, 1), 2);
        world.sim.schedule(step, Fault::Kill);
        let _ = world.options().params(exported.params).restore(&exported.file[..], DIR, &exported.digest);
        world.fork(0)
    };
    let abandoned = (0..finished.sim.steps()).map(abandon_at).find(has_archive).unwrap();
    lose_power_at_each_step(
        &abandoned,
        |world| _ = world.try_open(),
        |mut world| {
            world.open();
            assert_eq!(world.sim.files().len(), 1, "files left behind: {:?}", world.sim.files());
        },
    );
}
