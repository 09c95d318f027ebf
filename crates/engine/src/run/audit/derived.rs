//! Checks what a run derives from its leaves: the indexes, the filters, the hash file and the root.

use colestore_proof::internal::{Domain, Hash, ZERO};
use colestore_runtime::{PAYLOAD, Queue};

use crate::Result;
use crate::block::key::HashedKey;
use crate::hash::batch::BatchHasher;
use crate::run::Run;
use crate::run::format::merkle::MerkleBuilder;
use crate::run::format::parts::Part;
use crate::run::format::state::{Leaf, Page, PageCursor};
use crate::run::format::stream::{StreamReader, damaged};

pub(super) struct DerivedAudit<'a> {
    run: &'a Run,
    merkle: MerkleBuilder,
    hash_file: StreamReader,
    /// For each stored row, how many of its pages have been compared.
    compared: Vec<usize>,
}

/// Checks the leaves of one part. Several threads can share it.
pub(super) struct PartAudit<'a> {
    run: &'a Run,
    part: &'a Part,
    /// The part as the index file has it, unless that has version 1. A check must not leave every part in memory.
    stored: Option<Part>,
}

impl<'a> DerivedAudit<'a> {
    pub(super) fn new(run: &'a Run) -> Self {
        let merkle = MerkleBuilder::new(&run.files_guard.context.params);
        Self { run, merkle, hash_file: StreamReader::new(&run.hash, run.hash_pages), compared: Vec::new() }
    }

    pub(super) fn read_part(&self, number: usize, queue: &mut Queue) -> Result<PartAudit<'a>> {
        let (run, part) = (self.run, &self.run.parts.list[number]);
        let Some(file) = &run.parts.file else { return Ok(PartAudit { run, part, stored: None }) };
        let (stored, mut reader) = (part.unloaded(), StreamReader::new(file, run.index_pages));
        stored.load_index(file, |offset, len| reader.span(queue, offset, len))?;
        stored.load_filter(file, |offset, len| reader.span(queue, offset, len))?;
        Ok(PartAudit { run, part, stored: Some(stored) })
    }

    pub(super) fn add_leaves(&mut self, hashes: &[Hash], queue: &mut Queue) -> Result<()> {
        self.merkle.extend(hashes);
        self.compare_pages(queue)
    }

    /// Compares the pages that the Merkle tree has ready with those that the run lists for the same places.
    fn compare_pages(&mut self, queue: &mut Queue) -> Result<()> {
        let ready = std::mem::take(&mut self.merkle.pages);
        let first_ready = self.merkle.page_count() + 1 - (ready.len() / PAYLOAD) as u64;
        self.compared.resize(self.merkle.stored.len(), 0);
        for (row, compared) in self.compared.iter_mut().enumerate() {
            for made in &self.merkle.stored[row].pages[*compared..] {
                let listed = self.run.rows.get(row).and_then(|row| row.pages.get(*compared)).copied().unwrap_or(0);
                if self.hash_file.page(queue, listed)? != ready[(made - first_ready) as usize * PAYLOAD..][..PAYLOAD] {
                    return Err(damaged(&self.run.hash, listed * PAYLOAD as u64, "the hashes do not match the keys"));
                }
                *compared += 1;
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self, queue: &mut Queue) -> Result<()> {
        let root = self.merkle.finish();
        self.compare_pages(queue)?;
        let [made, listed] =
            [&self.merkle.stored, &self.run.rows].map(|rows| rows.iter().map(|row| (row.pages.len(), &row.rest)));
        match root.unwrap_or(ZERO) == self.run.root && made.eq(listed) {
            true => Ok(()),
            false => Err(damaged(&self.run.body.state, 0, "the keys do not hash to the run's root")),
        }
    }
}

impl PartAudit<'_> {
    /// Hashes the leaves of some numbered pages, and checks that the index and the filter find each.
    pub(super) fn hash_leaves(&self, pages: &[(u64, Page)]) -> Result<Vec<Hash>> {
        let context = &self.run.files_guard.context;
        let mut hasher = BatchHasher::new(context.params.hash);
        for (number, page) in pages {
            let malformed = || self.run.malformed(*number);
            let mut cursor = PageCursor::new(page.clone(), 0).ok_or_else(malformed)?;
            loop {
                let leaf = Leaf::decode(cursor.body(), 0).ok_or_else(malformed)?;
                hasher.push(Domain::Leaf, |out| leaf.message(context.params.hash, &cursor.key, out));
                if !self.finds(HashedKey::new(&cursor.key, context.seed), *number) {
                    let offset = number * PAYLOAD as u64;
                    return Err(damaged(
                        &self.run.body.state,
                        offset,
                        "the run's index or filter misses a key of this page",
                    ));
                }
                if cursor.is_last() {
                    break;
                }
                cursor.advance().ok_or_else(malformed)?;
            }
        }
        Ok(hasher.finish().to_vec())
    }

    fn finds(&self, key: HashedKey<'_>, page: u64) -> bool {
        let loaded = self.stored.as_ref().unwrap_or(self.part);
        let is_right = |(located, is_unsure)| located == page || is_unsure && located == page + 1;
        std::ptr::eq(self.run.parts.of(key.key), self.part)
            && loaded.locate_if_loaded(key.key).is_some_and(is_right)
            && loaded.filter().is_some_and(|filter| filter.may_hold(key.hash))
    }
}
