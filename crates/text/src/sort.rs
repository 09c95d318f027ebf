//! Sorts any number of key/value records by key, in bounded memory.
//!
//! Records gather in memory. Whenever they fill the budget, they are sorted and appended to one unnamed file under
//! `TMPDIR` as a batch. Reading merges the batches, and holds a small buffer and one key for each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

const BUDGET_BYTES: usize = 64 << 20;
const READ_BUFFER_BYTES: usize = 16 << 10;
const WRITE_BUFFER_BYTES: usize = 256 << 10;

/// Takes records in any order. Records with equal keys are all kept. An error names `TMPDIR`.
pub struct Sorter {
    budget: usize,
    memory: Batch,
    file: Option<BatchFile>,
}

impl Default for Sorter {
    /// A sorter that uses 64 MiB of memory.
    fn default() -> Self {
        Self::with_budget(BUDGET_BYTES)
    }
}

impl Sorter {
    pub fn with_budget(budget: usize) -> Self {
        Self { budget, memory: Batch::default(), file: None }
    }

    /// Adds a record. Its key and its value are each under 1 GiB.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.memory.push(key, value);
        if self.memory.bytes() >= self.budget { self.write_batch().map_err(explain) } else { Ok(()) }
    }

    /// The records, in the order of their keys.
    pub fn finish(mut self) -> io::Result<Sorted> {
        if self.file.is_some() {
            self.write_batch().map_err(explain)?;
        }
        Ok(Sorted(match self.file {
            Some(file) => Records::OnDisk(Merge::start(file).map_err(explain)?),
            None => {
                self.memory.sort();
                Records::InMemory { batch: self.memory, next: 0 }
            }
        }))
    }

    fn write_batch(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(BatchFile { file: Arc::new(tempfile::tempfile()?), batches: Vec::new() }),
        };
        self.memory.sort();
        file.append(&self.memory)?;
        self.memory.data.clear();
        self.memory.entries.clear();
        Ok(())
    }
}

/// Sorted records, which can be read more than once.
pub struct Sorted(Records);

enum Records {
    InMemory { batch: Batch, next: usize },
    OnDisk(Merge),
}

impl Sorted {
    /// The next key and value.
    pub fn next_record(&mut self) -> io::Result<Option<(&[u8], &[u8])>> {
        match &mut self.0 {
            Records::InMemory { batch, next } => {
                let entry = batch.entries.get(*next);
                *next += 1;
                Ok(entry.map(|entry| (entry.key(&batch.data), entry.value(&batch.data))))
            }
            Records::OnDisk(merge) => merge.next_record().map_err(explain),
        }
    }

    /// The key that `next_record` will give.
    pub fn peek_key(&self) -> Option<&[u8]> {
        match &self.0 {
            Records::InMemory { batch, next } => batch.entries.get(*next).map(|entry| entry.key(&batch.data)),
            Records::OnDisk(merge) => merge.heads.peek().map(|Reverse(head)| &head.key[..]),
        }
    }

    /// Goes back to the first record.
    pub fn rewind(&mut self) -> io::Result<()> {
        match &mut self.0 {
            Records::InMemory { next, .. } => *next = 0,
            Records::OnDisk(merge) => *merge = Merge::start(merge.file.clone()).map_err(explain)?,
        }
        Ok(())
    }
}

#[derive(Default)]
struct Batch {
    /// Each record's key, then its value.
    data: Vec<u8>,
    entries: Vec<Entry>,
}

struct Entry {
    /// The key's first 16 bytes, padded with zeros. They settle most comparisons without a look at `data`.
    prefix: u128,
    start: usize,
    key_len: u32,
    value_len: u32,
}

impl Entry {
    fn key<'a>(&self, data: &'a [u8]) -> &'a [u8] {
        &data[self.start..][..self.key_len as usize]
    }

    fn value<'a>(&self, data: &'a [u8]) -> &'a [u8] {
        &data[self.start + self.key_len as usize..][..self.value_len as usize]
    }
}

impl Batch {
    fn push(&mut self, key: &[u8], value: &[u8]) {
        debug_assert!(key.len().max(value.len()) < 1 << 30);
        let mut prefix = [0; 16];
        let len = key.len().min(prefix.len());
        prefix[..len].copy_from_slice(&key[..len]);
        self.entries.push(Entry {
            prefix: u128::from_be_bytes(prefix),
            start: self.data.len(),
            key_len: key.len() as u32,
            value_len: value.len() as u32,
        });
        self.data.extend_from_slice(key);
        self.data.extend_from_slice(value);
    }

    fn bytes(&self) -> usize {
        self.data.len() + size_of_val(&self.entries[..])
    }

    fn sort(&mut self) {
        let data = &self.data;
        self.entries.sort_unstable_by(|a, b| a.prefix.cmp(&b.prefix).then_with(|| a.key(data).cmp(b.key(data))));
    }
}

