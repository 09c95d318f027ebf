//! The part of a proof that covers the eras, from the open one back to the one that settles the question.

use colestore_proof::internal::{Encoder, Hash, Question};
use colestore_runtime::Pages;

use super::Eras;
use crate::Result;
use crate::context::StoreContext;
use crate::hash::binary_tree::Peaks;
use crate::run::Run;
use crate::state::read::pages_for;

impl Eras {
    pub(super) fn prove(&self, context: &StoreContext, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        if self.is_empty() {
            out.end();
            return Ok(());
        }
        out.start_eras();
        self.open.prove(context, pages, out)?;
        let Some(closed) = self.closed() else { return Ok(()) };
        if out.pending.is_settled_at(self.open.plan.start) {
            out.hash(&self.past_hash(context));
            return Ok(());
        }
        closed.prove(context, pages, out)?;
        if !out.pending.question.ends_at_era(&closed.era.header()) {
            return self.prove_retired(context, pages, out);
        }
        out.path(Vec::new(), self.retired_count(), 2, |_, _| Ok(closed.earlier.root(context.params.hash)))
    }

    /// Visits the runs that `prove` opens for a key range, oldest first. It has one archived era open at a time.
    pub(crate) fn visit_runs_opened_for_page(
        &self,
        question: &Question<'_>,
        visit: &mut dyn FnMut(&Run) -> Result<()>,
    ) -> Result<()> {
        let newest = self.index_at(question.to())?;
        let oldest = match question.from() {
            Some(from) => self.index_at(from)?,
            // The open era has no bottom run yet, so a point query goes on to the closed one.
            None => newest.min(self.retired_count()),
        };
        for index in oldest..=newest {
            let ended = (index < self.open.plan.index).then(|| self.ended_era(index)).transpose()?;
            let bottom = ended.iter().flat_map(|ended| &ended.bottom).filter(|run| run.body.meta.leaves > 0);
            bottom.filter(|_| question.from().is_none()).try_for_each(|run| visit(run))?;
            let era = ended.as_ref().map_or(&self.open, |ended| &ended.era);
            let mut start = era.plan.start;
            for run in &era.runs {
                if start <= question.to() && question.from().is_none_or(|from| from <= run.last()) {
                    visit(run)?;
                }
                start = run.last().saturating_add(1);
            }
        }
        Ok(())
    }

    /// Shows the retired eras from the newest that the question reaches down to the one that settles it, and their path.
    fn prove_retired(&self, context: &StoreContext, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        let question = out.pending.question;
        let retired = self.retired_count();
        let newest = self.index_at(question.to())?.min(retired - 1);
        let mut oldest = self.ended_era(newest)?;
        loop {
            pages_for(context, oldest.is_archived(), pages, |pages| oldest.prove(context, pages, out))?;
            if question.ends_at_era(&oldest.era.header()) || out.is_too_long() {
                break;
            }
            oldest = self.ended_era(oldest.era.plan.index - 1)?;
        }
        let first_shown = oldest.era.plan.index;
        out.path((first_shown..=newest).collect(), retired, 2, |row, position| {
            if position << row < first_shown {
                return Ok(oldest.earlier.peak_in_row(row));
            }
            let (earlier, hash) = self.peaks_and_hash(retired.min((position + 1) << row) - 1)?;
            Ok(earlier.node_ending_in(context.params.hash, row, &hash))
        })
    }

    /// The peaks before an ended era, and its hash. This does not open the runs of an archived one.
    pub(crate) fn peaks_and_hash(&self, index: u64) -> Result<(Peaks, Hash)> {
        match self.unarchived(index) {
            Some(ended) => Ok((ended.earlier.clone(), ended.hash)),
            None => self.archive.record(index).map(|record| (record.earlier.clone(), record.hash)),
        }
    }
}
