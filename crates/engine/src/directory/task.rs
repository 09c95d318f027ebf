//! Makes the next key directory from the one before and the keys of one more group, a slice at a time.
//!
//! 1. Take the parent's table back to where the parent left it. Usually it is there still.
//! 2. Hash the group's keys, and enter them.
//! 3. Hash the buckets that have changed, and the nodes above them.
//! 4. Drop the replaced entries of a few pages.
//!
//! That work follows the size of the groups, and not that of the state. Only if the table is in use by another fork, or
//! its journal is too short, does step 1 copy it whole.

use std::collections::VecDeque;
use std::sync::Arc;

use colestore_proof::internal::{Domain, KeySlot, key_message};
use colestore_runtime::Queue;

use super::buckets::Mark;
use super::editor::{Editor, SharedTable};
use super::page::ParsedPage;
use super::{Contents, Directory, MALFORMED, PageReader};
use crate::Result;
use crate::context::{StoreContext, era_params};
use crate::group::Group;
use crate::hash::batch::BatchHasher;
use crate::run::{GroupSize, LeafReader, Run};

/// What one slice does at most: keys hashed, marks entered, or pages copied.
const KEYS_PER_SLICE: usize = 4096;
const MARKS_PER_SLICE: usize = 4096;
const PAGES_PER_SLICE: u64 = 64;
/// Marks are sorted this many at a time, so that each page is visited once for all of them.
const MARKS_PER_BATCH: usize = 48 << 10;

/// What to make a directory from.
#[derive(Clone)]
pub(crate) struct Update {
    pub(crate) parent: Arc<Directory>,
    pub(crate) keys: Keys,
}

/// The keys of the group that follows the parent's.
#[derive(Clone)]
pub(crate) enum Keys {
    Group(Arc<Group>),
    /// The run that the group was flushed to.
    Run(Arc<Run>),
}

impl Keys {
    pub(crate) fn size(&self) -> GroupSize {
        match self {
            Self::Group(group) => GroupSize { entries: group.fill().entries, bytes: group.fill().bytes },
            Self::Run(run) => run.spec().sizes.last().copied().unwrap_or_default(),
        }
    }
}

pub(crate) struct DirectoryTask {
    context: Arc<StoreContext>,
    update: Update,
    shared: Arc<SharedTable>,
    /// `None` once the directory is made.
    editor: Option<Editor>,
    /// The parent's pages that have still to be copied into a new table.
    to_copy: std::ops::Range<u64>,
    /// The batches that are ready to be entered, and how many marks of the first are in.
    to_enter: VecDeque<(u16, Arc<[Mark]>)>,
    entered: usize,
    /// `None` once all keys are hashed.
    keys: Option<KeyCursor>,
    marks: Vec<Mark>,
    keys_read: u64,
    /// How many pages had changed when their hashing began.
    pages_to_hash: Option<usize>,
    has_swept: bool,
    hasher: BatchHasher,
}

/// The next key: a block of the group and how far into it, or a place in the run.
#[derive(Default)]
struct KeyCursor {
    block: usize,
    offset: usize,
    leaves: Option<LeafReader>,
}

impl DirectoryTask {
    pub(crate) fn new(context: &Arc<StoreContext>, update: Update) -> Box<Self> {
        let parent = &update.parent;
        debug_assert!(parent.groups < u16::MAX.into());
        let mut to_enter = VecDeque::new();
        let taken = parent.in_memory().and_then(|own| {
            let mut slot = own.shared.editor.lock();
            // Another fork may have undone the parent's newest groups. They are then entered again.
            let first_undone = own.journal.first_undone_group();
            let editor = slot.take_if(|editor| editor.go_back_to(first_undone.map_or(parent.groups, u64::from)))?;
            let lost = first_undone.into_iter().flat_map(|group| own.journal.batches_from(group));
            to_enter.extend(lost.map(|batch| (batch.group, batch.marks.clone())));
            Some((editor, own.shared.clone()))
        });
        let needs_copy = taken.is_none() && !matches!(parent.contents, Contents::Empty);
        let (editor, shared) = taken.unwrap_or_else(|| Editor::with_table(context, parent.shape, parent.groups));
        Box::new(Self {
            context: context.clone(),
            hasher: BatchHasher::new(context.params.hash),
            shared,
            editor: Some(editor),
            to_copy: 0..if needs_copy { parent.shape.pages() } else { 0 },
            to_enter,
            entered: 0,
            keys: Some(KeyCursor::default()),
            marks: Vec::new(),
            keys_read: 0,
            pages_to_hash: None,
            has_swept: false,
            update,
        })
    }

    /// From 0 to 1.
    pub(crate) fn progress(&self) -> f64 {
        if let Some((pages, editor)) = self.pages_to_hash.zip(self.editor.as_ref()) {
            return 1.0 - 0.6 * editor.changed_pages.len() as f64 / pages.max(1) as f64;
        }
        let waiting =
            self.marks.len() + self.to_enter.iter().map(|(_, marks)| marks.len()).sum::<usize>() - self.entered;
        0.4 * (self.keys_read as f64 - 0.7 * waiting as f64).max(0.0) / self.update.keys.size().entries.max(1) as f64
    }