/// Sorted batches, one after another. A key or value is stored as its length in 4 bytes, then its bytes.
#[derive(Clone)]
struct BatchFile {
    file: Arc<File>,
    batches: Vec<Range<u64>>,
}

impl BatchFile {
    fn append(&mut self, batch: &Batch) -> io::Result<()> {
        let start = self.batches.last().map_or(0, |last| last.end);
        let mut end = start;
        let mut writer = BufWriter::with_capacity(WRITE_BUFFER_BYTES, &*self.file);
        for part in batch.entries.iter().flat_map(|entry| [entry.key(&batch.data), entry.value(&batch.data)]) {
            writer.write_all(&(part.len() as u32).to_le_bytes())?;
            writer.write_all(part)?;
            end += 4 + part.len() as u64;
        }
        self.batches.push(start..end);
        writer.flush()
    }
}

struct Merge {
    file: BatchFile,
    /// One for each batch. Each stands just after the key that is in `heads`.
    readers: Vec<BufReader<FileRange>>,
    heads: BinaryHeap<Reverse<Head>>,
    /// The record that was handed out last.
    key: Vec<u8>,
    value: Vec<u8>,
}

/// The first key that a batch has left.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    key: Vec<u8>,
    batch: usize,
}

impl Merge {
    fn start(file: BatchFile) -> io::Result<Self> {
        let mut readers = Vec::new();
        let mut heads = BinaryHeap::new();
        for range in file.batches.iter().filter(|range| !range.is_empty()).cloned() {
            let mut reader = BufReader::with_capacity(READ_BUFFER_BYTES, FileRange { file: file.file.clone(), range });
            let mut key = Vec::new();
            read_sized(&mut reader, &mut key)?;
            heads.push(Reverse(Head { key, batch: readers.len() }));
            readers.push(reader);
        }
        Ok(Self { file, readers, heads, key: Vec::new(), value: Vec::new() })
    }

    fn next_record(&mut self) -> io::Result<Option<(&[u8], &[u8])>> {
        let Some(mut lowest) = self.heads.peek_mut() else { return Ok(None) };
        let reader = &mut self.readers[lowest.0.batch];
        std::mem::swap(&mut self.key, &mut lowest.0.key);
        read_sized(reader, &mut self.value)?;
        if reader.fill_buf()?.is_empty() {
            PeekMut::pop(lowest);
        } else {
            read_sized(reader, &mut lowest.0.key)?;
        }
        Ok(Some((&self.key, &self.value)))
    }
}

fn read_sized(reader: &mut impl Read, out: &mut Vec<u8>) -> io::Result<()> {
    let mut len = [0; 4];
    reader.read_exact(&mut len)?;
    out.resize(u32::from_le_bytes(len) as usize, 0);
    reader.read_exact(out)
}

/// Reads one range of a file that others read too.
struct FileRange {
    file: Arc<File>,
    range: Range<u64>,
}

impl Read for FileRange {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.range.end - self.range.start).min(buffer.len() as u64) as usize;
        let read = self.file.read_at(&mut buffer[..wanted], self.range.start)?;
        self.range.start += read as u64;
        Ok(read)
    }
}

fn explain(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{error}; set TMPDIR to a directory with enough room"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_budget_gives_the_same_records_on_every_reading() {
        let mut random = fastrand::Rng::with_seed(1);
        // Few byte values, so that keys repeat, share long prefixes and end in zeros.
        let mut bytes = |most| (0..random.usize(..most)).map(|_| random.u8(..9) / 8).collect::<Vec<u8>>();
        let mut records: Vec<_> = (0..500).map(|_| (bytes(24), bytes(200))).collect();
        records.push((vec![1], vec![7; 3 * READ_BUFFER_BYTES]));
        let mut expected = records.clone();
        expected.sort();
        for budget in [1, 1_000, 30_000, BUDGET_BYTES] {
            let mut sorter = Sorter::with_budget(budget);
            for (key, value) in &records {
                sorter.push(key, value).unwrap();
                assert!(sorter.memory.bytes() < budget);
            }
            let mut sorted = sorter.finish().unwrap();
            for _ in 0..2 {
                let mut read = Vec::new();
                while let Some(next_key) = sorted.peek_key().map(<[u8]>::to_vec) {
                    let (key, value) = sorted.next_record().unwrap().unwrap();
                    assert_eq!(key, next_key);
                    read.push((next_key, value.to_vec()));
                }
                assert_eq!(sorted.next_record().unwrap(), None);
                assert!(read.is_sorted_by_key(|(key, _)| key));
                read.sort();
                assert_eq!(read, expected);
                sorted.rewind().unwrap();
            }
        }
    }
}
