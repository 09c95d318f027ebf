//! Writes a proof against one state's digest: its groups, then its runs or eras, from newest to oldest.
//!
//! `docs/proofs.md` defines the bytes. The rules for what is opened are shared with the verifier, in `Question`. Every
//! question here must be about readable heights.

use std::collections::BTreeSet;

use colestore_proof::internal::{
    Encoder, Form, Hash, MAX_LIST_PROOF_LEN, Page, PageAttempt, Question, ZERO, fit_page, lineage_hash,
};
use colestore_runtime::Pages;

use super::State;
use super::read::pages_for;
use super::runs::show_link;
use crate::run::Run;
use crate::{Error, KeyRange, Query, Result};

impl State {
    /// A proof about one key or a list of keys.
    pub(crate) fn prove(&self, pages: &mut Pages<'_>, form: Form, question: Question<'_>) -> Result<Vec<u8>> {
        self.write_whole(pages, Encoder::new(&self.context.params, form, question, &self.lineage()))
    }

    /// A proof of every key in `page`.
    pub(crate) fn prove_whole_page(&self, pages: &mut Pages<'_>, page: Page<'_>, query: Query) -> Result<Vec<u8>> {
        let out = Encoder::for_page(&self.context.params, page, query, &self.lineage(), MAX_LIST_PROOF_LEN);
        self.write_whole(pages, out)
    }

    /// A proof of as much of `range` as `fit_page` chooses.
    pub(crate) fn prove_first_page(
        &self,
        pages: &mut Pages<'_>,
        range: &KeyRange,
        query: Query,
        max_keys: usize,
        max_bytes: usize,
    ) -> Result<Vec<u8>> {
        let attempt = |count: usize, max_len: usize| {
            let mut keys = self.first_stored_keys(pages, range, query, count + 1)?;
            let next = if keys.len() > count { keys.pop_last() } else { None };
            let page = Page { range, next: next.as_deref() };
            let mut out = Encoder::for_page(&self.context.params, page, query, &self.lineage(), max_len);
            self.prove_links(pages, &mut out)?;
            Ok::<_, Error>(PageAttempt { stored_keys: keys.len(), proof: out.finish() })
        };
        fit_page(max_keys, max_bytes, attempt)?.ok_or_else(|| too_long("heights"))
    }

    fn lineage(&self) -> Hash {
        let lineage = self.last_change().and_then(|(parent, record)| {
            Some(lineage_hash(self.context.params.hash, &parent, record.height, &record.summary?.fingerprint))
        });
        lineage.unwrap_or(ZERO)
    }

    fn write_whole(&self, pages: &mut Pages<'_>, mut out: Encoder<'_>) -> Result<Vec<u8>> {
        self.prove_links(pages, &mut out)?;
        if out.is_too_long() { Err(too_long("keys or heights")) } else { Ok(out.finish()) }
    }

    fn prove_links(&self, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        debug_assert!(self.flushed.is_none(), "a proof needs the waiting group in memory");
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

    /// The lowest `count` keys of `range` in the groups and runs that a proof of it opens.
    ///
    /// The oldest runs come first. They are the largest, so they leave only a short stretch to read in the others.
    fn first_stored_keys(
        &self,
        pages: &mut Pages<'_>,
        range: &KeyRange,
        query: Query,
        count: usize,
    ) -> Result<BTreeSet<Vec<u8>>> {
        let question = Question { keys: &[], query };
        let mut lowest = LowestKeys { range, count, keys: BTreeSet::new() };
        let mut offer_run =
            |run: &Run| pages_for(&self.context, run.is_archived(), pages, |pages| lowest.offer_run(pages, run));
        self.layout.runs.visit_opened_for_page(&question, &mut offer_run)?;
        for group in self.groups().filter(|group| group.link().is_some_and(|link| question.opens(&link))) {
            group.keys_in(Page { range, next: None }).all(|key| lowest.offer(key));
        }
        Ok(lowest.keys)
    }
}

fn too_long(fewer: &str) -> Error {
    Error::InvalidInput(format!("the proof would pass {} MiB; ask about fewer {fewer}", MAX_LIST_PROOF_LEN >> 20))
}

/// The lowest `count` keys of a range, among those that are offered.
struct LowestKeys<'a> {
    range: &'a KeyRange,
    count: usize,
    keys: BTreeSet<Vec<u8>>,
}

impl LowestKeys<'_> {
    /// Returns whether a higher key can still be among them.
    fn offer(&mut self, key: &[u8]) -> bool {
        let is_too_high = self.keys.len() == self.count && self.keys.last().is_some_and(|last| key >= &last[..]);
        if is_too_high || !self.range.contains(key) {
            return false;
        }
        self.keys.insert(key.to_vec());
        if self.keys.len() > self.count {
            self.keys.pop_last();
        }
        true
    }

    fn offer_run(&mut self, pages: &mut Pages<'_>, run: &Run) -> Result<()> {
        let mut cursor = run.seek(pages, self.range.start())?;
        while cursor.key().is_some_and(|key| self.offer(key)) {
            cursor.advance(run, pages)?;
        }
        Ok(())
    }
}
