//! The inputs of a compaction, which makes the next bottom run from the last one and the closed era's runs.
//!
//! Only each key's newest version is kept, and not even that if it is a delete. No version tree is read.
//!
//! The keys are cut into *stretches*, each with the input pages that it needs. A slice does three things side by side:
//!
//! ```text
//! its own thread    writes the stretches of the last slice, and reads the pages for the next
//! every thread      merges and hashes one stretch
//! ```
//!
//! Invariant: the run does not depend on where the stretches end, or on how many threads there are.

use std::collections::VecDeque;
use std::sync::Arc;

use colestore_runtime::cores::give_way;
use colestore_runtime::{Queue, Workers};

use super::merger::{Keyed, Merger, Order};
use crate::Result;
use crate::block::key::{head, is_same};
use crate::context::StoreContext;
use crate::hash::batch::BatchHasher;
use crate::run::{Body, CopiedLeaves, Inputs, Page, PageCursor, RunBuilder, SLICE_BYTES, StatePages, VersionReader};

/// A stretch ends when its new pages have this many leaves, or are this many.
const LEAVES_PER_STRETCH: u64 = 2048;
const PAGES_PER_STRETCH: usize = 64;

pub(super) struct Compaction {
    workers: Arc<Workers>,
    cutter: Cutter,
    to_merge: Vec<Stretch>,
    /// Each with the number of input leaves that it stands for.
    to_write: VecDeque<(CopiedLeaves, u64)>,
    /// Newest first.
    versions: Vec<VersionReader>,
}

/// Takes the inputs' pages in the order of their first keys. So all keys below the next page's are in pages that it has taken.
struct Cutter {
    /// Newest first.
    inputs: Merger<StatePages>,
    /// The last page that was taken from each input. It may reach into the next stretch.
    carried: Vec<Option<Page>>,
    /// The lowest key of the next stretch.
    start: Vec<u8>,
}

struct Stretch {
    start: Vec<u8>,
    /// The lowest key after it, unless it is the last.
    end: Option<Vec<u8>>,
    /// For each input, newest first.
    pages: Vec<Vec<Page>>,
    new_leaves: u64,
}

/// Walks one input's leaves in a stretch.
struct Walk {
    input: u16,
    cursor: Option<PageCursor>,
    later_pages: std::vec::IntoIter<Page>,
}

impl Compaction {
    /// `inputs` are oldest first. Each comes with a reader at or before its first key from `start` on.
    pub(super) fn new(inputs: Vec<(&Body, StatePages)>, start: Vec<u8>, workers: &Arc<Workers>) -> Self {
        let (versions, readers): (Vec<_>, Vec<_>) =
            inputs.into_iter().rev().map(|(body, pages)| (VersionReader::new(body), pages)).unzip();
        let cutter =
            Cutter { carried: vec![None; readers.len()], inputs: Merger::new(readers, Order::Ascending), start };
        Self { workers: workers.clone(), cutter, to_merge: Vec::new(), to_write: VecDeque::new(), versions }
    }

    /// Adds the input leaves that it has finished with to `done`. Returns whether anything remains to be written.
    pub(super) fn slice(&mut self, builder: &mut RunBuilder, done: &mut u64, queue: &mut Queue) -> Result<bool> {
        let context = builder.context().clone();
        let threads = self.workers.threads() + 1;
        // Long values can hold up the writing for many slices, and the merging then waits for it.
        let stretches = if self.to_write.len() <= threads { std::mem::take(&mut self.to_merge) } else { Vec::new() };
        let own_work = || -> Result<()> {
            write(&mut self.to_write, builder, done, &mut Inputs { queue, readers: &mut self.versions })?;
            while self.to_merge.len() < threads && self.cutter.inputs.key().is_some() {
                self.to_merge.push(self.cutter.cut(queue)?);
            }
            Ok(())
        };
        let (merged, own) = self.workers.map_beside(stretches, |stretch| stretch.merge(&context), own_work);
        own?;
        for leaves in merged {
            self.to_write.push_back(leaves.ok_or_else(|| context.inconsistent("a state page is malformed"))?);
        }
        Ok(!self.to_merge.is_empty() || !self.to_write.is_empty() || builder.backlog_bytes() > 0)
    }
}

