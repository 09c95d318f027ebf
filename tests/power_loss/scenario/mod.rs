//! What runs before the power fails, and what must hold after.

mod backup;
mod follower;
mod snapshots;
mod store;
mod validator;

use std::fmt;

use colestore::Params;
use fastrand::Rng;
use serde_json::Value;

use crate::chain::small_params;
use crate::machine::Machine;
use crate::record::Record;

pub const FILE_SYSTEMS: [&str; 3] = ["ext4", "xfs", "btrfs"];

pub struct Scenario {
    pub name: &'static str,
    /// How many images the long run makes of one record.
    pub images: u64,
    pub record: fn(&Machine, &Plan),
    /// It panics if something is wrong.
    pub examine: fn(&Aftermath, &Plan),
}

/// Their number shares no factor with those of the file systems and the presets, so consecutive seeds meet every
/// combination.
pub const SCENARIOS: [Scenario; 7] = [
    Scenario { name: "store", images: 40, record: store::record, examine: store::examine },
    Scenario { name: "log-device", images: 36, record: store::record_with_log_device, examine: store::examine },
    Scenario { name: "follower", images: 32, record: follower::record, examine: follower::examine },
    Scenario { name: "snapshots", images: 20, record: snapshots::record, examine: snapshots::examine },
    Scenario { name: "validator", images: 14, record: validator::record_alone, examine: validator::examine_alone },
    Scenario { name: "state-sync", images: 6, record: validator::record_sync, examine: validator::examine_sync },
    Scenario { name: "backup", images: 20, record: backup::record, examine: backup::examine },
];

/// The start of the scenario `validator`, before a running validator's syncs can stand in for those of `init`.
pub const INIT: Scenario =
    Scenario { name: "init", images: 1, record: validator::record_init, examine: validator::examine_alone };

/// All that a seed decides.
#[derive(Clone, Copy)]
pub struct Plan {
    pub seed: u64,
    pub scenario: &'static Scenario,
    pub file_system: &'static str,
    pub is_compact: bool,
    /// It changes each time that all combinations have had their turn. Some scenarios have a second form for it.
    pub is_second_form: bool,
}

impl Plan {
    pub const COMBINATIONS: u64 = (SCENARIOS.len() * FILE_SYSTEMS.len() * 2) as u64;

    /// Seeds start at 1.
    pub fn of(seed: u64) -> Plan {
        let index = seed as usize - 1;
        Plan {
            seed,
            scenario: &SCENARIOS[index % SCENARIOS.len()],
            file_system: FILE_SYSTEMS[index % FILE_SYSTEMS.len()],
            is_compact: index % 2 == 1,
            is_second_form: (seed - 1) / Plan::COMBINATIONS % 2 == 1,
        }
    }

    fn rng(&self) -> Rng {
        Rng::with_seed(self.seed)
    }

    fn params(&self) -> (Params, String) {
        small_params(self.is_compact)
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {}, {} on {}", self.seed, self.scenario.name, self.file_system)
    }
}

/// A machine that has come back after a power cut.
pub struct Aftermath<'a> {
    pub machine: Machine,
    pub record: &'a Record,
    pub position: usize,
    /// Counts a kind of image, to show that the cuts reach it.
    pub count: &'a dyn Fn(&'static str),
}

impl Aftermath<'_> {
    fn allowed(&self, subject: &str) -> Vec<Value> {
        self.record.allowed(subject, self.position)
    }
}

#[test]
fn consecutive_seeds_meet_every_combination() {
    let plans = (1..=Plan::COMBINATIONS).map(Plan::of);
    let combinations = plans.map(|plan| (plan.scenario.name, plan.file_system, plan.is_compact));
    assert_eq!(combinations.collect::<std::collections::BTreeSet<_>>().len() as u64, Plan::COMBINATIONS);
}
