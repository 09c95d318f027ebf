//! The runs that one digest covers, under either preset. Elsewhere, only the settings, the formats of files and a deep
//! rewind ask which preset it is.
//!
//! | | `classic`, in `classic.rs` | `compact`, in `compact.rs` |
//! |---|---|---|
//! | Where runs arrive and merge | One list, which never ends | The open era |
//! | Their hash | A chain with a link for each run | The open era's hash, which covers the earlier eras |
//! | What a seal does besides | Nothing | Updates the key directory, and may end the era and start a compaction |
//! | What a read goes through | Every run | Two eras and a bottom run, or one retired era and its bottom run |
//! | What a proof shows | Each run down to the answer | In each era, the runs that its key directory leaves open |

mod classic;
mod compact;
mod prove_eras;
mod status;

use std::ops::Range;
use std::sync::Arc;

use colestore_proof::internal::{Encoder, Hash, Link, Question};
use colestore_runtime::{Pages, Queue};

use self::classic::RunChain;
pub(crate) use self::compact::Eras;
use super::provider::RunProvider;
use crate::context::StoreContext;
use crate::directory::Keys;
use crate::era::{Archive, EndedEra, Era};
use crate::merge::AnyJob;
use crate::run::{GroupSize, Run, RunKey};
use crate::{EraStatus, Height, Params, Result};

#[derive(Clone)]
pub(crate) struct Runs {
    arrangement: Arrangement,
    /// What a read of a recent height goes through, oldest first.
    readable: Vec<Arc<Run>>,
    hash: Hash,
}

#[derive(Clone)]
enum Arrangement {
    Classic(RunChain),
    Compact(Box<Eras>),
}

impl Runs {
    /// `runs` are oldest first.
    pub(crate) fn classic(context: &StoreContext, runs: Vec<Arc<Run>>) -> Self {
        let chain = RunChain::new(context, runs);
        Self::new(chain.hash(), Arrangement::Classic(chain))
    }

    pub(crate) fn compact(context: &StoreContext, eras: Eras) -> Self {
        Self::new(eras.hash(context), Arrangement::Compact(Box::new(eras)))
    }

    fn new(hash: Hash, arrangement: Arrangement) -> Self {
        let mut runs = Self { arrangement, readable: Vec::new(), hash };
        let closed = runs.eras().and_then(Eras::closed).into_iter().flat_map(|closed| closed.readable_runs());
        runs.readable = closed.chain(runs.open()).cloned().collect();
        runs
    }

    /// The eras, for the few places that store, describe or take them apart. `None` under `classic`.
    pub(crate) fn eras(&self) -> Option<&Eras> {
        if let Arrangement::Compact(eras) = &self.arrangement { Some(eras) } else { None }
    }

    /// The hash that the groups are linked onto.
    pub(crate) fn hash(&self) -> &Hash {
        &self.hash
    }

    /// The runs that new ones arrive after and merge with, oldest first.
    pub(crate) fn open(&self) -> &[Arc<Run>] {
        match &self.arrangement {
            Arrangement::Classic(chain) => &chain.runs,
            Arrangement::Compact(eras) => &eras.open.runs,
        }
    }

    /// The number of groups before those of `open`.
    pub(crate) fn first_group(&self) -> u64 {
        self.eras().map_or(0, |eras| eras.open.plan.first_group)
    }

    /// The seal at which `open` would probably stop merging, if these were its runs. `None` if that never happens.
    pub(super) fn expected_end(&self, open: &[Arc<Run>], params: &Params) -> Option<u64> {
        let sizes = open.iter().flat_map(|run| run.spec().sizes.iter().copied());
        self.eras().map(|eras| self.first_group() + eras.open.plan.expected_groups(params, sizes) + 1)
    }

    /// The runs after a seal, at which `open` became the open ones. Waits for the jobs that are due.
    pub(super) fn after_seal(&self, open: Vec<Arc<Run>>, provider: RunProvider<'_>) -> Result<Self> {
        Ok(match self.eras() {
            None => Self::classic(provider.context, open),
            Some(eras) => Self::compact(provider.context, eras.refreshed().advanced(open, provider)?),
        })
    }

