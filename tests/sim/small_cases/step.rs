//! The steps that sequences are made of, and what the store must show after each.

use std::fmt;
use std::hash::{Hash, Hasher};

use colestore::{Block, Height, Retention, Status};

use super::{Background, Case};
use crate::common::chain::HOT_KEY;
use crate::common::model::Model;

/// The keys `a`, `b` and `c`, and one that is never written.
pub const KEYS: [&[u8]; 4] = [HOT_KEY, b"hot-b", b"hot-c", b"hot-a"];
/// A prune keeps two blocks, so that one can still be rewound.
pub const KEPT_BLOCKS: u64 = 2;

/// What a block writes. One write fills half a group, and two seal it.
#[derive(Clone, Copy, Debug)]
pub enum Writes {
    Nothing,
    DeleteA,
    PutADeleteB,
    PutBPutC,
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Commit(Writes),
    /// On the newest proposal, even a stale one, or on the newest block if there is no proposal.
    Propose(Writes),
    CommitOldestProposal,
    DropProposals,
    /// Each height that the store says it can reach is a step.
    Rewind(Height),
    /// Sets a retention, and rewrites the runs.
    Prune,
    /// Raises the floor to the newest block, and leaves the runs to later merges.
    RaiseFloor,
    FinishBackgroundWork,
    Restart,
    Kill,
    /// Exports a snapshot, and goes on in a store that is restored from it.
    Restore,
}

impl Step {
    pub fn ends_the_process(self) -> bool {
        matches!(self, Step::Restart | Step::Kill | Step::Restore)
    }
}

/// All that the model knows after some steps.
#[derive(Clone)]
pub struct Promised {
    pub chain: Model,
    pub retention: Retention,
    /// No step has allowed this height to be pruned.
    pub must_keep: Height,
    /// Reads below this must be refused. It is lower than `must_keep` only after a rewind and a kill: a block raises the
    /// floor in memory, and a restart works it out again from the newest block.
    pub least_floor: Height,
    /// The floor when a step last had to store it.
    stored_floor: Height,
    pub highest_ever: Height,
    /// The chain after each live proposal, oldest first.
    pub proposals: Vec<Model>,
    pub proposals_are_stale: bool,
    /// It is each new block's metadata. So a fork can repeat the digests of an abandoned one, and still be told from it.
    rewinds: u8,
}

impl Promised {
    pub fn new(case: &Case) -> Promised {
        Promised {
            chain: Model::new(case.params),
            retention: Retention::Archive,
            must_keep: 1,
            least_floor: 1,
            stored_floor: 1,
            highest_ever: 0,
            proposals: Vec::new(),
            proposals_are_stale: false,
            rewinds: 0,
        }
    }

    /// Every step that can come next.
    pub fn next_steps(&self, case: &Case, status: &Status) -> Vec<Step> {
        use Writes::{DeleteA, Nothing, PutADeleteB, PutBPutC};
        let mut steps = [Nothing, DeleteA, PutADeleteB, PutBPutC].map(Step::Commit).to_vec();
        steps.extend([DeleteA, PutADeleteB].map(Step::Propose));
        steps.extend([Step::Prune, Step::Restart, Step::Kill]);
        steps.extend((case.background == Background::OnDemand).then_some(Step::FinishBackgroundWork));
        if !self.proposals.is_empty() {
            steps.push(Step::DropProposals);
            steps.extend((!self.proposals_are_stale).then_some(Step::CommitOldestProposal));
        }
        if let (Some(lowest), Some(tip)) = (status.lowest_rewind, status.height) {
            steps.extend((lowest..tip).map(Step::Rewind));
            steps.extend((status.lowest_read < Some(tip)).then_some(Step::RaiseFloor));
            steps.push(Step::Restore);
        }
        steps
    }

    pub fn after(&self, step: Step) -> Promised {
        let mut next = self.clone();
        match step {
            Step::Commit(writes) => {
                next.chain = self.extended(&self.chain, writes);
                next.proposals_are_stale = true;
            }
            Step::Propose(writes) => {
                next.proposals.push(self.extended(self.proposals.last().unwrap_or(&self.chain), writes));
            }
            Step::CommitOldestProposal => next.chain = next.proposals.remove(0),
            Step::Rewind(height) => {
                next.chain.rewind(height);
                next.rewinds += 1;
                next.proposals_are_stale = true;
            }
            Step::Prune => next.retention = Retention::Blocks(KEPT_BLOCKS),
            Step::RaiseFloor => (next.must_keep, next.least_floor) = (self.must_keep.max(self.tip()), self.tip()),
            Step::Kill => (next.proposals, next.least_floor) = (Vec::new(), self.stored_floor),
            Step::FinishBackgroundWork => {}
            Step::DropProposals | Step::Restart | Step::Restore => next.proposals.clear(),
        }
        next.proposals_are_stale &= !next.proposals.is_empty();
        next.highest_ever = next.highest_ever.max(next.tip());
        if next.retention != Retention::Archive {
            let floor = (next.tip() + 1).saturating_sub(KEPT_BLOCKS);
            (next.must_keep, next.least_floor) = (next.must_keep.max(floor), next.least_floor.max(floor));
        }
        if matches!(step, Step::Prune | Step::RaiseFloor | Step::Restart | Step::Restore) {
            next.stored_floor = next.least_floor;
        }
        next
    }

    /// The chain starts at 1, so this is 0 before the first block.
    pub fn tip(&self) -> Height {
        self.chain.height().unwrap_or(0)
    }

    fn extended(&self, parent: &Model, writes: Writes) -> Model {
        let [a, b, c, _] = KEYS;
        let mut block = Block::new(parent.height().unwrap_or(0) + 1);
        let value = [block.height() as u8];
        match writes {
            Writes::Nothing => &mut block,
            Writes::DeleteA => block.delete(a),
            Writes::PutADeleteB => block.put(a, value).delete(b),
            Writes::PutBPutC => block.put(b, value).put(c, value),
        }
        .set_metadata([self.rewinds]);
        let mut chain = parent.clone();
        chain.commit(&block);
        chain
    }
}

impl Hash for Promised {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Promised {
            chain,
            retention,
            must_keep,
            highest_ever,
            proposals,
            proposals_are_stale,
            rewinds,
            least_floor,
            stored_floor,
        } = self;
        (least_floor, stored_floor).hash(hasher);
        for chain in proposals.iter().chain([chain]) {
            (chain.digest().0, chain.blocks().map(Block::metadata).collect::<Vec<_>>()).hash(hasher);
        }
        (*retention == Retention::Archive, must_keep, highest_ever, proposals_are_stale, rewinds).hash(hasher);
    }
}

/// Names a sequence if it fails.
pub struct ReportOnPanic<'a>(pub &'a dyn fmt::Debug);

impl Drop for ReportOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the failing sequence is {:?}", self.0);
        }
    }
}
