//! Reads and re-hashes a whole run. It takes no stored hash on trust, except those of pruned subtrees.
//!
//! A restore audits runs that anyone may have written. So the audit's memory, and the size of a run that is rebuilt from
//! one that passed, must be in proportion to the run's files.

mod derived;
mod heights;
mod pages;
mod seals;
mod versions;

use colestore_runtime::{PAGE, Queue, Workers};

use self::derived::DerivedAudit;
use self::heights::HeightAudit;
pub(crate) use self::pages::audit_pages;
use self::versions::VersionAudit;
use super::build::input::{Inputs, LeafReader, VersionReader};
use super::format::height_index::LeafAddress;
use super::format::metadata::stores_leaf_bytes;
use super::format::state::Page;
use super::format::stream::damaged;
use super::{Body, Run};
use crate::Result;
use crate::context::StoreContext;

/// The state pages that one thread hashes at a time.
const PAGES_PER_THREAD: usize = 16;

/// An audit calls this between its small steps, with about the bytes that it has read since the last call. It may rest,
/// and ends the audit by failing.
pub(crate) type Pause<'a> = dyn Fn(u64) -> Result<()> + Sync + 'a;

/// Checks that the state and version files are well formed and agree with their own hashes.
pub(crate) fn audit_body(body: &Body, context: &StoreContext, queue: &mut Queue) -> Result<()> {
    let mut readers = [VersionReader::new(body)];
    let mut audit = BodyAudit::new(body, context, Inputs { queue, readers: &mut readers })?;
    while !audit.check_pages(PAGES_PER_THREAD as u64, &|_| context.check_running())?.is_empty() {}
    audit.finish()
}

/// Like `audit_body`, and also checks that the run's root, hash file, filters and indexes follow from its leaves. The
/// workers hash some pages while this thread checks the next.
pub(crate) fn audit_run(run: &Run, workers: &Workers, queue: &mut Queue, pause: &Pause<'_>) -> Result<()> {
    let context = &*run.files_guard.context;
    let mut readers = [VersionReader::new(&run.body)];
    let mut audit = BodyAudit::new(&run.body, context, Inputs { queue, readers: &mut readers })?;
    audit.versions.heights = HeightAudit::new(run, audit.versions.inputs.queue)?;
    let mut derived = DerivedAudit::new(run);
    let at_once = (PAGES_PER_THREAD * (workers.threads() + 1)) as u64;
    for number in 0..run.parts.list.len() {
        let part = derived.read_part(number, audit.versions.inputs.queue)?;
        let (mut checked, mut hashed) = (Vec::new(), Vec::new());
        let mut pages_left = run.parts.list[number].pages;
        while pages_left > 0 || !checked.is_empty() || !hashed.is_empty() {
            let count = pages_left.min(at_once);
            pages_left -= count;
            let own_work = || {
                hashed
                    .iter()
                    .try_for_each(|hashes: &Vec<_>| derived.add_leaves(hashes, audit.versions.inputs.queue))?;
                audit.check_pages(count, pause)
            };
            let (hashes, next) =
                workers.map_beside(checked.chunks(PAGES_PER_THREAD), |pages| part.hash_leaves(pages), own_work);
            (hashed, checked) = (hashes.into_iter().collect::<Result<_>>()?, next?);
        }
    }
    audit.finish()?;
    let VersionAudit { inputs, heights, .. } = audit.versions;
    derived.finish(inputs.queue)?;
    heights.map_or(Ok(()), |heights| heights.finish(inputs.queue, pause))
}

struct BodyAudit<'a> {
    body: &'a Body,
    context: &'a StoreContext,
    leaves: LeafReader,
    versions: VersionAudit<'a>,
    previous_key: Vec<u8>,
    /// The leaves so far, and the lengths of their keys and values.
    count: u64,
    bytes: u64,
}

impl<'a> BodyAudit<'a> {
    fn new(body: &'a Body, context: &'a StoreContext, inputs: Inputs<'a>) -> Result<Self> {
        let spec = &body.meta.spec;
        // A floor that drops nothing is stored as 0. Any other would make a whole run pass for pruned, and skip its checks.
        if spec.floor != 0 && spec.floor <= spec.first {
            return Err(damaged(&body.state, 0, "the run's pruning floor is not above its first height"));
        }
        let leaves = LeafReader::new(body, inputs.queue)?;
        let versions = VersionAudit::new(&body.meta, &context.params, inputs)?;
        Ok(Self { body, context, leaves, versions, previous_key: Vec::new(), count: 0, bytes: 0 })
    }

    /// Checks the leaves of the next `count` pages, and all that they point to. Returns those pages with their numbers.
    fn check_pages(&mut self, count: u64, pause: &Pause<'_>) -> Result<Vec<(u64, Page)>> {
        let (leaves, spec) = (&mut self.leaves, &self.body.meta.spec);
        let end = leaves.page + count;
        let mut pages = Vec::new();
        let mut read = 0;
        while let Some(cursor) = leaves.cursor.as_ref().filter(|_| leaves.page < end) {
            let key = &cursor.key;
            let leaf = leaves.leaf(0)?;
            let in_range = (spec.first..=spec.last()).contains(&leaf.height);
            if *key <= self.previous_key || leaves.position() != Some(self.count) || !in_range {
                return Err(leaves.damaged("a key is out of order or out of the run's heights"));
            }
            self.versions.check_leaf(key, &leaf, LeafAddress::new(leaves.page, cursor.slot), pause)?;
            self.previous_key.clone_from(key);
            self.count += 1;
            self.bytes += key.len() as u64 + leaf.value.len();
            read += key.len() as u64 + leaf.value.len() + leaf.history.map_or(0, |(_, extent)| extent.len);
            if cursor.is_last() || read >= PAGE as u64 {
                pause(std::mem::take(&mut read))?;
            }
            pages.extend(cursor.is_last().then(|| (leaves.page, cursor.page.clone())));
            leaves.advance(self.versions.inputs.queue)?;
        }
        Ok(pages)
    }

    fn finish(&self) -> Result<()> {
        let (meta, params) = (&self.body.meta, &self.context.params);
        if self.count != meta.leaves || stores_leaf_bytes(params) && self.bytes != meta.leaf_bytes {
            return Err(self.leaves.damaged("the run does not have the number of keys or bytes that it states"));
        }
        // A pruned run lacks the entries to check its seals by. It is never taken apart, so they are not used either.
        if meta.spec.floor == 0 && meta.spec.key.position.holds_blocks() && !self.versions.seals.holds(params) {
            return Err(damaged(&self.body.state, 0, "the run's groups do not end at the heights that it states"));
        }
        Ok(())
    }
}
