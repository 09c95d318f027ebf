//! Reads the index and the objects of a target, checks each against what refers to it, and walks the trees of spans.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use colestore_engine::{Block, Height};

use crate::error::{Error, Result};
use crate::layout::{
    BlockFileReader, BlockId, ChainHash, Fault, Index, IndexFault, MAX_BLOCK_FILE_LEN, MAX_INDEX_LEN, MAX_LIST_LEN,
    MAX_SPAN_LIST_LEN, ObjectRef, PieceList, Snapshot, Span, decompress,
};
use crate::target::{OBJECTS, Target, Version};

pub(crate) const INDEX: &str = "index";

/// The index as it was when a snapshot was last added or dropped. Only an operator reads it, if the index is lost.
pub(crate) const INDEX_COPY: &str = "index.copy";

/// A restore holds the spans of its block files, at some 250 bytes each. A week of the default backup has about 120,000.
const MAX_BLOCK_FILES: usize = 1 << 22;

/// The index, and the version of its file.
#[derive(Clone)]
pub(crate) struct StoredIndex {
    pub(crate) index: Index,
    pub(crate) version: Version,
}

/// A time as the index has it.
pub(crate) fn millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

pub(crate) fn time_of(millis: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis)
}

pub(crate) fn path_of(object: &ObjectRef) -> String {
    format!("{OBJECTS}/{}", object.name())
}

impl Target {
    /// Gives `None` if the target has no index.
    pub(crate) fn find_index(&self) -> Result<Option<StoredIndex>> {
        let Some(version) = self.get(INDEX, MAX_INDEX_LEN)? else { return Ok(None) };
        match Index::decode(&version.bytes) {
            Ok(index) => Ok(Some(StoredIndex { index, version })),
            Err(IndexFault::Damaged(cause)) => Err(self.damaged_index(&cause)),
            Err(IndexFault::NewerVersion(version)) => Err(Error::NewerFormat { target: self.to_string(), version }),
        }
    }

    pub(crate) fn read_index(&self) -> Result<StoredIndex> {
        match self.find_index()? {
            Some(stored) => Ok(stored),
            None if self.get(INDEX_COPY, MAX_INDEX_LEN)?.is_some() => Err(self.damaged_index("it is missing")),
            None => Err(Error::invalid(format_args!("{self} holds no backup"))),
        }
    }

    pub(crate) fn damaged_index(&self, cause: &str) -> Error {
        self.damaged(INDEX, format!("{cause}; {INDEX_COPY} is an earlier index, which can be copied over it"))
    }

    /// Replaces the index if it still is `expected`. Gives `None` if it may not have been.
    pub(crate) fn swap_index(&self, expected: Option<&StoredIndex>, index: Index) -> Result<Option<StoredIndex>> {
        let bytes = index.encode();
        if bytes.len() as u64 > MAX_INDEX_LEN {
            return Err(Error::invalid(format_args!(
                "the index of {self} is full; drop old backups with `backup prune`"
            )));
        }
        let version = self.swap(INDEX, expected.map(|stored| &stored.version), bytes.into())?;
        Ok(version.map(|version| StoredIndex { index, version }))
    }

    pub(crate) fn copy_index(&self, index: &Index) -> Result<()> {
        self.put(INDEX_COPY, Index { holder: None, ..index.clone() }.encode().into())
    }

    /// Turns a fault of this object into an error.
    pub(crate) fn blame<T>(&self, object: &ObjectRef, outcome: Result<T, Fault>) -> Result<T> {
        outcome.map_err(|cause| self.damaged(&path_of(object), cause))
    }

    /// An object's stored bytes, which hold at most `max_len` bytes of contents.
    pub(crate) fn fetch(&self, object: &ObjectRef, max_len: usize) -> Result<Bytes> {
        self.blame(object, object.check_len(max_len))?;
        let stored = self.get(&path_of(object), object.bytes)?.ok_or_else(|| "it is missing".to_owned());
        self.blame(object, stored.and_then(|stored| object.check(&stored.bytes).map(|()| stored.bytes)))
    }

    fn contents(&self, object: &ObjectRef, max_len: usize) -> Result<Vec<u8>> {
        self.blame(object, decompress(&self.fetch(object, max_len)?, max_len))
    }

    pub(crate) fn piece_list(&self, snapshot: &Snapshot) -> Result<PieceList> {
        self.blame(&snapshot.list, PieceList::decode(&self.contents(&snapshot.list, MAX_LIST_LEN)?))
    }

    pub(crate) fn spans_in(&self, list: &Span) -> Result<Vec<Span>> {
        self.blame(&list.object, list.decode_list(&self.contents(&list.object, MAX_SPAN_LIST_LEN)?))
    }

    /// Visits each span, oldest first, and goes into a list if `visit` says so. It hands the damage of a list to
    /// `on_damage`, and goes on if that succeeds.
    pub(crate) fn walk(
        &self,
        spans: &[Span],
        mut visit: impl FnMut(&Span) -> bool,
        mut on_damage: impl FnMut(Error) -> Result<()>,
    ) -> Result<()> {
        let mut stack: Vec<Span> = spans.iter().rev().copied().collect();
        while let Some(span) = stack.pop() {
            if visit(&span) && span.depth > 0 {
                match self.spans_in(&span) {
                    Err(error) if error.is_damage() => on_damage(error)?,
                    inner => stack.extend(inner?.into_iter().rev()),
                }
            }
        }
        Ok(())
    }

