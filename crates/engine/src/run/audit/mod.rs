//! Reads and re-hashes a whole run. It takes no stored hash on trust, except those of pruned subtrees.
//!
//! A restore audits runs that anyone may have written. So the audit's memory, and the size of a run that is rebuilt from
//! one that passed, must be in proportion to the run's files.

mod pages;
mod seals;
mod versions;

use colestore_proof::internal::{Domain, ZERO};
use colestore_runtime::{PAYLOAD, Queue};

pub(crate) use self::pages::audit_pages;
use self::versions::VersionAudit;
use super::build::input::{Inputs, LeafReader, VersionReader};
use super::format::merkle::MerkleBuilder;
use super::format::metadata::stores_leaf_bytes;
use super::format::state::Leaf;
use super::format::stream::{StreamReader, damaged};
use super::{Body, Run};
use crate::Result;
use crate::block::key::HashedKey;
use crate::context::StoreContext;
use crate::hash::batch::BatchHasher;

/// The leaves that are hashed together.
const BATCH: u64 = 1024;

/// An audit calls this between its small steps, with about the bytes that it has read since the last call. It may rest,
/// and ends the audit by failing.
pub(crate) type Pause<'a> = dyn FnMut(u64) -> Result<()> + 'a;

/// Checks that the state and version files are well formed and agree with their own hashes. With `run`, also checks
/// that its root, hash file, filter and index follow from them.
pub(crate) fn audit(body: &Body, run: Option<&Run>, context: &StoreContext, queue: &mut Queue) -> Result<()> {
    audit_in_slices(body, run, context, queue, &mut |_| context.check_running())
}

/// Like `audit`, for a caller that sets the pace.
pub(crate) fn audit_in_slices(
    body: &Body,
    run: Option<&Run>,
    context: &StoreContext,
    queue: &mut Queue,
    pause: &mut Pause<'_>,
) -> Result<()> {
    let spec = &body.meta.spec;
    // A floor that drops nothing is stored as 0. Any other would make a whole run pass for pruned, and skip its checks.
    if spec.floor != 0 && spec.floor <= spec.first {
        return Err(damaged(&body.state, 0, "the run's pruning floor is not above its first height"));
    }
    let mut leaves = LeafReader::new(body, queue)?;
    let mut readers = [VersionReader::new(body)];
    let mut versions = VersionAudit::new(&body.meta, &context.params, Inputs { queue, readers: &mut readers })?;
    let mut derived = run.map(|run| DerivedAudit::new(run, context));
    let mut previous_key = Vec::new();
    let mut count = 0;
    let mut bytes = 0;
    while let Some(cursor) = &leaves.cursor {
        let key = &cursor.key;
        let leaf = leaves.leaf(0)?;
        let in_range = (spec.first..=spec.last()).contains(&leaf.height);
        if *key <= previous_key || cursor.page.first + cursor.slot as u64 != count || !in_range {
            return Err(leaves.damaged("a key is out of order or out of the run's heights"));
        }
        versions.check_leaf(key, &leaf, pause)?;
        if derived.as_mut().is_some_and(|derived| !derived.add_leaf(key, &leaf, leaves.page)) {
            return Err(leaves.damaged("the run's index or filter misses a key of this page"));
        }
        previous_key.clone_from(key);
        count += 1;
        bytes += key.len() as u64 + leaf.value.len();
        pause(key.len() as u64 + leaf.value.len() + leaf.history.map_or(0, |(_, extent)| extent.len))?;
        if count % BATCH == 0 {
            derived.iter_mut().try_for_each(|derived| derived.hash_leaves(versions.inputs.queue))?;
        }
        leaves.advance(versions.inputs.queue)?;
    }
    if count != body.meta.leaves || stores_leaf_bytes(&context.params) && bytes != body.meta.leaf_bytes {
        return Err(leaves.damaged("the run does not have the number of keys or bytes that it states"));
    }
    // A pruned run lacks the entries to check its seals by. It is never taken apart, so they are not used either.
    if spec.floor == 0 && spec.key.position.holds_blocks() && !versions.seals.holds(&context.params) {
        return Err(damaged(&body.state, 0, "the run's groups do not end at the heights that it states"));
    }
    derived.map_or(Ok(()), |derived| derived.finish(versions.inputs.queue))
}

/// Checks what a run derives from its leaves: the index, the filter, the hash file and the root.
struct DerivedAudit<'a> {
    run: &'a Run,
    context: &'a StoreContext,
    hasher: BatchHasher,
    merkle: MerkleBuilder,
    hash_file: StreamReader,
    next_hash_page: u64,
}

impl<'a> DerivedAudit<'a> {
    fn new(run: &'a Run, context: &'a StoreContext) -> Self {
        Self {
            run,
            context,
            hasher: BatchHasher::new(context.params.hash),
            merkle: MerkleBuilder::new(&context.params),
            hash_file: StreamReader::new(&run.hash, run.hash_pages),
            next_hash_page: 1,
        }
    }

    /// Queues the leaf for hashing. Returns whether the index and the filter find its key, which lies on `page`.
    fn add_leaf(&mut self, key: &[u8], leaf: &Leaf<'_>, page: u64) -> bool {
        self.hasher.push(Domain::Leaf, |out| leaf.message(self.context.params.hash, key, out));
        let (position, unsure) = self.run.index.locate(key);
        let located = position as u64 + 1 == page || unsure && position as u64 == page;
        located && self.run.filter.may_hold(HashedKey::new(key, self.context.seed).hash)
    }

    fn hash_leaves(&mut self, queue: &mut Queue) -> Result<()> {
        self.merkle.extend(self.hasher.finish());
        self.compare_pages(queue)
    }

    /// Compares the pages that the Merkle tree has ready with the next ones of the hash file.
    fn compare_pages(&mut self, queue: &mut Queue) -> Result<()> {
        for payload in std::mem::take(&mut self.merkle.pages).chunks(PAYLOAD) {
            if self.hash_file.page(queue, self.next_hash_page)? != payload {
                let offset = self.next_hash_page * PAYLOAD as u64;
                return Err(damaged(&self.run.hash, offset, "the hashes do not match the keys"));
            }
            self.next_hash_page += 1;
        }
        Ok(())
    }

    fn finish(mut self, queue: &mut Queue) -> Result<()> {
        self.merkle.extend(self.hasher.finish());
        let (root, rows) = self.merkle.finish();
        self.compare_pages(queue)?;
        if root.unwrap_or(ZERO) != self.run.root || rows != self.run.rows {
            return Err(damaged(&self.run.body.state, 0, "the keys do not hash to the run's root"));
        }
        Ok(())
    }
}
