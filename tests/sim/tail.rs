//! Syncs that no crash needs. A commit's sync waits for all that was written before it, so others sync their own writes.

use std::io::Read;

use colestore::Block;
use colestore_runtime::Fault;

use crate::action::Action;
use crate::common::chain::params;
use crate::restore::Exported;
use crate::world::{DIR, World};

#[test]
pub fn a_spare_segment_is_synced_before_a_commit_needs_it() {
    let mut world = World::with(1, params(1_000, 2, 1), 2);
    world.open();
    for _ in 0..40 {
        world.extend(1).unwrap();
        while world.store().step_background() {}
        assert_eq!(world.sim.unsynced_bytes(), 0, "writes left unsynced");
    }
    assert!(world.sim.files().len() > 3, "the log has too few segments to show anything");
}

#[test]
pub fn a_large_flush_syncs_as_it_goes_while_no_commits_come() {
    const GROUP_SIZE: u32 = 100;
    let mut world = World::with(1, params(GROUP_SIZE, 2, 1), 2);
    world.open();
    for height in 0..=u64::from(GROUP_SIZE) {
        world.store().commit(Block::new(height).put(height.to_be_bytes(), vec![1; 160 << 10])).unwrap();
    }
    let mut most = 0;
    while world.store().step_background() {
        most = most.max(world.sim.unsynced_bytes());
    }
    assert!(most > 4 << 20, "nothing was flushed");
    assert!(most < 12 << 20, "writes left unsynced: {most} bytes");
}

/// Without the sync, a write that the kernel fails later would look like a forged run.
#[test]
pub fn a_restore_syncs_the_runs_that_it_has_received_before_it_judges_them() {
    struct AtTheEnd<'a>(&'a World);
    impl Read for AtTheEnd<'_> {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            assert_eq!(self.0.sim.unsynced_bytes(), 0, "writes left unsynced");
            Ok(0)
        }
    }
    let exported = Exported::classic();
    let world = exported.empty_disk(1);
    world.options().restore(exported.file.chain(AtTheEnd(&world)), DIR, &exported.digest).unwrap();
}

#[test]
pub fn opening_syncs_the_zeros_that_it_writes_over_a_torn_record() {
    for seed in 0..20 {
        let mut world = World::with(seed, params(1_000, 2, 1), 2);
        world.open();
        // The power fails while this record is written. It is the first, so opening has no other to write again.
        let commit = Action::Commit(Block::new(1).put("key", [1; 9_000]).clone());
        let mut trial = world.fork(0);
        trial.open();
        let before = trial.sim.steps();
        trial.act(&commit).unwrap();
        world.sim.schedule(trial.sim.steps() - before - 1, Fault::PowerLoss);
        assert!(world.act(&commit).is_err());
        world.lose_power();
        world.open();
        assert_eq!(world.sim.unsynced_bytes(), 0, "writes left unsynced");
    }
}
