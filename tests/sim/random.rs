//! The simulator: random calls, random faults, and a comparison with the model after each recovery.

use colestore::{Error, Retention, Snapshot};
use colestore_runtime::Fault;

use crate::action::{Action, twin};
use crate::common::chain::pick;
use crate::common::model::Model;
use crate::common::presets::is_compact;
use crate::common::seeds::{for_each_seed, seeds};
use crate::compare;
use crate::world::World;

/// Each seed runs until the power has failed, or the process been killed, this often.
const CRASHES_PER_SEED: u64 = 100;
const QUICK_SEEDS: u64 = 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Tally {
    power_losses: u64,
    kills: u64,
    during_recovery: u64,
    failed_calls: u64,
    commits: u64,
    rewinds: u64,
    prunes: u64,
}

struct Simulation<'a> {
    world: World,
    tally: &'a mut Tally,
    prunes: bool,
    /// A snapshot from some calls ago, and the model of that time.
    held: Option<(Snapshot, Model)>,
}

fn simulate(seed: u64, tally: &mut Tally) -> World {
    let mut world = World::new(seed);
    world.sim.set_short_io(world.generator.rng.u8(..3) == 0);
    let goal = tally.power_losses + tally.kills + CRASHES_PER_SEED;
    let mut simulation = Simulation { prunes: world.generator.rng.bool(), world, tally, held: None };
    while simulation.tally.power_losses + simulation.tally.kills < goal {
        simulation.live_once();
    }
    let mut world = simulation.world;
    world.open();
    world.compare_everything();
    world.check_files();
    world
}