/// Writes the stretches, or as much of them as makes a slice.
fn write(
    stretches: &mut VecDeque<(CopiedLeaves, u64)>,
    builder: &mut RunBuilder,
    done: &mut u64,
    inputs: &mut Inputs<'_>,
) -> Result<()> {
    if builder.backlog_bytes() > 0 {
        return builder.continue_batch(inputs);
    }
    let limit = builder.version_bytes() + SLICE_BYTES;
    while let Some((leaves, input_leaves)) =
        stretches.front_mut().filter(|_| builder.version_bytes() < limit && builder.backlog_bytes() == 0)
    {
        builder.take_copied(leaves, inputs)?;
        if leaves.is_taken() {
            *done += *input_leaves;
            stretches.pop_front();
        }
    }
    Ok(())
}

impl Keyed for StatePages {
    fn key(&self) -> Option<&[u8]> {
        self.first_key()
    }
}

impl Cutter {
    fn cut(&mut self, queue: &mut Queue) -> Result<Stretch> {
        let mut pages: Vec<Vec<Page>> = self.carried.iter().map(|page| page.iter().cloned().collect()).collect();
        let mut new_leaves = 0;
        for _ in 0..PAGES_PER_STRETCH {
            let Some((input, _)) = self.inputs.first().filter(|_| new_leaves < LEAVES_PER_STRETCH) else { break };
            let page = self.inputs.move_first(|reader| reader.take(queue))?;
            new_leaves += page.as_ref().map_or(0, |page| page.count as u64);
            pages[input].extend(page.clone());
            self.carried[input] = page;
        }
        let end = self.inputs.key().map(<[u8]>::to_vec);
        let start = self.start.clone();
        // After a restart, the first pages may begin below the keys that are wanted.
        self.start = start.clone().max(end.clone().unwrap_or_default());
        Ok(Stretch { start, end, pages, new_leaves })
    }
}

impl Stretch {
    /// Gives `None` if a page is malformed.
    fn merge(self, context: &StoreContext) -> Option<(CopiedLeaves, u64)> {
        let mut leaves = CopiedLeaves::with_room(self.new_leaves as usize, self.pages.iter().map(Vec::len).sum());
        let walks = (0..).zip(self.pages).map(|(input, pages)| Walk::new(input, pages, &self.start));
        let mut walks: Vec<_> = walks.collect::<Option<_>>()?;
        let is_wanted = |key: &[u8]| self.end.as_ref().is_none_or(|end| is_below(key, end));
        walks.retain(|walk| walk.key().is_some_and(is_wanted));
        let mut walks = Merger::new(walks, Order::Ascending);
        let mut hasher = BatchHasher::new(context.params.hash);
        let mut key = Vec::new();
        while let Some((_, Walk { input, cursor: Some(newest), .. })) = walks.first()
            && is_wanted(&newest.key)
        {
            leaves.push(context, &newest.key, newest.body(), *input, &mut hasher)?;
            key.clone_from(&newest.key);
            loop {
                walks.move_first(Walk::advance)?;
                if !walks.key().is_some_and(|next| is_same(next, &key)) {
                    break;
                }
            }
            give_way(1);
        }
        leaves.finish(&mut hasher);
        Some((leaves, self.new_leaves))
    }
}

#[inline]
fn is_below(key: &[u8], other: &[u8]) -> bool {
    head(key).cmp(&head(other)).then_with(|| key.cmp(other)).is_lt()
}

impl Walk {
    fn new(input: u16, pages: Vec<Page>, start: &[u8]) -> Option<Self> {
        let mut later_pages = pages.into_iter();
        while let Some(page) = later_pages.next() {
            let slot = page.search(start)?.slot;
            if slot < page.count {
                return Some(Self { input, cursor: Some(PageCursor::new(page, slot)?), later_pages });
            }
        }
        Some(Self { input, cursor: None, later_pages })
    }

    #[inline]
    fn advance(&mut self) -> Option<()> {
        match &mut self.cursor {
            Some(cursor) if !cursor.is_last() => return cursor.advance(),
            _ => self.cursor = None,
        }
        if let Some(page) = self.later_pages.next() {
            self.cursor = Some(PageCursor::new(page, 0)?);
        }
        Some(())
    }
}

impl Keyed for Walk {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        self.cursor.as_ref().map(|cursor| &cursor.key[..])
    }
}
