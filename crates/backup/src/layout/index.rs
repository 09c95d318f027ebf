//! The index: which snapshots and blocks a target holds, and who may add to them.

use std::ops::RangeInclusive;

use colestore_engine::{Height, Params};
use serde::{Deserialize, Serialize};

use super::{BlockId, Fault, ObjectRef, Serial, Span, hash, require, text};

const MAGIC: &str = "colestore-backup";
const VERSION: u32 = 1;

/// That is enough for some 40,000 snapshots.
pub(crate) const MAX_INDEX_LEN: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Index {
    #[serde(with = "text::params")]
    pub(crate) params: Params,
    /// The name of the writer that last added a snapshot or a block.
    pub(crate) source: String,
    /// The writer that holds the target, if any.
    pub(crate) holder: Option<Holder>,
    /// An object before this one that the index does not lead to will never be used. Its term is the newest writer's.
    pub(crate) settled: Serial,
    /// When a writer last saw that the backups covered its store's newest block, in milliseconds since 1970.
    pub(crate) complete_at: Option<u64>,
    /// The stored bytes of the block files that were added after the newest snapshot.
    pub(crate) bytes_since_snapshot: u64,
    /// By ascending height.
    pub(crate) snapshots: Vec<Snapshot>,
    /// By ascending height. There may be gaps.
    pub(crate) blocks: Vec<Span>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holder {
    pub(crate) name: String,
    /// A random number, which tells writers of one name apart.
    pub(crate) session: u32,
    /// Counts the holder's writes of the index.
    pub(crate) renewals: u64,
    /// When the holder may be taken for dead, in milliseconds since 1970.
    pub(crate) expires_at: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) block: BlockId,
    /// When it was begun, in milliseconds since 1970.
    pub(crate) taken_at: u64,
    /// The stored bytes of its pieces.
    pub(crate) bytes: u64,
    /// Its [`PieceList`].
    pub(crate) list: ObjectRef,
}

/// The pieces which, joined, are a snapshot file.
#[derive(Serialize, Deserialize)]
pub(crate) struct PieceList {
    /// Some earlier blocks, newest first. They tell a fork below the snapshot from another chain.
    pub(crate) ancestors: Vec<BlockId>,
    pub(crate) pieces: Vec<ObjectRef>,
}

impl PieceList {
    pub(crate) fn decode(contents: &[u8]) -> Result<Self, Fault> {
        let list: Self = serde_json::from_slice(contents).map_err(|error| error.to_string())?;
        // A piece that was listed twice would be fetched once, and fill the disk twice.
        require(list.pieces.is_sorted_by(|a, b| a.serial < b.serial), "its pieces are out of order")?;
        Ok(list)
    }
}

pub(crate) enum IndexFault {
    Damaged(Fault),
    NewerVersion(u32),
}

impl From<Fault> for IndexFault {
    fn from(fault: Fault) -> Self {
        Self::Damaged(fault)
    }
}

/// Puts the line with the version and the hash in front.
pub(super) fn with_header(body: &[u8]) -> Vec<u8> {
    [format!("{MAGIC} {VERSION} {}\n", hash(body)).as_bytes(), body].concat()
}

impl Index {
    pub(crate) fn new(params: Params) -> Self {
        Self {
            params,
            source: String::new(),
            holder: None,
            settled: Serial(0, 0),
            complete_at: None,
            bytes_since_snapshot: 0,
            snapshots: Vec::new(),
            blocks: Vec::new(),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        with_header(&serde_json::to_vec(self).expect("an index has only strings as keys"))
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, IndexFault> {
        let header_len = bytes.iter().take(256).position(|byte| *byte == b'\n').unwrap_or(0);
        let header = String::from_utf8_lossy(&bytes[..header_len]);
        let words: Vec<&str> = header.split(' ').collect();
        let version = words.get(1).and_then(|version| version.parse::<u32>().ok()).filter(|_| words[0] == MAGIC);
        match version {
            Some(VERSION) => {}
            Some(version) if version > VERSION => return Err(IndexFault::NewerVersion(version)),
            _ => return Err("it does not start like the index of a backup".to_owned().into()),
        }
        let body = &bytes[header_len + 1..];
        require(words[2..] == [hash(body).to_string()], "it does not have the hash that it was written with")?;
        let index: Self = serde_json::from_slice(body).map_err(|error| error.to_string())?;
        let ascend = index.snapshots.windows(2).all(|pair| pair[0].block.height < pair[1].block.height);
        require(ascend, "its snapshots are out of order")?;
        require(index.settled.0 < u64::MAX, "its term is too high")?;
        Span::check_order(&index.blocks)?;
        Ok(index)
    }

    /// The highest block that can be reached from the one at `height`.
    pub(crate) fn reach(&self, height: Height) -> Height {
        let mut reach = height;
        for span in &self.blocks[self.blocks.partition_point(|span| span.last.height <= height)..] {
            if span.parent.height > reach {
                break;
            }
            reach = span.last.height;
        }
        reach
    }

    /// The heights that can be restored: each snapshot's, and those of the blocks that follow it without a gap.
    pub(crate) fn covered(&self) -> Vec<RangeInclusive<Height>> {
        let mut ranges: Vec<RangeInclusive<Height>> = Vec::new();
        for height in self.snapshots.iter().map(|snapshot| snapshot.block.height) {
            if ranges.last().is_none_or(|last| *last.end() < height) {
                ranges.push(height..=self.reach(height));
            }
        }
        ranges
    }

    /// For many heights, use [`range_with`] on one result of [`covered`](Self::covered).
    pub(crate) fn covers(&self, height: Height) -> bool {
        range_with(&self.covered(), height).is_some()
    }

    /// The highest block that the index has, whether or not a snapshot leads to it.
    pub(crate) fn newest(&self) -> Option<BlockId> {
        let ends = self.snapshots.last().map(|snapshot| snapshot.block).into_iter();
        ends.chain(self.blocks.last().map(|span| span.last)).max_by_key(|block| block.height)
    }

    /// Drops the blocks that were waiting for a snapshot which was never finished.
    pub(crate) fn drop_unreachable_blocks(&mut self) {
        let reach = self.snapshots.last().map(|snapshot| self.reach(snapshot.block.height));
        self.blocks.retain(|span| Some(span.last.height) <= reach);
    }
}

/// The one of these ascending ranges that has the height.
pub(crate) fn range_with(ranges: &[RangeInclusive<Height>], height: Height) -> Option<&RangeInclusive<Height>> {
    ranges.get(ranges.partition_point(|range| *range.end() < height)).filter(|range| range.contains(&height))
}

/// Such as `5 to 9, 20`.
pub(crate) fn describe_ranges(ranges: &[RangeInclusive<Height>]) -> String {
    let describe = |range: &RangeInclusive<Height>| match (range.start(), range.end()) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first} to {last}"),
    };
    if ranges.is_empty() { "none".to_owned() } else { ranges.iter().map(describe).collect::<Vec<_>>().join(", ") }
}
