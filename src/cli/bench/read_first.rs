//! `bench --read-first`: the reads that a block makes before it is committed. Each answer is checked.

use std::hint::black_box;

use super::args::ReadFirst;
use super::reads::missing;
use crate::cli::{Failure, Result, Target};
use colestore_text::Hex;
use colestore_workload::{FirstRead, FirstReads, Generator, Op};

pub(super) struct BlockReader {
    mode: ReadFirst,
    chooser: FirstReads,
    reads: Vec<FirstRead>,
}

impl BlockReader {
    pub(super) fn new(mode: ReadFirst, chooser: FirstReads) -> Self {
        Self { mode, chooser, reads: Vec::new() }
    }

    /// Chooses the reads of the block that `generator` has just produced.
    pub(super) fn plan(&mut self, generator: &Generator, ops: &[Op]) -> &[FirstRead] {
        self.chooser.next(generator, ops, &mut self.reads);
        &self.reads
    }

    /// Makes the planned reads.
    pub(super) fn read(&self, target: &dyn Target) -> Result<()> {
        match self.mode {
            ReadFirst::Single => {
                self.reads.iter().try_for_each(|read| check(read, black_box(target.get(&read.key, None)?).is_some()))
            }
            ReadFirst::Batched => {
                let keys: Vec<&[u8]> = self.reads.iter().map(|read| &read.key[..]).collect();
                let values = black_box(target.get_many(&keys, None)?);
                self.reads.iter().zip(values).try_for_each(|(read, value)| check(read, value.is_some()))
            }
        }
    }
}

fn check(read: &FirstRead, is_found: bool) -> Result<()> {
    match (read.is_present, is_found) {
        (true, false) => Err(missing(&read.key)),
        (false, true) => {
            Err(Failure::failed(format_args!("the store has a value for {}, which was never written", Hex(&read.key))))
        }
        _ => Ok(()),
    }
}
