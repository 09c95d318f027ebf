//! The inputs of a compaction, which makes the next bottom run from the last one and the closed era's runs.
//!
//! Only each key's newest version is kept, and not even that if it is a delete. No version tree is read. An era can have
//! hundreds of runs, so the inputs are kept in order of their next keys rather than searched for each key.

use colestore_runtime::Queue;

use crate::Result;
use crate::run::{Body, Inputs, LeafReader, RunBuilder, VersionReader};

/// The most leaves that one slice reads. Deleted keys fill no batch, so the builder's own limit is not enough.
const LEAVES_PER_SLICE: u64 = 1536;

pub(super) struct Compaction {
    /// Oldest first.
    leaves: Vec<LeafReader>,
    versions: Vec<VersionReader>,
    /// The inputs that have leaves left. The last has the lowest key, and is the newest of those that have it.
    order: Vec<u16>,
    /// The key that was read last.
    key: Vec<u8>,
}

impl Compaction {
    pub(super) fn new(bodies: &[&Body], queue: &mut Queue) -> Result<Self> {
        let mut compaction = Self {
            leaves: bodies.iter().map(|body| LeafReader::new(body, queue)).collect::<Result<_>>()?,
            versions: bodies.iter().map(|body| VersionReader::new(body)).collect(),
            order: Vec::new(),
            key: Vec::new(),
        };
        (0..bodies.len() as u16).for_each(|input| compaction.put_in_order(input));
        Ok(compaction)
    }

    #[inline]
    fn put_in_order(&mut self, input: u16) {
        let Some(key) = self.leaves[usize::from(input)].key() else { return };
        let comes_later = |other: &u16| {
            let order = self.leaves[usize::from(*other)].key().cmp(&Some(key));
            order.then(input.cmp(other)).is_gt()
        };
        // Most leaves come from the old bottom run, which then stays at or near the end.
        let place = self.order.iter().rposition(comes_later).map_or(0, |later| later + 1);
        self.order.insert(place, input);
    }

    /// Adds the leaves that it reads to `done`. Returns whether anything remains to be written.
    pub(super) fn slice(&mut self, builder: &mut RunBuilder, done: &mut u64, queue: &mut Queue) -> Result<bool> {
        if builder.backlog_bytes() > 0 {
            builder.continue_batch(&mut Inputs { queue, readers: &mut self.versions })?;
            return Ok(true);
        }
        let limit = *done + LEAVES_PER_SLICE;
        while *done < limit
            && !builder.batch_is_full()
            && let Some(input) = self.order.pop()
        {
            let leaves = &mut self.leaves[usize::from(input)];
            if let Some((_, key)) = leaves.key().filter(|&(_, key)| key != self.key) {
                key.clone_into(&mut self.key);
                leaves.load_live_value(input, &mut builder.items)?;
                builder.end_key(&self.key);
            }
            leaves.advance(queue)?;
            self.put_in_order(input);
            *done += 1;
        }
        builder.start_batch(&mut Inputs { queue, readers: &mut self.versions })?;
        Ok(!self.order.is_empty() || builder.backlog_bytes() > 0)
    }
}
