//! Writes a proof against one state's digest: its groups, then its runs or eras, from newest to oldest.
//!
//! `docs/proofs.md` defines the bytes. The rules for what is opened are shared with the verifier, in `Question`.

use colestore_proof::internal::{Encoder, Form, Hash, Link, MAX_LIST_PROOF_LEN, Question, ZERO, lineage_hash};
use colestore_runtime::Pages;

use super::read::pages_for;
use super::{Eras, State};
use crate::hash::binary_tree::Peaks;
use crate::{Error, Result};

impl State {
    /// A proof for a question about readable heights.
    pub(crate) fn prove(&self, pages: &mut Pages<'_>, form: Form, question: Question<'_>) -> Result<Vec<u8>> {
        debug_assert!(self.flushed.is_none(), "a proof needs the waiting group in memory");
        let params = &self.context.params;
        let lineage = self.last_change().and_then(|(parent, record)| {
            Some(lineage_hash(params.hash, &parent, record.height, &record.summary?.fingerprint))
        });
        let mut out = Encoder::new(params, form, question, &lineage.unwrap_or(ZERO));
        self.prove_links(pages, &mut out)?;
        if out.is_too_long() {
            let limit = MAX_LIST_PROOF_LEN >> 20;
            return Err(Error::InvalidInput(format!(
                "the proof would pass {limit} MiB; ask about fewer keys or heights"
            )));
        }
        Ok(out.finish())
    }

    fn prove_links(&self, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        for (group, older) in self.groups().zip([&self.sealed_chain, self.layout.chain()]) {
            let Some(link) = group.link() else { continue };
            let open = |question: &Question<'_>, out: &mut Encoder<'_>| {
                group.prove(question, out);
                Ok(())
            };
            if show_link(&link, out, open)? {
                out.hash(older);
                return Ok(());
            }
        }
        if let Some(eras) = self.layout.eras.as_ref().filter(|eras| !eras.is_empty()) {
            out.start_eras();
            return self.prove_eras(eras, pages, out);
        }
        for (run, older) in self.layout.runs.iter().zip(&self.layout.chains).rev() {
            if show_link(&run.link(), out, |question, out| run.prove(pages, question, out))? {
                out.hash(older);
                return Ok(());
            }
        }
        out.end();
        Ok(())
    }

    fn prove_eras(&self, eras: &Eras, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        let context = &*self.context;
        eras.open.prove(context, pages, out)?;
        let Some(closed) = eras.closed() else { return Ok(()) };
        if out.pending.is_settled_at(eras.open.plan.start) {
            out.hash(&eras.past_hash(context));
            return Ok(());
        }
        closed.prove(context, pages, out)?;
        if !out.pending.question.ends_at_era(&closed.era.header()) {
            return self.prove_retired(eras, pages, out);
        }
        out.path(Vec::new(), eras.retired_count(), 2, |_, _| Ok(closed.earlier.root(context.params.hash)))
    }

    /// Shows the retired eras from the newest that the question reaches down to the one that settles it, and their path.
    fn prove_retired(&self, eras: &Eras, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        let context = &*self.context;
        let question = out.pending.question;
        let retired = eras.retired_count();
        let newest = eras.index_at(question.to())?.min(retired - 1);
        let mut oldest = eras.ended_era(newest)?;
        loop {
            pages_for(context, oldest.is_archived(), pages, |pages| oldest.prove(context, pages, out))?;
            if question.ends_at_era(&oldest.era.header()) || out.is_too_long() {
                break;
            }
            oldest = eras.ended_era(oldest.era.plan.index - 1)?;
        }
        let first_shown = oldest.era.plan.index;
        out.path((first_shown..=newest).collect(), retired, 2, |row, position| {
            if position << row < first_shown {
                return Ok(oldest.earlier.peak_in_row(row));
            }
            let (earlier, hash) = peaks_and_hash(eras, retired.min((position + 1) << row) - 1)?;
            Ok(earlier.node_ending_in(context.params.hash, row, &hash))
        })
    }
}

/// The peaks before a retired era, and its hash. This does not open the runs of an archived one.
fn peaks_and_hash(eras: &Eras, index: u64) -> Result<(Peaks, Hash)> {
    match eras.unarchived(index) {
        Some(ended) => Ok((ended.earlier.clone(), ended.hash)),
        None => eras.archive.record(index).map(|record| (record.earlier.clone(), record.hash)),
    }
}

/// Writes a link, and has `open` write its contents if the question needs them. Returns whether the proof ends here.
fn show_link(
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
