//! A server from its creation on: commits, batches, rewinds, fork switches, prunes, restarts and kills.

use std::time::Duration;

use fastrand::Rng;

use super::{Aftermath, Plan};
use crate::chain::Chain;
use crate::common::chain::pick;
use crate::harness::{encode, pb};
use crate::machine::Machine;
use crate::server::{Server, examine_store};

const DIR: &str = "disk0/node/store";
const CALLS: u32 = 70;
/// Until then the store is an archive, in which rewinds can go deep.
const FIRST_PRUNE: u32 = 40;

pub fn record(machine: &Machine, plan: &Plan) {
    run(machine, plan, &[""]);
}

/// The log starts on the second device. In the second form it moves there and back, at restarts.
pub fn record_with_log_device(machine: &Machine, plan: &Plan) {
    let (away, back) = ("--log-dir disk1/log", format!("--log-dir {DIR}"));
    run(machine, plan, &if plan.is_second_form { vec!["", away, &back, away] } else { vec![away] });
}

/// Each start of the server takes the next of `log_flags`.
fn run(machine: &Machine, plan: &Plan, log_flags: &[&str]) {
    let rng = &mut plan.rng();
    let mut chain = Chain::default();
    let mut log_flags = log_flags.iter().cycle();
    let mut start = || Server::start(machine, DIR, 7600, &format!("{} {}", plan.params().1, log_flags.next().unwrap()));
    let mut server = machine.call(DIR, vec![chain.to_json()], &mut start);
    server.assert_direct_io();
    for call in 0..CALLS {
        match rng.u8(..20) {
            _ if call % 18 == 17 => {
                if rng.bool() {
                    server.stop()
                } else {
                    drop(server)
                }
                server = start();
            }
            _ if call >= FIRST_PRUNE && call % 12 == 4 => server.prune(&mut chain, pick(rng, &[3, 8, 20])),
            0..3 => reorganise(machine, &server, &mut chain, rng),
            3..6 => {
                let chains = chain.extensions(rng.usize(2..7), rng);
                server.commit(&chains);
                chain = chains.last().unwrap().clone();
            }
            // After a pause, background work writes in smaller pieces and syncs each.
            6..8 => std::thread::sleep(Duration::from_millis(40)),
            _ => server.extend(&mut chain, 1, rng),
        }
    }
    server.stop();
}

/// A rewind or a fork switch, within the reorg window or below it.
fn reorganise(machine: &Machine, server: &Server, chain: &mut Chain, rng: &mut Rng) {
    // A merge that ends meanwhile could put a height below the window out of reach.
    let status = server.status();
    let lowest = if chain.keep.is_some() { status.lowest_proof } else { status.lowest_rewind };
    let (Some(lowest), Some(tip)) = (lowest, status.height) else { return };
    let ancestor = tip.saturating_sub(pick(rng, &[1, 2, 4, 9, 14])).max(lowest);
    *chain = chain.rewound(ancestor);
    if let Some(fork) = chain.extensions(pick(rng, &[0, 0, 1, 4]), rng).pop() {
        *chain = fork;
    }
    let blocks: Vec<_> = chain.blocks_after(ancestor).iter().map(encode).collect();
    let ancestor = Some(ancestor);
    machine.call(DIR, vec![chain.to_json()], || match blocks.is_empty() {
        true => drop(server.ask(async |client| client.rewind(pb::RewindRequest { height: ancestor }).await)),
        false => drop(server.ask(async |client| client.switch_fork(pb::SwitchForkRequest { ancestor, blocks }).await)),
    });
}

pub fn examine(aftermath: &Aftermath, plan: &Plan) {
    let allowed = aftermath.allowed(DIR);
    let (chain, keep) = examine_store(&aftermath.machine, DIR, &allowed, &plan.params());
    assert_eq!(keep, chain.keep, "acknowledged state lost: the retention");
    let before = Chain::from_json(&allowed[0]);
    match allowed.get(1).map(Chain::from_json) {
        Some(after) if after.height() < before.height() => (aftermath.count)("in a rewind"),
        Some(after) if after.height().is_some() && after.height() == before.height() => {
            (aftermath.count)("in a prune or a fork switch")
        }
        _ => {}
    }
}
