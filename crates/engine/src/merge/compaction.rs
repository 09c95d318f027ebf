//! The inputs of a compaction, which makes the next bottom run from the last one and the closed era's runs.
//!
//! Only each key's newest version is kept, and not even that if it is a delete. No version tree is read.

use colestore_runtime::Queue;
use colestore_runtime::cores::give_way;

use super::merger::{Merger, Order};
use crate::Result;
use crate::block::key::is_same;
use crate::run::{Body, Inputs, LeafReader, RunBuilder, VersionReader};

/// The most that one slice reads, in leaves and in bytes of their keys and values.
const LEAVES_PER_SLICE: u64 = 2048;
const BYTES_PER_SLICE: u64 = 256 << 10;

/// Both lists are newest first.
pub(super) struct Compaction {
    leaves: Merger<LeafReader>,
    versions: Vec<VersionReader>,
    key: Vec<u8>,
}

impl Compaction {
    /// `bodies` are oldest first.
    pub(super) fn new(bodies: &[&Body], queue: &mut Queue) -> Result<Self> {
        let leaves = bodies.iter().rev().map(|body| LeafReader::new(body, queue)).collect::<Result<_>>()?;
        let versions = bodies.iter().rev().map(|body| VersionReader::new(body)).collect();
        Ok(Self { leaves: Merger::new(leaves, Order::Ascending), versions, key: Vec::new() })
    }

    /// Adds the leaves that it reads to `done`. Returns whether anything remains to be written.
    pub(super) fn slice(&mut self, builder: &mut RunBuilder, done: &mut u64, queue: &mut Queue) -> Result<bool> {
        if builder.backlog_bytes() > 0 {
            builder.continue_batch(&mut Inputs { queue, readers: &mut self.versions })?;
            return Ok(true);
        }
        let leaf_limit = *done + LEAVES_PER_SLICE;
        let byte_limit = builder.leaf_bytes() + BYTES_PER_SLICE;
        while *done < leaf_limit
            && builder.leaf_bytes() < byte_limit
            && !builder.batch_is_full()
            && let Some((input, newest)) = self.leaves.first()
        {
            newest.key().unwrap_or_default().clone_into(&mut self.key);
            match newest.inline_version().filter(|_| builder.items.list.is_empty()) {
                Some(version) => builder.copy_leaf(&self.key, &version)?,
                None => {
                    newest.load_live_value(input as u16, &mut builder.items)?;
                    builder.end_key(&self.key);
                }
            }
            loop {
                self.leaves.move_first(|leaves| leaves.advance(queue))?;
                *done += 1;
                if !self.leaves.key().is_some_and(|next| is_same(next, &self.key)) {
                    break;
                }
            }
            give_way(1);
        }
        builder.start_batch(&mut Inputs { queue, readers: &mut self.versions })?;
        Ok(self.leaves.key().is_some() || builder.backlog_bytes() > 0)
    }
}