    /// Does one slice. Returns the directory once it is made. After that, or after an error, drop the task.
    pub(crate) fn step(&mut self, queue: &mut Queue) -> Result<Option<Arc<Directory>>> {
        let did_some = self.copy_pages()?
            || self.editor.as_mut().is_some_and(|editor| editor.undo_slice(&self.shared.table))
            || self.enter_marks()
            || self.hash_keys(queue)?
            || self.hash_buckets()
            || self.sweep();
        let editor = self.editor.take_if(|_| !did_some);
        Ok(editor.map(|editor| Arc::new(editor.finish(&self.shared, self.update.parent.groups + 1, &mut self.hasher))))
    }

    fn copy_pages(&mut self) -> Result<bool> {
        let Some(editor) = self.editor.as_mut().filter(|_| !self.to_copy.is_empty()) else { return Ok(false) };
        let parent = &self.update.parent;
        let mut reader = PageReader::new(&self.context, parent);
        for number in self.to_copy.by_ref().take(PAGES_PER_SLICE as usize) {
            let bytes = reader.read_page(number)?;
            let page =
                ParsedPage::new(&bytes, number, parent.shape).ok_or_else(|| self.context.inconsistent(MALFORMED))?;
            editor.changed_pages.extend(self.shared.table.load_page(number, &page.messages).then_some(number));
        }
        Ok(true)
    }

    fn enter_marks(&mut self) -> bool {
        let Some(((group, marks), editor)) = self.to_enter.front().zip(self.editor.as_mut()) else { return false };
        if self.entered == 0 {
            editor.journal.push(*group, marks.clone());
        }
        let end = marks.len().min(self.entered + MARKS_PER_SLICE);
        self.shared.table.insert(&marks[self.entered..end], |page| editor.changed_pages.push(page));
        self.entered = if end < marks.len() { end } else { 0 };
        self.to_enter.pop_front_if(|_| self.entered == 0);
        true
    }

    fn hash_keys(&mut self, queue: &mut Queue) -> Result<bool> {
        let Some(cursor) = &mut self.keys else { return Ok(false) };
        let take = |key: &[u8]| self.hasher.push(Domain::Key, |out| key_message(out, key));
        let more = match &self.update.keys {
            Keys::Group(group) => cursor.read_group(group, take),
            Keys::Run(run) => cursor.read_run(run, queue, take)?,
        };
        let (eras, parent) = (era_params(&self.context.params), &self.update.parent);
        let hashes = self.hasher.finish();
        self.keys_read += hashes.len() as u64;
        let group = parent.groups as u16;
        self.marks.extend(hashes.iter().map(|hash| Mark::new(KeySlot::new(hash, parent.shape.buckets, &eras), group)));
        if !self.marks.is_empty() && (!more || self.marks.len() >= MARKS_PER_BATCH) {
            self.marks.sort_unstable();
            self.marks.dedup();
            self.to_enter.push_back((group, self.marks.drain(..).collect()));
        }
        self.keys.take_if(|_| !more);
        Ok(true)
    }

    fn hash_buckets(&mut self) -> bool {
        let Some(Editor { hashes, changed_pages, .. }) = &mut self.editor else { return false };
        self.pages_to_hash.get_or_insert_with(|| {
            changed_pages.sort_unstable_by(|a, b| b.cmp(a));
            changed_pages.len()
        });
        let mut pages = std::iter::from_fn(|| changed_pages.pop());
        hashes.all().hash_some(&self.shared.table, &mut pages, self.update.parent.groups + 1, &mut self.hasher)
    }

    fn sweep(&mut self) -> bool {
        let Some(editor) = self.editor.as_mut().filter(|_| !self.has_swept) else { return false };
        editor.sweep(&self.shared.table);
        self.has_swept = true;
        true
    }
}

impl Drop for DirectoryTask {
    fn drop(&mut self) {
        if let Some(editor) = self.editor.take() {
            *self.shared.editor.lock() = Some(editor);
        }
    }
}

impl KeyCursor {
    /// Passes a slice's worth of keys to `take`. Returns whether more may follow.
    fn read_group(&mut self, group: &Group, mut take: impl FnMut(&[u8])) -> bool {
        let mut room = KEYS_PER_SLICE;
        while room > 0 {
            let Some(entries) = group.entries_of_block(self.block, self.offset) else { return false };
            let taken = entries.take(room).map(|entry| take(entry.key())).count();
            (self.block, self.offset) =
                if taken < room { (self.block + 1, 0) } else { (self.block, self.offset + taken) };
            room -= taken;
        }
        true
    }

    fn read_run(&mut self, run: &Run, queue: &mut Queue, mut take: impl FnMut(&[u8])) -> Result<bool> {
        let leaves = match &mut self.leaves {
            Some(leaves) => leaves,
            none => none.insert(LeafReader::new(&run.body, queue)?),
        };
        for _ in 0..KEYS_PER_SLICE {
            let Some(key) = leaves.key() else { return Ok(false) };
            take(key);
            leaves.advance(queue)?;
        }
        Ok(true)
    }
}
