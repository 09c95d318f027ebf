//! The disk fills up at each step in turn: a clear error, reads go on, and with space freed the store resumes.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use colestore::{Block, Error, Retention};
use colestore_runtime::Fault;

use crate::action::Action;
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
