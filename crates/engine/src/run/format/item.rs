//! How the version file holds a key's earlier versions.
//!
//! A version tree is not stored as nodes. It is stored as a *record*: a list of *items*, oldest first, from which
//! `version_tree.rs` rebuilds the nodes. An item is one of these:
//!
//! - a version;
//! - the hash of a pruned subtree;
//! - a pointer to a large subtree, which has a record of its own.
//!
//! Whatever a record's items point to, a subtree or a long value, lies just before the record and in the same order.
//! Together they are the record's *extent*:
//!
//! ```text
//! | extent of subtree S | long value V | record: pruned hash, S, version, version with V |
//! ```
//!
//! Invariants:
//!
//! - An extent holds lengths but no offsets, so a merge can copy it as it is.
//! - Heights rise from item to item, and pruned items come before all others.

use std::ops::Range;

use bytes::Bytes;
use colestore_proof::internal::{Hash, MAX_LEVEL, MAX_RANK, Reader, Subtree, Value, put_varint};

use crate::{Error, HashFunction, Height, MAX_VALUE_LEN, Result};

/// A longer value is stored *apart*: on its own in the version file. Inline, it would leave room for few keys in a page
/// or few versions in a record.
pub(crate) const MAX_INLINE_VALUE: usize = 1024;

// An item starts with one of these, or with `INLINE` plus the length of its value.
pub(crate) const DELETED: u64 = 0;
pub(crate) const APART: u64 = 1;
const PRUNED: u64 = 2;
const STORED: u64 = 3;
pub(crate) const INLINE: u64 = 4;

/// A position in the version file of one of the runs being read. `input` says which run, and `offset` is in that file's
/// stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(crate) input: u16,
    pub(crate) offset: u64,
}

/// A record with all that it points to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    pub(crate) place: Place,
    pub(crate) len: u64,
    /// The record is the last this many bytes.
    pub(crate) record_len: u64,
}

/// Where a long value lies in the version file, with its length and hash.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Apart {
    pub(crate) place: Place,
    pub(crate) len: u32,
    pub(crate) hash: Hash,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum ItemValue {
    Deleted,
    /// In `Items::data`.
    Here {
        start: usize,
        len: u32,
    },
    Apart(Apart),
}

/// A subtree with a record of its own. `first` and `last` are the heights of the versions that it still holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stored {
    pub(crate) subtree: Subtree,
    pub(crate) first: Height,
    pub(crate) last: Height,
    pub(crate) extent: Extent,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Item {
    Version(Height, ItemValue),
    Pruned(Subtree),
    Stored(Stored),
}

impl Item {
    /// The lowest and highest height that it holds; `None` if it is pruned.
    #[inline]
    pub(crate) fn heights(&self) -> Option<(Height, Height)> {
        match *self {
            Self::Version(height, _) => Some((height, height)),
            Self::Pruned(_) => None,
            Self::Stored(Stored { first, last, .. }) => Some((first, last)),
        }
    }
}

/// The version files that items point into.
pub(crate) trait VersionFiles {
    fn read(&mut self, place: Place, len: usize) -> Result<Bytes>;
    fn damaged(&self, place: Place, cause: &'static str) -> Error;

    /// A leaf's value, wherever it lies.
    fn latest_value(&mut self, value: &PlacedValue<'_>) -> Result<Option<Bytes>> {
        match *value {
            PlacedValue::Deleted => Ok(None),
            PlacedValue::Inline(bytes) => Ok(Some(Bytes::copy_from_slice(bytes))),
            PlacedValue::Apart(apart) => self.read(apart.place, apart.len as usize).map(Some),
        }
    }
}

/// Items, and the bytes of their values.
#[derive(Default)]
pub(crate) struct Items {
    pub(crate) list: Vec<Item>,
    pub(crate) data: Vec<u8>,
    /// The lengths of the extents of the stored subtrees that were loaded into `list`.
    pub(crate) stored_bytes: u64,
    /// How many more items that are not pruned may be loaded, if there is a limit.
    allowance: Option<usize>,
}

impl Items {
    /// A list for records that are not trusted. An item of two bytes on disk takes a hundred times that in memory. So
    /// loading fails after `limit` items, not counting pruned ones.
    pub(crate) fn limited(limit: usize) -> Self {
        Self { allowance: Some(limit), ..Self::default() }
    }

    /// How many more items that are not pruned may be loaded.
    pub(crate) fn allowance(&self) -> usize {
        self.allowance.unwrap_or(usize::MAX)
    }

