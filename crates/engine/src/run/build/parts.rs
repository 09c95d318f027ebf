//! Collects the parts of a run that is being written. It makes the index file once there is something to put in it.

use colestore_runtime::{FileKind, Queue};

use crate::Result;
use crate::context::PARTS_VERSION;
use crate::run::files::RunFilesGuard;
use crate::run::format::filter::FilterBuilder;
use crate::run::format::parts::Part;
use crate::run::format::state::StateWriter;
use crate::run::format::stream::StreamWriter;

/// A part also ends once the run's files have grown by this many pages, as they do soon with large values.
const MOST_PAGES: u64 = 32 << 10;

/// What stays in memory of a part that is stored. The rest is read when it is needed.
pub(super) enum Kept {
    Nothing,
    Index,
    IndexAndFilter,
}

pub(super) struct PartWriter {
    pub(super) ended: Vec<Part>,
    pub(super) file: Option<StreamWriter>,
    /// The filter of the current part.
    pub(super) filter: FilterBuilder,
    /// The leaves, and the pages of the state and version files, before the current part.
    first_leaf: u64,
    pages_before: u64,
    part_keys: u64,
    /// The run has at most this many keys.
    max_keys: u64,
}

impl PartWriter {
    pub(super) fn new(part_keys: u64, max_keys: u64) -> Self {
        let filter = FilterBuilder::new(max_keys.min(part_keys));
        Self { ended: Vec::new(), file: None, filter, first_leaf: 0, pages_before: 0, part_keys, max_keys }
    }

    /// Starts the next part, after this many leaves and pages.
    pub(super) fn start(&mut self, leaves: u64, pages: u64) {
        self.filter = FilterBuilder::new(self.max_keys.saturating_sub(leaves).min(self.part_keys));
        (self.first_leaf, self.pages_before) = (leaves, pages);
    }

    /// How many more keys the current part takes, when the run has this many.
    #[inline]
    pub(super) fn room(&self, leaves: u64) -> u64 {
        (self.first_leaf + self.part_keys).saturating_sub(leaves)
    }

    /// Whether another part should start after this many leaves and pages.
    pub(super) fn is_full(&self, leaves: u64, pages: u64) -> bool {
        let is_large = self.room(leaves) == 0 || pages - self.pages_before >= MOST_PAGES;
        is_large && (self.first_leaf + 1..self.max_keys).contains(&leaves)
    }

    /// Whether the current part must be ended, because it has leaves or is the only one.
    pub(super) fn is_needed(&self, leaves: u64) -> bool {
        leaves > self.first_leaf || self.ended.is_empty()
    }

    pub(super) fn end(&mut self, state: &mut StateWriter) {
        let (fence, index) = state.end_part();
        let filter = std::mem::replace(&mut self.filter, FilterBuilder::new(0)).finish(state.leaves - self.first_leaf);
        let first_page = self.ended.last().map_or(1, |before| before.first_page + before.pages);
        self.ended.push(Part::new(fence, first_page, index, filter));
    }

    /// Writes the part that has just ended to the index file.
    pub(super) fn store(&mut self, files_guard: &RunFilesGuard, kept: Kept, queue: &mut Queue) -> Result<()> {
        let file = index_file(&mut self.file, files_guard)?;
        let Some(part) = self.ended.last_mut() else { return Ok(()) };
        part.store_at(file.offset()).try_for_each(|piece| file.write(queue, &piece))?;
        match kept {
            Kept::Nothing => *part = part.unloaded(),
            Kept::Index => drop(part.filter.take()),
            Kept::IndexAndFilter => {}
        }
        Ok(())
    }
}

/// The index file, which is made if there is none yet.
pub(super) fn index_file<'a>(
    file: &'a mut Option<StreamWriter>,
    files_guard: &RunFilesGuard,
) -> Result<&'a mut StreamWriter> {
    Ok(match file {
        Some(file) => file,
        none => none.insert(StreamWriter::with_version(files_guard, FileKind::Index, PARTS_VERSION)?),
    })
}