    /// What a run's description says of the size of one of its groups.
    pub(super) fn stored_size(&self, size: GroupSize) -> Option<GroupSize> {
        self.eras().map(|_| size)
    }

    /// Gets ready for the waiting group, which will arrive as the run named `flush`.
    pub(super) fn expect_group(&mut self, flush: RunKey, keys: Keys, provider: RunProvider<'_>) {
        if let Arrangement::Compact(eras) = &mut self.arrangement {
            eras.expect_group(flush, keys, provider);
        }
    }

    /// The same with the most pruned copy of each run.
    pub(super) fn refreshed(&self) -> Self {
        let arrangement = match &self.arrangement {
            Arrangement::Classic(chain) => Arrangement::Classic(chain.refreshed()),
            Arrangement::Compact(eras) => Arrangement::Compact(Box::new(eras.refreshed())),
        };
        Self::new(self.hash, arrangement)
    }

    /// The retired eras that have left the manifest.
    pub(crate) fn archive(&self) -> Option<&Arc<Archive>> {
        self.eras().map(|eras| &eras.archive)
    }

    /// Takes a newer archive, and lets go of the retired eras which that has taken over.
    pub(super) fn set_archive(&mut self, archive: &Arc<Archive>) {
        if let Arrangement::Compact(eras) = &mut self.arrangement {
            eras.set_archive(archive);
        }
    }

    /// See `Layout::next_archive`. `above_pruned` gives the lowest height that a deep rewind into an era can reach.
    pub(super) fn next_archive(
        &self,
        context: &StoreContext,
        floor: Height,
        last_seal: Option<Height>,
        above_pruned: impl FnOnce(&[Arc<Run>]) -> Height,
        queue: &mut Queue,
    ) -> Result<Option<Arc<Archive>>> {
        let Some(eras) = self.eras() else { return Ok(None) };
        let oldest_retired = eras.ended.first().filter(|_| eras.ended.len() > 1);
        let oldest_end = eras.archive.oldest_end().or(oldest_retired.map(|oldest| oldest.era.end()));
        if oldest_end.is_some_and(|end| end <= floor) {
            return eras.archive_above(context, floor, last_seal).map(Some);
        }
        oldest_retired.map(|oldest| eras.archive.with_era(oldest, above_pruned(&oldest.era.runs), queue)).transpose()
    }

    /// What a read of a recent height goes through, oldest first.
    #[inline]
    pub(crate) fn readable(&self) -> &[Arc<Run>] {
        &self.readable
    }

    /// The first group and the first height of which `readable` has every write.
    #[inline]
    pub(super) fn first_readable(&self) -> (u64, Height) {
        let closed = self.eras().and_then(Eras::closed);
        closed.map_or((0, 0), |closed| (closed.era.plan.first_group, closed.era.plan.start))
    }

    /// How many of the newest runs of `readable` hold the group with this number, or a later one.
    #[inline]
    pub(super) fn count_with_groups_from(&self, group: u64, params: &Params) -> usize {
        let is_new = |run: &&Arc<Run>| run.position().holds_blocks() && run.position().groups(params).end > group;
        self.readable.iter().rev().take_while(is_new).count()
    }

    /// The retired era that a readable height is read from. `None` if the height is recent.
    #[inline]
    pub(super) fn retired_at(&self, height: Height) -> Result<Option<Arc<EndedEra>>> {
        self.eras().map_or(Ok(None), |eras| eras.retired_at(height))
    }

    /// How many eras hold the blocks from one readable height to another. Under `classic` there is only one.
    pub(crate) fn eras_between(&self, from: Height, to: Height) -> Result<u64> {
        self.eras().map_or(Ok(1), |eras| Ok(eras.index_at(to)? - eras.index_at(from)? + 1))
    }

    pub(crate) fn open_era(&self) -> Option<&Era> {
        self.eras().map(|eras| &eras.open)
    }

