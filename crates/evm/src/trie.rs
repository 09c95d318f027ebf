//! The root of a Merkle Patricia trie whose leaves arrive in any order, in bounded memory.
//!
//! The trie needs them sorted. Whenever they fill the budget, they are sorted and added to one temporary file as a
//! batch, and at the end the batches are merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use alloy_rlp::Encodable;
use alloy_trie::{HashBuilder, Nibbles};
use revm::primitives::B256;

use super::Result;

const BUDGET_BYTES: usize = 128 << 20;
const READ_BYTES: usize = 32 << 10;

/// A leaf starts with its 32-byte key and the length of its value.
const HEAD: usize = 33;

/// For accounts, whose RLP has at most 110 bytes.
pub(super) type AccountTrie = Trie<{ HEAD + 110 }>;

/// For slots, whose RLP has at most 33 bytes.
pub(super) type StorageTrie = Trie<{ HEAD + 33 }>;

/// Each leaf is padded to `N` bytes.
pub(super) struct Trie<const N: usize> {
    leaves: Vec<[u8; N]>,
    batch_len: usize,
    /// The file, and how many full batches it holds.
    spilled: Option<(File, u64)>,
}

impl<const N: usize> Default for Trie<N> {
    fn default() -> Self {
        Self { leaves: Vec::new(), batch_len: BUDGET_BYTES / N, spilled: None }
    }
}

impl<const N: usize> Trie<N> {
    /// Each key is added once.
    pub(super) fn add(&mut self, key: B256, value: &impl Encodable) -> Result<()> {
        let mut leaf = [0; N];
        leaf[..32].copy_from_slice(key.as_slice());
        leaf[32] = value.length() as u8;
        value.encode(&mut &mut leaf[HEAD..]);
        self.leaves.push(leaf);
        if self.leaves.len() == self.batch_len { self.spill().map_err(temporary_file) } else { Ok(()) }
    }

    fn spill(&mut self) -> io::Result<()> {
        let (file, batches) = match &mut self.spilled {
            Some(spilled) => spilled,
            none => none.insert((tempfile::tempfile()?, 0)),
        };
        self.leaves.sort_unstable();
        file.write_all(self.leaves.as_flattened())?;
        *batches += 1;
        self.leaves.clear();
        Ok(())
    }

    /// Leaves the trie empty.
    pub(super) fn take_root(&mut self) -> Result<B256> {
        let mut builder = HashBuilder::default();
        let mut add = |leaf: &[u8; N]| builder.add_leaf(Nibbles::unpack(&leaf[..32]), &leaf[HEAD..][..leaf[32].into()]);
        self.leaves.sort_unstable();
        match self.spilled.take() {
            None => self.leaves.iter().for_each(add),
            Some((file, batches)) => self.merge(&file, batches, &mut add).map_err(temporary_file)?,
        }
        self.leaves.clear();
        Ok(builder.root())
    }

    fn merge(&self, file: &File, batches: u64, add: &mut impl FnMut(&[u8; N])) -> io::Result<()> {
        let batch_bytes = (self.batch_len * N) as u64;
        let mut sources: Vec<(Box<dyn Read>, usize)> = vec![(Box::new(self.leaves.as_flattened()), self.leaves.len())];
        for batch in 0..batches {
            let part = Part { file, range: batch * batch_bytes..(batch + 1) * batch_bytes };
            sources.push((Box::new(BufReader::with_capacity(READ_BYTES, part)), self.batch_len));
        }
        let mut advance = |index: usize, heads: &mut BinaryHeap<_>| {
            if let (source, left @ 1..) = &mut sources[index] {
                let mut leaf = [0; N];
                source.read_exact(&mut leaf)?;
                *left -= 1;
                heads.push(Reverse((leaf, index)));
            }
            io::Result::Ok(())
        };
        let mut heads = BinaryHeap::new();
        (0..=batches as usize).try_for_each(|index| advance(index, &mut heads))?;
        while let Some(Reverse((leaf, index))) = heads.pop() {
            add(&leaf);
            advance(index, &mut heads)?;
        }
        Ok(())
    }
}

/// A range of a file that others read too.
struct Part<'a> {
    file: &'a File,
    range: Range<u64>,
}

impl Read for Part<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.range.end - self.range.start).min(buffer.len() as u64) as usize;
        let read = self.file.read_at(&mut buffer[..wanted], self.range.start)?;
        self.range.start += read as u64;
        Ok(read)
    }
}

fn temporary_file(error: io::Error) -> super::Error {
    colestore_engine::Error::io("sort the trie's leaves in TMPDIR, which is", std::env::temp_dir(), error).into()
}

#[cfg(test)]
mod tests {
    use alloy_trie::TrieAccount;
    use alloy_trie::root::state_root_unsorted;
    use revm::primitives::{U256, keccak256};

    use super::*;

    #[test]
    fn spilling_does_not_change_the_root() {
        let leaf = |index: u64| {
            let mut account = TrieAccount::default();
            (account.nonce, account.balance) = (u64::MAX >> (index % 64), U256::MAX >> (index % 256));
            (keccak256(index.to_be_bytes()), account)
        };
        for batch_len in [1, 7, 300, 1000] {
            let mut trie = AccountTrie { batch_len, ..Trie::default() };
            for count in [600, 0, 7] {
                (0..count).map(leaf).for_each(|(key, account)| trie.add(key, &account).unwrap());
                assert_eq!(trie.spilled.is_some(), count as usize >= batch_len);
                assert_eq!(trie.take_root().unwrap(), state_root_unsorted((0..count).map(leaf)));
            }
        }
    }
}
