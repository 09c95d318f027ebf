//! Checks that a run's height index has one posting for each version that it covers, and no other.
//!
//! The audit meets the versions in the order of their keys, and the index has them by bands. So each side adds up a hash
//! of its postings, and the sums are compared. That takes no memory.

use colestore_runtime::{PagedFile, Queue};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Pause;
use crate::run::Run;
use crate::run::format::height_index::{HeightIndex, LeafAddress, Span};
use crate::run::format::stream::{StreamReader, damaged};
use crate::{Height, Result};

pub(super) struct HeightAudit<'a> {
    run: &'a Run,
    file: &'a PagedFile,
    index: HeightIndex,
    /// The leaf whose versions are being added.
    pub(super) leaf: LeafAddress,
    sum: u64,
}

impl<'a> HeightAudit<'a> {
    /// Gives `None` for a run without a height index.
    pub(super) fn new(run: &'a Run, queue: &mut Queue) -> Result<Option<Self>> {
        let read = |file: &_, span: Span| StreamReader::new(file, run.index_pages).span(queue, span.offset, span.len);
        Ok(run.height_index(read)?.map(|(file, index)| Self { run, file, index, leaf: LeafAddress(0), sum: 0 }))
    }

    pub(super) fn add_version(&mut self, height: Height) {
        if self.index.bands.covers(height) {
            self.sum = self.sum.wrapping_add(self.hash(self.leaf, height));
        }
    }

    fn hash(&self, address: LeafAddress, height: Height) -> u64 {
        xxh3_64_with_seed([address.0, height].map(u64::to_le_bytes).as_flattened(), self.file.salt())
    }

    /// Call this after the last version.
    pub(super) fn finish(self, queue: &mut Queue, pause: &Pause<'_>) -> Result<()> {
        let mut reader = StreamReader::new(self.file, self.run.index_pages);
        let mut sum = 0u64;
        let mut ends_are_right = true;
        for section in 0..self.index.sections.len() {
            let mut last = LeafAddress::default();
            self.index.visit(
                self.file,
                (section, 0..self.index.bands.count()),
                |span| pause(span.len as u64).and_then(|()| reader.span(queue, span.offset, span.len)),
                |address, height| (sum, last) = (sum.wrapping_add(self.hash(address, height)), last.max(address)),
            )?;
            ends_are_right &= last == self.index.sections[section].last;
        }
        let offset = self.run.height_index.map_or(0, |span| span.offset);
        match sum == self.sum && ends_are_right {
            true => Ok(()),
            false => Err(damaged(self.file, offset, "the run's height index does not match its versions")),
        }
    }
}
