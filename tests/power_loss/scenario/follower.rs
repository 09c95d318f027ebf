//! A follower on the first device, and its leader on the second. Both lose power at once.
//!
//! The follower starts from a snapshot and follows some blocks. Then it is away until its leader has pruned the blocks that
//! it lacks, so it must install a snapshot in the place of its store. A block counts as acknowledged once it shows it.

use std::slice;

use colestore::Height;

use super::{Aftermath, Plan};
use crate::chain::Chain;
use crate::harness::digest;
use crate::machine::{Machine, eventually};
use crate::server::{Server, check, url};

const LEADER: &str = "disk1/leader";
const LEADER_PORT: u16 = 7600;
const FOLLOWER: &str = "disk0/follower";
/// An installation syncs its directory six times, and a sync can take two flushes.
const FLUSHES_OF_AN_INSTALLATION: usize = 12;

fn start_leader<'a>(machine: &'a Machine, plan: &Plan) -> Server<'a> {
    Server::start(machine, LEADER, LEADER_PORT, &plan.params().1)
}

/// In the second form its log is on the other device, where a new store's log must replace the old one's.
fn start_follower<'a>(machine: &'a Machine, plan: &Plan) -> Server<'a> {
    let log = if plan.is_second_form { "--log-dir disk1/log" } else { "" };
    Server::start(machine, FOLLOWER, 7610, &format!("--follow {} {log}", url(LEADER_PORT)))
}

fn reach(follower: &Server, height: Option<Height>) {
    eventually("the follower catches up", || {
        assert!(!follower.process.stderr().contains("STOPPED"), "{}", follower.process.stderr());
        follower.try_status().filter(|status| status.height == height)
    });
}

pub fn record(machine: &Machine, plan: &Plan) {
    let rng = &mut plan.rng();
    let mut chain = Chain::default();
    let leader = start_leader(machine, plan);
    leader.extend(&mut chain, 30, rng);
    machine.allow_cuts_from_here();
    for is_installation in [false, true] {
        if is_installation {
            leader.extend(&mut chain, 25, rng);
            leader.prune(&mut chain, 18);
        }
        let since = machine.position();
        let catch_up = || {
            let follower = start_follower(machine, plan);
            reach(&follower, chain.height());
            follower
        };
        let follower = machine.focused(|| machine.call(FOLLOWER, vec![chain.to_json()], catch_up));
        if is_installation {
            machine.focus_on_name("snapshot.verified", since, FLUSHES_OF_AN_INSTALLATION);
        }
        for next in chain.extensions(6, rng) {
            machine.call(FOLLOWER, vec![next.to_json()], || {
                leader.commit(slice::from_ref(&next));
                reach(&follower, next.height());
            });
            chain = next;
        }
        follower.stop();
    }
}

pub fn examine(aftermath: &Aftermath, plan: &Plan) {
    let machine = &aftermath.machine;
    let params = plan.params().0;
    if ["verified", "installing"].iter().any(|stage| machine.exists(&format!("{FOLLOWER}/snapshot.{stage}"))) {
        (aftermath.count)("half installed");
    }

    // With its leader down, the follower can show only what it has kept.
    let allowed = aftermath.allowed(FOLLOWER);
    let follower = start_follower(machine, plan);
    if follower.try_status().is_some_and(|status| status.height.is_some()) {
        let (_, model) = follower.identify(&allowed, params);
        follower.stop_and_check(&model);
    } else {
        assert!(allowed[0].is_null(), "acknowledged state lost: no store: {}", follower.process.stderr());
        follower.stop();
    }

    assert!(check(machine, LEADER).is_some());
    let leader = start_leader(machine, plan);
    let (chain, mut model) = leader.identify(&aftermath.allowed(LEADER), params);
    leader.go_on(&chain, &mut model);
    let follower = start_follower(machine, plan);
    reach(&follower, model.height());
    assert_eq!(digest(&follower.status().digest), model.digest());
    follower.stop_and_check(&model);
}