    pub(crate) fn clear(&mut self) {
        self.list.clear();
        self.data.clear();
        self.stored_bytes = 0;
    }

    #[inline]
    pub(crate) fn push_version(&mut self, height: Height, value: Option<&[u8]>) {
        let value = value.map_or(ItemValue::Deleted, |value| {
            self.data.extend_from_slice(value);
            ItemValue::Here { start: self.data.len() - value.len(), len: value.len() as u32 }
        });
        self.list.push(Item::Version(height, value));
    }

    /// Appends an item of another list.
    pub(crate) fn push_from(&mut self, other: &Self, item: Item) {
        match item {
            Item::Version(height, ItemValue::Here { start, len }) => {
                self.push_version(height, Some(other.at(start, len)))
            }
            item => self.list.push(item),
        }
    }

    #[inline]
    pub(crate) fn at(&self, start: usize, len: u32) -> &[u8] {
        &self.data[start..][..len as usize]
    }

    /// A value as it enters a hash.
    #[inline]
    pub(crate) fn hashed(&self, function: HashFunction, value: &ItemValue) -> Value<'_> {
        match *value {
            ItemValue::Deleted => Value::Deleted,
            ItemValue::Here { start, len } => Value::new(function, Some(self.at(start, len))),
            ItemValue::Apart(Apart { len, hash, .. }) => Value::Long { len, hash },
        }
    }

    /// A whole value.
    pub(crate) fn value(&self, files: &mut impl VersionFiles, value: &ItemValue) -> Result<Option<Bytes>> {
        match *value {
            ItemValue::Deleted => Ok(None),
            ItemValue::Here { start, len } => Ok(Some(Bytes::copy_from_slice(self.at(start, len)))),
            ItemValue::Apart(apart) => files.read(apart.place, apart.len as usize).map(Some),
        }
    }

    /// Appends the items of a key's outermost record, and returns their places in `list`.
    pub(crate) fn load(&mut self, files: &mut impl VersionFiles, extent: Extent) -> Result<Range<usize>> {
        self.load_below(files, extent, MAX_LEVEL + 1)
    }

    /// Appends the items of a stored subtree, and returns their places in `list`.
    pub(crate) fn load_stored(&mut self, files: &mut impl VersionFiles, stored: &Stored) -> Result<Range<usize>> {
        let loaded = self.load_below(files, stored.extent, stored.subtree.level)?;
        let mut heights = self.list[loaded.clone()].iter().filter_map(Item::heights);
        let first = heights.next();
        if first
            .zip(heights.next_back().or(first))
            .is_none_or(|(first, last)| (first.0, last.1) != (stored.first, stored.last))
        {
            return Err(files.damaged(stored.extent.place, "a subtree does not hold the heights that its parent says"));
        }
        Ok(loaded)
    }

    /// Loads a record whose subtrees must all have a level below `level`. Levels therefore fall from a record to those
    /// that it points to, which bounds the depth of every recursion over them.
    fn load_below(&mut self, files: &mut impl VersionFiles, extent: Extent, level: u8) -> Result<Range<usize>> {
        let place = Place { offset: extent.place.offset + (extent.len - extent.record_len), ..extent.place };
        let record = files.read(place, extent.record_len as usize)?;
        let start = self.list.len();
        match self.decode(&record, extent.place, level) {
            Some(end) if end == place.offset => Ok(start..self.list.len()),
            _ => Err(files.damaged(place, "a record of versions is malformed")),
        }
    }

