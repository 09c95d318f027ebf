//! The reads that a block makes before it is committed, and the check of their answers.

use std::time::Instant;

use anyhow::{Result, bail, ensure};
use colestore_workload::{FirstRead, FirstReads, Key, Op, Workload};

use super::Run;
use crate::sample::Sample;
use crate::subject::ReadMode;

pub struct BlockReader {
    mode: ReadMode,
    chooser: FirstReads,
    reads: Vec<FirstRead>,
    keys: Vec<Key>,
}

impl BlockReader {
    /// `absent_share` of the reads are for keys that are never written.
    pub fn new(workload: &Workload, mode: ReadMode, absent_share: f64) -> Self {
        Self { mode, chooser: FirstReads::new(workload, absent_share, 1), reads: Vec::new(), keys: Vec::new() }
    }
}

impl Run {
    /// Reads the keys of the block that `ops` make, unless blocks write blind.
    pub(super) fn read_first(&mut self, ops: &[Op]) -> Result<()> {
        let Some(BlockReader { mode, chooser, reads, keys }) = &mut self.reader else { return Ok(()) };
        chooser.next(&self.generator, ops, reads);
        keys.clear();
        keys.extend(reads.iter().map(|read| read.key));

        let mut unanswered = reads.iter();
        let mut wrong = None;
        let start = Instant::now();
        self.subject.read_first(keys, *mode, &mut |value| {
            let read = unanswered.next().expect("a store gives no more answers than it was asked for");
            if !is_right(read, value, &self.sample) {
                wrong = Some(read.key);
            }
        })?;
        self.progress.reading += start.elapsed();
        self.progress.reads += keys.len() as u64;

        ensure!(unanswered.len() == 0, "{} leaves reads unanswered before block {}", self.name, self.height);
        if let Some(key) = wrong {
            bail!("{} reads a wrong value for 0x{} before block {}", self.name, const_hex::encode(key), self.height);
        }
        Ok(())
    }
}

/// Every key must be present or absent as it should be, and a sampled one must have the value that was written last.
#[inline]
fn is_right(read: &FirstRead, value: Option<&[u8]>, sample: &Sample) -> bool {
    value.is_some() == read.is_present
        && (!sample.covers(&read.key) || sample.values.get(&read.key[..]).map(Vec::as_slice) == value)
}

#[cfg(test)]
mod tests {
    use colestore::Block;
    use colestore_workload::key;

    use super::*;
    use crate::sample::HOT_KEY;

    #[test]
    fn stale_lost_and_invented_values_are_wrong() {
        let mut sample = Sample::new(4_000_000);
        sample.apply(Block::new(1).put(key(HOT_KEY), "old"));
        sample.apply(Block::new(2).put(key(HOT_KEY), "new"));
        let hot = FirstRead { key: key(HOT_KEY), is_present: true };
        assert!(is_right(&hot, Some(b"new"), &sample));
        assert!(!is_right(&hot, Some(b"old"), &sample));
        assert!(!is_right(&FirstRead { key: key(1), is_present: true }, None, &sample));
        assert!(!is_right(&FirstRead { key: key(1), is_present: false }, Some(b"new"), &sample));
    }
}