impl Simulation<'_> {
    fn rng(&mut self) -> &mut fastrand::Rng {
        &mut self.world.generator.rng
    }

    /// Schedules a fault within the next `steps`, and says which.
    fn arm(&mut self, steps: u64) -> Fault {
        use Fault::{Io, Kill, NoSpace, PowerLoss};
        let fault = pick(self.rng(), &[PowerLoss, PowerLoss, PowerLoss, PowerLoss, PowerLoss, Kill, Kill, Io, NoSpace]);
        let steps = self.rng().u64(..steps);
        self.world.sim.schedule(steps, fault);
        if self.rng().u8(..12) == 0 {
            let reads = self.rng().u64(..40);
            self.world.sim.schedule_read_error(reads);
        }
        fault
    }

    /// One process, from its start to its end.
    fn live_once(&mut self) {
        if self.rng().u8(..3) == 0 {
            let fault = self.arm(8);
            if !self.world.try_open() {
                self.tally.during_recovery += u64::from(self.world.sim.is_down());
                return self.end(fault);
            }
            self.world.sim.cancel_faults();
        } else {
            self.world.open();
        }
        self.world.compare_some(3);
        let horizon = pick(self.rng(), &[4, 16, 16, 40, 120]);
        let fault = self.arm(horizon);
        // After a fault that it survives, the store is used a little longer, and the disk may get its space back.
        let mut calls_left = self.rng().u32(1..6);
        while calls_left > 0 && !self.world.sim.is_down() {
            self.call(fault);
            if self.world.is_faulty() {
                calls_left -= 1;
                if self.rng().bool() {
                    self.world.sim.set_capacity(None);
                }
            }
        }
        self.end(fault);
    }

    fn end(&mut self, fault: Fault) {
        self.held = None;
        let struck = self.world.sim.is_down();
        if !struck && self.rng().bool() {
            self.world.close();
            self.world.crash();
        } else if if struck { fault == Fault::Kill } else { self.rng().bool() } {
            self.tally.kills += 1;
            self.world.crash();
        } else {
            self.tally.power_losses += 1;
            self.world.lose_power();
        }
        self.world.sim.set_capacity(None);
    }

    /// `fault` is the one that is scheduled.
    fn call(&mut self, fault: Fault) {
        let keep = pick(self.rng(), &[1, 2, 5, 12, 30]);
        let action = match self.rng().u8(..100) {
            0..42 => self.world.next_commit(),
            42..46 => {
                let count = self.rng().u64(2..7);
                Action::CommitMany(self.world.generator.blocks(self.world.next_height(), count))
            }
            46..68 => Action::Background(self.rng().u32(1..8)),
            68..70 => Action::WaitForMerges,
            70..80 => return self.reorganise(),
            80..85 => return self.propose(),
            85..88 if self.prunes => {
                // A prune takes so many steps that few would ever end, and few faults would meet its later steps.
                if !self.world.is_faulty() && self.rng().bool() {
                    let steps = self.rng().u64(..300);
                    self.world.sim.schedule(steps, fault);
                }
                Action::Prune(keep)
            }
            88 if self.prunes => Action::SetRetention(pick(self.rng(), &[Retention::Archive, Retention::Blocks(keep)])),
            _ => return self.read(),
        };
        self.act(&action);
    }

    fn act(&mut self, action: &Action) {
        let counter = match (self.world.act(action), action) {
            (Err(_), _) => &mut self.tally.failed_calls,
            (_, Action::Commit(_) | Action::CommitMany(_)) => &mut self.tally.commits,
            (_, Action::Rewind(_) | Action::SwitchFork(..)) => &mut self.tally.rewinds,
            (_, Action::Prune(_)) => &mut self.tally.prunes,
            _ => return,
        };
        *counter += 1;
    }

    fn read(&mut self) {
        self.world.check_status();
        self.world.compare_some(2);
        self.world.read(compare::older_proof);
        match self.held.take() {
            Some((snapshot, model)) => {
                self.world.read(|_, _, generator| compare::sample(&snapshot, &model, generator, 3))
            }
            None => self.held = Some((self.world.store().snapshot(), self.world.model().clone())),
        }
    }

    fn reorganise(&mut self) {
        let status = self.world.store().status();
        let (Some(lowest), Some(tip)) = (status.lowest_rewind, status.height) else { return };
        let depth = pick(self.rng(), &[1, 1, 2, 2, 3, 5, 9, 12, 25]);
        let target = match self.rng().u8(..40) {
            0 => lowest,
            1 if lowest > 0 && !self.world.is_faulty() => {
                let refused = self.world.store().rewind(lowest - 1);
                let names_lowest =
                    matches!(refused, Err(Error::RewindTooDeep { lowest: named, .. }) if named == lowest);
                assert!(names_lowest || self.world.is_faulty(), "rewind below {lowest}: {refused:?}");
                return self.world.compare_some(1);
            }
            _ => tip.saturating_sub(self.rng().u64(1..=depth)).max(lowest),
        };
        let action = match self.rng().u64(..10) {
            0..3 => Action::Rewind(target),
            3 => {
                let twins = (target..tip).map(|height| twin(self.world.model().block(height + 1)));
                Action::SwitchFork(target, twins.take(6).collect())
            }
            count => Action::SwitchFork(target, self.world.generator.blocks(target + 1, count - 3)),
        };
        self.act(&action);
    }

    /// Stacks two proposals beside a sibling, reads the upper one, commits both, and sees the sibling refused.
    fn propose(&mut self) {
        let height = self.world.next_height();
        let mut blocks = [height, height + 1, height].map(|height| self.world.generator.block(height));
        if self.rng().bool() {
            blocks[2] = twin(&blocks[0]);
        }
        let store = self.world.store();
        let proposals = store.propose(&blocks[2]).and_then(|sibling| {
            let first = store.propose(&blocks[0])?;
            let second = first.propose(&blocks[1])?;
            Ok((first, second, sibling))
        });
        let (first, second, sibling) = match proposals {
            Ok(proposals) => proposals,
            Err(error) => return assert!(self.world.is_faulty(), "a proposal failed without a fault: {error}"),
        };
        let mut model = self.world.model().clone();
        model.commit(&blocks[0]);
        model.commit(&blocks[1]);
        self.world.read(|_, _, generator| compare::sample(&second, &model, generator, 2));
        for (proposal, block) in [first, second].into_iter().zip(blocks).take(self.rng().usize(..=2)) {
            let commit = |store: &colestore::Store| store.commit_proposal(proposal).map(Some);
            if self.world.act_through(&Action::Commit(block), commit).is_err() {
                return self.tally.failed_calls += 1;
            }
            self.tally.commits += 1;
        }
        if self.world.next_height() > height && !self.world.is_faulty() {
            assert!(matches!(self.world.store().commit_proposal(sibling), Err(Error::StaleProposal { .. })));
        }
    }
}

/// The seeds that every run of the tests covers.
pub fn simulate_the_quick_seeds() {
    (1..=QUICK_SEEDS).for_each(|seed| drop(simulate(seed, &mut Tally::default())));
}

#[test]
fn no_crash_loses_a_block_or_gives_a_wrong_answer() {
    let (mut classic, mut compact) = (Tally::default(), Tally::default());
    for_each_seed(QUICK_SEEDS, |seed| {
        simulate(seed, if is_compact(seed) { &mut compact } else { &mut classic });
        if seed.is_multiple_of(500) {
            println!("{seed} seeds have passed");
        }
    });
    for (preset, tally) in [("classic", classic), ("compact", compact)] {
        println!("{} crashes under {preset}: {tally:?}", tally.power_losses + tally.kills);
        if seeds(QUICK_SEEDS).count() as u64 >= QUICK_SEEDS {
            let rarer = [tally.kills, tally.during_recovery, tally.rewinds, tally.prunes];
            assert!(tally.power_losses >= 1_000 && rarer.iter().all(|&count| count >= 10), "{tally:?}");
        }
    }
}

#[test]
fn a_seed_repeats_exactly() {
    let run = |seed| {
        let mut tally = Tally::default();
        let world = simulate(seed, &mut tally);
        (tally, world.sim.steps(), world.sim.files(), world.model().digest())
    };
    for_each_seed(2, |seed| assert_eq!(run(seed), run(seed)));
}