    /// The open and the closed era, whose runs are in `readable`.
    #[inline]
    pub(super) fn readable_eras(&self) -> [Option<&Era>; 2] {
        [self.open_era(), self.eras().and_then(Eras::closed).map(|closed| &closed.era)]
    }

    /// The indexes of the eras that have ended and are not deleted.
    pub(crate) fn ended_indexes(&self) -> Range<u64> {
        self.eras().map_or(0..0, |eras| eras.archive.spec.start..eras.open.plan.index)
    }

    /// One of those eras, if the era after it covers it. The digest covers the closed era, and so all earlier ones.
    pub(crate) fn checked_era(&self, context: &StoreContext, index: u64) -> Result<Option<Arc<EndedEra>>> {
        let Some(eras) = self.eras().filter(|_| self.ended_indexes().contains(&index)) else { return Ok(None) };
        let ended = eras.ended_era(index)?;
        if index + 1 == eras.open.plan.index || eras.peaks_and_hash(index + 1)?.0 == ended.peaks_after(context) {
            return Ok(Some(ended));
        }
        Err(context.inconsistent("a retired era is not the one that the digest covers"))
    }

    /// The lowest height that the manifest's own runs cover. Lower ones are archived or deleted.
    pub(super) fn first_unarchived(&self) -> Height {
        self.eras().and_then(|eras| eras.ended.first()).map_or(0, |oldest| oldest.era.plan.start)
    }

    /// Every run that the manifest must name. Each era's are together, from the oldest era on: its bottom run, its own
    /// runs from oldest to newest, and its directory's checkpoint.
    pub(crate) fn stored(&self) -> impl Iterator<Item = &Arc<Run>> {
        let ended = self.eras().into_iter().flat_map(|eras| &eras.ended).flat_map(|ended| ended.stored_runs());
        ended.chain(self.open()).chain(self.eras().and_then(|eras| eras.open.checkpoint.as_ref()))
    }

    /// Those of `stored` that hold blocks, oldest first.
    pub(crate) fn with_blocks(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.stored().filter(|run| run.position().holds_blocks())
    }

    /// The jobs that it needs besides flushes and merges.
    pub(super) fn jobs(&self) -> impl Iterator<Item = &dyn AnyJob> + Clone {
        self.eras().into_iter().flat_map(Eras::jobs)
    }

    /// `window` has the runs of each layout in the reorg window.
    pub(crate) fn era_status<'a>(&self, window: impl Iterator<Item = &'a Self>, params: &Params) -> Option<EraStatus> {
        self.eras().map(|eras| EraStatus::of(eras, window.filter_map(Self::eras), params))
    }

    /// Visits the runs that a proof of a key range opens, oldest first.
    pub(super) fn visit_opened_for_page(
        &self,
        question: &Question<'_>,
        visit: &mut dyn FnMut(&Run) -> Result<()>,
    ) -> Result<()> {
        match self.eras() {
            Some(eras) => eras.visit_runs_opened_for_page(question, visit),
            None => self.open().iter().filter(|run| question.opens(&run.link())).try_for_each(|run| visit(run)),
        }
    }

    /// Writes the part of a proof that follows the groups.
    pub(super) fn prove(&self, context: &StoreContext, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        match &self.arrangement {
            Arrangement::Classic(chain) => chain.prove(pages, out),
            Arrangement::Compact(eras) => eras.prove(context, pages, out),
        }
    }
}

/// Writes a link, and has `open` write its contents if the question needs them. Returns whether the proof ends here.
pub(super) fn show_link(
    link: &Link,
    out: &mut Encoder<'_>,
    open: impl FnOnce(&Question<'_>, &mut Encoder<'_>) -> Result<()>,
) -> Result<bool> {
    let question = out.pending.question;
    out.link(link);
    if question.opens(link) {
        open(&question.about(&out.pending.keys()), out)?;
    }
    Ok(out.pending.is_settled_at(link.first) || out.is_too_long())
}
