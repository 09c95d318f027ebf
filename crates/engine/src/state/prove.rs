//! Writes a proof against one state's digest: its groups, then its runs or eras, from newest to oldest.
//!
//! `docs/proofs.md` defines the bytes. The rules for what is opened are shared with the verifier, in `Question`.

use colestore_proof::internal::{Encoder, Form, MAX_LIST_PROOF_LEN, Question, ZERO, lineage_hash};
use colestore_runtime::Pages;

use super::State;
use super::runs::show_link;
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
        self.layout.runs.prove(&self.context, pages, out)
    }
}
