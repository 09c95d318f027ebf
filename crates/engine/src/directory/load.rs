//! Makes a directory in memory from a checkpoint and from runs, on several threads. Opening, a restore, a deep rewind and a
//! check do that.
//!
//! Marks may enter a table in any order, as long as no directory looks at it between two of their groups.

use std::ops::Range;
use std::sync::Arc;

use colestore_proof::internal::{Domain, KeySlot, key_message};
use colestore_runtime::Workers;

use super::buckets::Mark;
use super::editor::Editor;
use super::page::{ParsedPage, ROOT_KEY, Shape};
use super::table::Table;
use super::{Directory, MALFORMED};
use crate::Result;
use crate::context::{StoreContext, era_params};
use crate::hash::batch::BatchHasher;
use crate::run::{Inputs, LeafReader, Pause, Run, VersionReader};

/// The state pages that a thread takes at a time. A checkpoint's each point to many pages of the version file. A run's
/// should give each page of the table several marks, since a visit costs more than a mark.
const CHECKPOINT_PAGES: u64 = 16;
const RUN_PAGES: u64 = 8192;
/// The keys or marks that are handled between two pauses.
const STEP: usize = 4096;

/// What a directory is made from.
pub(crate) struct Sources<'a> {
    pub(crate) buckets: u64,
    pub(crate) checkpoint: Option<&'a Arc<Run>>,
    /// All runs of the era. They may be pruned.
    pub(crate) runs: &'a [Arc<Run>],
}

struct Loader<'a> {
    context: &'a StoreContext,
    table: &'a Table,
    pause: &'a Pause<'a>,
}

impl Directory {
    pub(crate) fn load(
        context: &StoreContext,
        from: Sources<'_>,
        workers: &Workers,
        pause: &Pause<'_>,
    ) -> Result<Self> {
        let groups_of = |run: &Run| {
            let (groups, first) = (run.position().groups(&context.params), run.position().first_group);
            groups.start - first..groups.end - first
        };
        let Some(groups) = from.runs.last().map(|run| groups_of(run).end) else {
            return Ok(Self::empty(context, from.buckets));
        };
        let shape = Shape::new(from.buckets, context.scale.sections);
        let (mut editor, shared) = Editor::with_table(context, shape, groups);
        let loader = Loader { context, table: &shared.table, pause };

        let stored_groups = from.checkpoint.map_or(0, |run| run.position().index);
        let stretches = from.checkpoint.into_iter().flat_map(|run| stretches_of(run, CHECKPOINT_PAGES));
        let loaded = workers.map(stretches, |(run, pages)| loader.load_pages(run, pages));
        if loaded.into_iter().sum::<Result<u64>>()? != from.checkpoint.map_or(0, |_| shape.pages()) {
            return Err(context.inconsistent(MALFORMED));
        }

        let newer = from.runs.iter().filter(|run| groups_of(run).end > stored_groups);
        let enter = |(run, pages)| loader.enter_keys(run, pages, groups_of(run).start, stored_groups);
        workers.map(newer.flat_map(|run| stretches_of(run, RUN_PAGES)), enter).into_iter().collect::<Result<()>>()?;

        let hashed = workers.map(editor.hashes.split(4 * (workers.threads() + 1)), |mut sections| {
            let (mut pages, mut hasher) = (sections.pages(), BatchHasher::new(context.params.hash));
            while sections.hash_some(&shared.table, &mut pages, groups, &mut hasher) {
                pause(0)?;
            }
            Ok(())
        });
        hashed.into_iter().collect::<Result<()>>()?;
        editor.changed_pages.clear();
        Ok(editor.finish(&shared, groups, &mut BatchHasher::new(context.params.hash)))
    }
}

/// Cuts a run's state pages into stretches.
fn stretches_of(run: &Run, len: u64) -> impl Iterator<Item = (&Run, Range<u64>)> {
    let end = run.body.meta.state_pages;
    (1..end).step_by(len as usize).map(move |first| (run, first..end.min(first + len)))
}

impl Loader<'_> {
    /// Returns how many of the directory's pages it has found.
    fn load_pages(&self, checkpoint: &Run, pages: Range<u64>) -> Result<u64> {
        let malformed = || self.context.inconsistent(MALFORMED);
        let queue = &mut self.context.disk.queue(&[]);
        let mut leaves = LeafReader::of_pages(&checkpoint.body, pages, queue)?;
        let readers = &mut [VersionReader::new(&checkpoint.body)];
        let mut count = 0;
        while let Some(key) = leaves.key().filter(|&key| key != ROOT_KEY) {
            let number = key.try_into().map(|key| u64::from(u32::from_be_bytes(key)));
            let number = number.ok().filter(|&number| number < self.table.shape.pages()).ok_or_else(malformed)?;
            let bytes = leaves.latest_value(&mut Inputs { queue, readers })?.ok_or_else(malformed)?;
            self.table
                .load_page(number, &ParsedPage::new(&bytes, number, self.table.shape).ok_or_else(malformed)?.messages);
            (self.pause)(bytes.len() as u64)?;
            count += 1;
            leaves.advance(queue)?;
        }
        Ok(count)
    }

    /// Enters the keys that the groups from `first_wanted` on have written. A leaf's height says which of its run's
    /// groups last wrote the key.
    fn enter_keys(&self, run: &Run, pages: Range<u64>, first_group: u64, first_wanted: u64) -> Result<()> {
        let eras = era_params(&self.context.params);
        let queue = &mut self.context.disk.queue(&[]);
        let mut leaves = LeafReader::of_pages(&run.body, pages, queue)?;
        let mut hasher = BatchHasher::new(self.context.params.hash);
        let (mut marks, mut groups) = (Vec::new(), Vec::new());
        while leaves.key().is_some() {
            for _ in 0..STEP {
                let Some(key) = leaves.key() else { break };
                let height = leaves.height()?;
                let group = first_group + run.spec().seals.partition_point(|&seal| seal < height) as u64;
                if group >= first_wanted {
                    hasher.push(Domain::Key, |out| key_message(out, key));
                    groups.push(group as u16);
                }
                leaves.advance(queue)?;
            }
            let mark = |(hash, group)| Mark::new(KeySlot::new(hash, self.table.shape.buckets, &eras), group);
            marks.extend(hasher.finish().iter().zip(groups.drain(..)).map(mark));
            (self.pause)(0)?;
        }
        marks.sort_unstable();
        marks.dedup();
        marks.chunks(STEP).try_for_each(|some| {
            self.table.insert(some, drop);
            (self.pause)(0)
        })
    }
}