    /// The block files that have any of these heights, oldest first.
    pub(crate) fn block_files(&self, spans: &[Span], heights: RangeInclusive<Height>) -> Result<Vec<Span>> {
        self.block_files_up_to(MAX_BLOCK_FILES, spans, heights)
    }

    fn block_files_up_to(&self, limit: usize, spans: &[Span], heights: RangeInclusive<Height>) -> Result<Vec<Span>> {
        let mut files = Vec::new();
        let visit = |span: &Span| {
            let is_wanted =
                files.len() <= limit && span.parent.height < *heights.end() && span.last.height >= *heights.start();
            files.extend((is_wanted && span.depth == 0).then_some(*span));
            is_wanted
        };
        self.walk(spans, visit, Err)?;
        if files.len() > limit {
            let (first, last) = heights.into_inner();
            return Err(Error::NotCovered(format!(
                "the blocks {first} to {last} lie in over {limit} files of {self}; restore a height nearer to a snapshot"
            )));
        }
        // A file that was listed twice would be fetched once, and fill the disk twice.
        let mut serials = BTreeSet::new();
        if let Some(file) = files.iter().find(|file| !serials.insert(file.object.serial)) {
            return Err(self.damaged(&path_of(&file.object), "it is listed twice".to_owned()));
        }
        Ok(files)
    }

    /// Visits the blocks of a file's span, given the file's stored bytes.
    pub(crate) fn read_blocks(
        &self,
        file: &Span,
        stored: &[u8],
        mut visit: impl FnMut(Block, BlockId, ChainHash) -> Result<()>,
    ) -> Result<()> {
        let contents = self.blame(&file.object, decompress(stored, MAX_BLOCK_FILE_LEN))?;
        let mut reader = BlockFileReader::new(&contents, file.parent.height);
        for _ in file.parent.height..file.last.height {
            let next = self.blame(&file.object, reader.next_block())?;
            let next = next.filter(|(_, id, _)| id.height < file.last.height || *id == file.last);
            let (block, id, chain_hash) =
                self.blame(&file.object, next.ok_or_else(|| "it has other blocks than it is said to".into()))?;
            visit(block, id, chain_hash)?;
        }
        Ok(())
    }

    /// The block that the backups have at this height, if any.
    pub(crate) fn block_at(&self, index: &Index, height: Height) -> Result<Option<BlockId>> {
        let snapshots = index.snapshots.iter().map(|snapshot| snapshot.block);
        let mut found = snapshots.chain(index.blocks.iter().map(|span| span.last)).find(|id| id.height == height);
        if found.is_none()
            && let Some(file) = self.block_files(&index.blocks, height..=height)?.pop()
        {
            if file.last.height == height {
                return Ok(Some(file.last));
            }
            self.read_blocks(&file, &self.fetch(&file.object, MAX_BLOCK_FILE_LEN)?, |_, id, _| {
                found = found.or(Some(id).filter(|id| id.height == height));
                Ok(())
            })?;
        }
        Ok(found)
    }

    /// Drops the blocks up to `height`, but for those that share a file with a later one.
    pub(crate) fn drop_blocks_until(&self, spans: &mut Vec<Span>, height: Height) -> Result<()> {
        loop {
            spans.retain(|span| span.last.height > height);
            let Some(list) = spans.first().filter(|span| span.depth > 0 && span.parent.height < height) else {
                return Ok(());
            };
            let inner = self.spans_in(list)?;
            spans.splice(..1, inner);
        }
    }

    /// Drops the blocks above `last`.
    pub(crate) fn drop_blocks_after(&self, spans: &mut Vec<Span>, last: BlockId) -> Result<()> {
        while let Some(span) = spans.pop_if(|span| span.last.height > last.height) {
            match span.depth {
                _ if span.parent.height >= last.height => {}
                0 => spans.push(Span { last, ..span }),
                _ => spans.extend(self.spans_in(&span)?),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use colestore_engine::Digest;

    use super::*;
    use crate::layout::Serial;
    use crate::target::Environment;

    #[test]
    fn no_list_is_fetched_once_there_are_too_many_block_files() {
        let dir = tempfile::tempdir().unwrap();
        let target = Target::new(dir.path(), &Environment::default()).unwrap();
        let block = |height| BlockId::new(height, Digest([0; 32]), b"");
        let span = |height, depth| Span {
            parent: block(height - 1),
            last: block(height),
            depth,
            object: ObjectRef::of(Serial(1, height), b""),
        };
        // The list is missing.
        let spans = [span(1, 0), span(2, 0), span(3, 0), span(4, 1)];
        assert_eq!(target.block_files_up_to(2, &spans, 1..=2).unwrap(), spans[..2]);
        let error = target.block_files_up_to(2, &spans, 1..=4).unwrap_err();
        assert!(error.to_string().contains("the blocks 1 to 4 lie in over 2 files"), "{error}");
    }
}
