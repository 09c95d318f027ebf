//! The inputs of a compaction, which makes the next bottom run from the last one and the closed era's runs.
//!
//! Only each key's newest version is kept, and not even that if it is a delete. No version tree is read. An era can have
//! hundreds of runs, so the inputs are kept in order of their next keys rather than searched for each key.

use colestore_runtime::Queue;
use colestore_runtime::cores::give_way;

use crate::Result;
use crate::run::{Body, Inputs, LeafReader, RunBuilder, VersionReader};

/// The most that one slice reads, in leaves and in bytes of their keys and values.
const LEAVES_PER_SLICE: u64 = 2048;
const BYTES_PER_SLICE: u64 = 256 << 10;

pub(super) struct Compaction {
    /// Oldest first.
    leaves: Vec<LeafReader>,
    versions: Vec<VersionReader>,
    /// The inputs that have leaves left, each with the head of its next key. The last has the lowest key, and is the newest
    /// of those that have it.
    order: Vec<(u64, u16)>,
}

impl Compaction {
    pub(super) fn new(bodies: &[&Body], queue: &mut Queue) -> Result<Self> {
        let mut compaction = Self {
            leaves: bodies.iter().map(|body| LeafReader::new(body, queue)).collect::<Result<_>>()?,
            versions: bodies.iter().map(|body| VersionReader::new(body)).collect(),
            order: Vec::new(),
        };
        (0..bodies.len() as u16).for_each(|input| compaction.put_in_order(input));
        Ok(compaction)
    }

    #[inline]
    fn key(&self, input: u16) -> &[u8] {
        self.leaves[usize::from(input)].key().map_or(&[], |(_, key)| key)
    }

    #[inline]
    fn put_in_order(&mut self, input: u16) {
        let Some((head, key)) = self.leaves[usize::from(input)].key() else { return };
        let comes_later = |&(other_head, other): &(u64, u16)| {
            other_head > head || other_head == head && self.key(other).cmp(key).then(input.cmp(&other)).is_gt()
        };
        // Most leaves come from the old bottom run, which then stays at or near the end.
        let place = self.order.iter().rposition(comes_later).map_or(0, |later| later + 1);
        self.order.insert(place, (head, input));
    }

    #[inline]
    fn advance(&mut self, input: u16, queue: &mut Queue) -> Result<()> {
        self.leaves[usize::from(input)].advance(queue)?;
        self.put_in_order(input);
        Ok(())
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
            && let Some((head, newest)) = self.order.pop()
        {
            let leaves = &self.leaves[usize::from(newest)];
            match leaves.inline_version().filter(|_| builder.items.list.is_empty()) {
                Some(version) => builder.copy_leaf(self.key(newest), &version)?,
                None => {
                    leaves.load_live_value(newest, &mut builder.items)?;
                    builder.end_key(self.key(newest));
                }
            }
            while let Some(&(older_head, older)) = self.order.last()
                && older_head == head
                && self.key(older) == self.key(newest)
            {
                self.order.pop();
                self.advance(older, queue)?;
                *done += 1;
            }
            self.advance(newest, queue)?;
            *done += 1;
            give_way(1);
        }
        builder.start_batch(&mut Inputs { queue, readers: &mut self.versions })?;
        Ok(!self.order.is_empty() || builder.backlog_bytes() > 0)
    }
}
