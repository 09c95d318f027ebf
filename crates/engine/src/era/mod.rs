//! Eras: under the `compact` preset, the stretches of groups that a store's runs belong to.
//!
//! ```text
//! open era ─► closed era ─► retired, in the manifest ─► retired, in the archive
//!             bottom run    bottom run                  bottom run
//! ```
//!
//! The open era receives runs and merges them. Once an era has ended, its runs, its key directory and the bottom run
//! beneath it answer for all its heights by themselves, so a read needs one ended era and never those before it.
//!
//! `docs/digest.md` has the rule. The types here never change, and start no work: `state/runs/compact.rs` takes a store from one
//! era to the next.

mod archive;
mod ended;
mod plan;
mod record;
mod sweep;

use std::sync::Arc;

use colestore_proof::internal::{Encoder, EraHeader, Hash, RunHeader};
use colestore_runtime::{Pages, Workers};

pub(crate) use self::archive::{Archive, ArchiveSpec};
pub(crate) use self::ended::EndedEra;
pub(crate) use self::plan::EraPlan;
pub(crate) use self::sweep::{RETIRED_DIR, Sweeper};
use crate::context::StoreContext;
use crate::directory::{Directory, Sources};
use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::BinaryTree;
use crate::run::{GroupSize, Pause, Position, Run, RunKey, RunSpec};
use crate::{Height, Result};

/// An era's runs and its directory.
#[derive(Clone)]
pub(crate) struct Era {
    pub(crate) plan: EraPlan,
    /// Oldest first.
    pub(crate) runs: Vec<Arc<Run>>,
    pub(crate) directory: Arc<Directory>,
    /// The newest checkpoint of its directory, which may lack some groups.
    pub(crate) checkpoint: Option<Arc<Run>>,
    /// The tree over the runs' hashes.
    tree: BinaryTree,
}

impl Era {
    /// `directory` covers exactly the groups of `runs`.
    pub(crate) fn new(context: &StoreContext, plan: EraPlan, runs: Vec<Arc<Run>>, directory: Arc<Directory>) -> Self {
        let function = context.params.hash;
        let hash =
            |position: usize| run_header(&plan, &runs, position, context).hash(function, &runs[position].link().root);
        let tree = BinaryTree::new((0..runs.len()).map(hash).collect(), &mut BatchHasher::new(function));
        let era = Self { plan, runs, directory, checkpoint: None, tree };
        debug_assert_eq!(era.directory.groups, era.group_sizes().count() as u64);
        era
    }

    /// An era from its runs. Its directory starts from the newest of `others` that is a checkpoint of some of those runs'
    /// groups, and takes the rest from the runs. It stays on disk if the era has ended and the checkpoint lacks nothing.
    pub(crate) fn from_runs(
        context: &StoreContext,
        plan: EraPlan,
        runs: Vec<Arc<Run>>,
        others: &[Arc<Run>],
    ) -> Result<Self> {
        let sizes = || runs.iter().flat_map(|run| run.spec().sizes.iter().copied());
        let groups = sizes().count() as u64;
        if groups > plan.length {
            return Err(context.inconsistent("an era has more groups than its length"));
        }
        let fits = |at: Position| at.is_checkpoint() && at.first_group == plan.first_group && at.index <= groups;
        let checkpoint = others.iter().filter(|run| fits(run.position())).max_by_key(|run| run.position().index);
        let directory = match checkpoint {
            Some(last) if last.position().index == groups && plan.is_full(&context.params, sizes()) => {
                Directory::stored(context, plan.buckets, last)?
            }
            _ => {
                let sources = Sources { buckets: plan.buckets, checkpoint, runs: &runs };
                Directory::load(context, sources, &context.helpers.for_waiting_caller(), &|_| context.check_running())?
            }
        };
        Ok(Self { checkpoint: checkpoint.cloned(), ..Self::new(context, plan, runs, Arc::new(directory)) })
    }