    /// Appends a record's items. `place` is the start of the record's extent. Returns the offset at which the parts
    /// that its items point to end, which must be where the record starts.
    fn decode(&mut self, record: &[u8], mut place: Place, level: u8) -> Option<u64> {
        let mut input = Reader(record);
        let mut previous: Option<Height> = None;
        let subtree = |input: &mut Reader<'_>| {
            input.array().map(Subtree::from_bytes).filter(|s| s.level < level && s.rank <= MAX_RANK)
        };
        while !input.0.is_empty() {
            let code = input.varint()?;
            if code == PRUNED {
                // Pruning removes the oldest versions, so no other kind of item may come before this one.
                self.list.push(Item::Pruned(subtree(&mut input).filter(|_| previous.is_none())?));
                continue;
            }
            if let Some(allowance) = &mut self.allowance {
                *allowance = allowance.checked_sub(1)?;
            }
            let height = previous.map_or(Some(0), |previous| previous.checked_add(1))?.checked_add(input.varint()?)?;
            previous = Some(height);
            match code {
                DELETED => self.push_version(height, None),
                APART => {
                    let apart = Apart::decode(&mut input, place)?;
                    place.offset = place.offset.checked_add(apart.len.into())?;
                    self.list.push(Item::Version(height, ItemValue::Apart(apart)));
                }
                STORED => {
                    let last = height.checked_add(input.varint()?)?;
                    let subtree = subtree(&mut input)?;
                    let extent = Extent::decode(&mut input, place)?;
                    place.offset += extent.len;
                    self.stored_bytes = self.stored_bytes.saturating_add(extent.len);
                    previous = Some(last);
                    self.list.push(Item::Stored(Stored { subtree, first: height, last, extent }));
                }
                _ => self.push_version(height, Some(input.bytes(usize::try_from(code - INLINE).ok()?)?)),
            }
        }
        Some(place.offset)
    }
}

impl Apart {
    #[inline]
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.len.into());
        out.extend_from_slice(&self.hash);
    }

    #[inline]
    pub(crate) fn decode(input: &mut Reader<'_>, place: Place) -> Option<Self> {
        let len = input.size(MAX_VALUE_LEN).filter(|&len| len > MAX_INLINE_VALUE)? as u32;
        Some(Self { place, len, hash: input.array()? })
    }
}

impl Extent {
    #[inline]
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.len - self.record_len);
        put_varint(out, self.record_len);
    }

    #[inline]
    pub(crate) fn decode(input: &mut Reader<'_>, place: Place) -> Option<Self> {
        let apart = input.varint()?;
        let record_len = input.varint().filter(|&len| len > 0)?;
        let len = apart.checked_add(record_len)?;
        place.offset.checked_add(len).map(|_| Self { place, len, record_len })
    }
}

/// A value in the form that a record or a state page holds: its bytes if it is short, or else where it lies.
#[derive(Clone, Copy)]
pub(crate) enum PlacedValue<'a> {
    Deleted,
    Inline(&'a [u8]),
    Apart(Apart),
}

impl<'a> PlacedValue<'a> {
    /// The length of the whole value, or 0 for a delete.
    #[inline]
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Deleted => 0,
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Apart(apart) => apart.len.into(),
        }
    }

    #[inline]
    pub(crate) fn code(&self) -> u64 {
        match self {
            Self::Deleted => DELETED,
            Self::Inline(bytes) => INLINE + bytes.len() as u64,
            Self::Apart(_) => APART,
        }
    }

    #[inline]
    pub(crate) fn hashed(&self, function: HashFunction) -> Value<'a> {
        match *self {
            Self::Deleted => Value::Deleted,
            Self::Inline(bytes) => Value::new(function, Some(bytes)),
            Self::Apart(Apart { len, hash, .. }) => Value::Long { len, hash },
        }
    }
}

/// Builds one record.
#[derive(Default)]
pub(crate) struct RecordWriter {
    pub(crate) bytes: Vec<u8>,
    /// One more than the last height written.
    next: Height,
}

impl RecordWriter {
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.next = 0;
    }

    #[inline]
    pub(crate) fn version(&mut self, height: Height, value: &PlacedValue<'_>) {
        self.start(value.code(), height, height);
        match value {
            PlacedValue::Deleted => {}
            PlacedValue::Inline(bytes) => self.bytes.extend_from_slice(bytes),
            PlacedValue::Apart(apart) => apart.encode(&mut self.bytes),
        }
    }

    #[inline]
    pub(crate) fn pruned(&mut self, subtree: Subtree) {
        put_varint(&mut self.bytes, PRUNED);
        self.bytes.extend_from_slice(&subtree.to_bytes());
    }

    pub(crate) fn stored(&mut self, stored: &Stored) {
        self.start(STORED, stored.first, stored.last);
        put_varint(&mut self.bytes, stored.last - stored.first);
        self.bytes.extend_from_slice(&stored.subtree.to_bytes());
        stored.extent.encode(&mut self.bytes);
    }

    /// Writes an item's code, and its first height as the gap since the item before.
    #[inline]
    fn start(&mut self, code: u64, first: Height, last: Height) {
        put_varint(&mut self.bytes, code);
        put_varint(&mut self.bytes, first.wrapping_sub(self.next));
        self.next = last.wrapping_add(1);
    }
}
