//! Crashes, restarts, late joiners and lossy links. Each run ends with a check of every validator's balances.

use std::env;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use commonware_consensus::types::{Epoch, Round, View};
use commonware_cryptography::ed25519::PublicKey;
use commonware_glue::simulate::action::{Action, Crash, Schedule};
use commonware_glue::simulate::exit::ProcessedHeightAtLeast;
use commonware_glue::simulate::plan::{PlanBuilder, PlanResult};
use commonware_p2p::simulated::Link;
use commonware_utils::probability;
use transfers::settings::public_keys;

use crate::engine::{Chain, Disk, VALIDATORS};

const JOINER: usize = VALIDATORS - 1;

/// By default a test has one seed, and the tests differ in it so that both presets are run.
fn for_each_seed(first: u64, test: impl Fn(u64)) {
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let first = number("COLESTORE_SEED").unwrap_or(first);
    for seed in first..first + number("COLESTORE_SEEDS").unwrap_or(1) {
        println!("COLESTORE_SEED={seed}");
        test(seed);
    }
}

fn run(
    chain: &Chain,
    seed: u64,
    blocks: u64,
    plan: impl FnOnce(PlanBuilder<Chain>) -> PlanBuilder<Chain>,
) -> PlanResult<Chain> {
    let builder = PlanBuilder::new(chain.clone()).seed(seed).timeout(Duration::from_secs(600));
    plan(builder.exit_condition(ProcessedHeightAtLeast::new(blocks)).property(chain.clone())).build().run().unwrap()
}

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn random_crashes() -> Crash<PublicKey> {
    Crash::Random { frequency: ms(1300), downtime: ms(300), count: 1 }
}

fn joins_at(view: u64) -> Crash<PublicKey> {
    let participants = vec![public_keys(VALIDATORS).remove(JOINER)];
    Crash::DelayRound { participants, round: Round::new(Epoch::zero(), View::new(view)) }
}

fn assert_joiner_synced(chain: &Chain) {
    let applied = &chain.ledger.lock().applied;
    assert!(applied.get(&JOINER).is_some_and(|heights| heights[0] > 3), "{:?}", applied.get(&JOINER));
}

#[test]
fn validators_that_lose_power_come_back_and_prune() {
    for_each_seed(1, |seed| {
        let chain = Chain::new(seed, Disk::Simulated);
        let result = run(&chain, seed, 70, |plan| plan.crash(random_crashes()));
        assert!(result.crashes >= 5);
        assert!(chain.floors.lock().iter().any(|&floor| floor > 0), "{:?}", chain.floors);
        assert!(chain.ledger.lock().blocks.range(4..).any(|(_, (_, transfers))| transfers.is_empty()));
    });
}

#[test]
fn the_chain_goes_on_after_all_validators_lose_power_at_once() {
    for_each_seed(2, |seed| {
        let mut schedule = Schedule::new();
        // The first outage comes about when the first block is applied.
        for outage in [200 + seed % 16 * 10, 2500] {
            for (time, action) in [(outage, Action::Crash as fn(_) -> _), (outage + 200, Action::Restart)] {
                schedule = public_keys(VALIDATORS).into_iter().fold(schedule, |all, key| all.at(ms(time), action(key)));
            }
        }
        let result = run(&Chain::new(seed, Disk::Simulated), seed, 25, |plan| plan.crash(Crash::Schedule(schedule)));
        assert_eq!(result.crashes, 2 * VALIDATORS as u64);
    });
}

#[test]
fn a_late_joiner_syncs_over_lossy_links() {
    for_each_seed(3, |seed| {
        let chain = Chain::new(seed, Disk::Simulated);
        let lossy = Link { latency: ms(20), jitter: ms(10), success_rate: probability!(0.9) };
        run(&chain, seed, 60, |plan| plan.link(lossy).crash(joins_at(20)));
        assert_joiner_synced(&chain);
    });
}

#[test]
fn a_late_joiner_goes_on_after_a_crash_in_its_sync() {
    for_each_seed(4, |seed| {
        let mut chain = Chain::new(seed, Disk::Simulated);
        chain.crashes_in_sync = true;
        let restart = Schedule::new().at(ms(9000), Action::Restart(public_keys(VALIDATORS).remove(JOINER)));
        run(&chain, seed, 50, |plan| plan.crash(joins_at(10)).crash(Crash::Schedule(restart)));
        assert_eq!(chain.resumed_syncs.load(Relaxed), 1);
        assert_joiner_synced(&chain);
    });
}

#[test]
fn a_seed_gives_the_same_run_although_the_stores_have_threads_and_real_files() {
    for_each_seed(5, |seed| {
        let audit = || run(&Chain::new(seed, Disk::Real), seed, 20, |plan| plan.crash(random_crashes())).state;
        assert_eq!(audit(), audit());
    });
}