    /// How many groups its checkpoint covers.
    pub(crate) fn stored_groups(&self) -> u64 {
        self.checkpoint.as_ref().map_or(0, |run| run.position().index)
    }

    /// Describes a checkpoint of its directory as that is now, unless it has that one or needs none.
    pub(crate) fn missing_checkpoint(&self) -> Option<RunSpec> {
        let newest = self.runs.last().filter(|_| self.stored_groups() < self.directory.groups)?;
        let position = Position::checkpoint(self.plan.first_group, self.directory.groups);
        Some(RunSpec::derived(RunKey { position, digest: newest.spec().key.digest }, newest.last()))
    }

    /// The sizes of the groups that have arrived, oldest first.
    pub(crate) fn group_sizes(&self) -> impl Iterator<Item = GroupSize> {
        self.runs.iter().flat_map(|run| run.spec().sizes.iter().copied())
    }

    /// One more than the last height that its runs cover.
    pub(crate) fn end(&self) -> Height {
        self.runs.last().map_or(self.plan.start, |run| run.last().saturating_add(1))
    }

    pub(crate) fn header(&self) -> EraHeader {
        let EraPlan { index, first_group, length, buckets, start } = self.plan;
        EraHeader { index, first_group, length, buckets, runs: self.runs.len() as u64, start, end: self.end() }
    }

    pub(crate) fn hash(&self, context: &StoreContext, older: &Hash) -> Hash {
        self.header().hash(context.params.hash, &self.directory.root, &self.tree.root(), older)
    }

    /// The same era with the most pruned copy of each run.
    pub(crate) fn refreshed(&self) -> Self {
        Self { runs: self.runs.iter().map(Run::newest).collect(), ..self.clone() }
    }

    /// Shows its header, and the buckets and runs that the question needs.
    pub(crate) fn prove(&self, context: &StoreContext, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        let question = out.pending.question;
        let header = self.header();
        out.era(&header);
        let mut bounds = vec![question.opens_era(&header).then_some(u64::MAX); question.keys.len()];
        if question.uses_directory(&header) {
            self.directory.prove(context, pages, &mut bounds, out)?;
        } else if !self.runs.is_empty() {
            out.hash(&self.directory.root);
        }

        let mut shown = Vec::new();
        for (position, run) in self.runs.iter().enumerate().rev() {
            let run_header = run_header(&self.plan, &self.runs, position, context);
            let keys = out.pending.keys_within(&bounds, run_header.first_group);
            let is_ruled_out = out.pending.highest_bound(&header, &bounds) < Some(run_header.first_group);
            if is_ruled_out || run_header.start > question.to() {
                continue;
            }
            out.run(position as u64, &run_header);
            run.prove(pages, &question.about(&keys), out)?;
            shown.push(position as u64);
            if out.pending.is_settled_at(run_header.start) || out.is_too_long() {
                break;
            }
        }
        shown.reverse();
        out.path(shown, header.runs, 2, |row, position| Ok(*self.tree.node(row, position)))
    }

    /// Checks the directory against one that is built anew from the runs.
    pub(crate) fn audit_directory(&self, context: &StoreContext, workers: &Workers, pause: &Pause<'_>) -> Result<()> {
        let sources = Sources { buckets: self.plan.buckets, checkpoint: None, runs: &self.runs };
        match Directory::load(context, sources, workers, pause)?.equals(&self.directory, context, pause)? {
            true => Ok(()),
            false => Err(context.inconsistent("an era's directory does not match its runs")),
        }
    }
}

fn run_header(plan: &EraPlan, runs: &[Arc<Run>], position: usize, context: &StoreContext) -> RunHeader {
    let run = &runs[position];
    let groups = run.position().groups(&context.params);
    RunHeader {
        count: run.body.meta.leaves,
        first_group: groups.start - plan.first_group,
        groups: groups.end - groups.start,
        start: position.checked_sub(1).map_or(plan.start, |before| runs[before].last().saturating_add(1)),
        end: run.last().saturating_add(1),
        details: run.details(),
    }
}
