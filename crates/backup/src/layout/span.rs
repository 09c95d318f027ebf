//! Spans of consecutive blocks. They form trees, so that the index stays small however many block files there are.

use serde::{Deserialize, Serialize};

use super::{BlockId, Fault, ObjectRef, require};

/// The index puts this many spans of one depth into a list, and no list may have more.
pub(crate) const SPANS_PER_LIST: usize = 16;
/// The most bytes of a list of spans, before compression. A span takes under 600.
pub(crate) const MAX_SPAN_LIST_LEN: usize = 64 << 10;
/// No chain has enough blocks to fill a tree of this depth.
const MAX_DEPTH: u8 = 16;

/// The blocks after `parent`, up to `last`.
///
/// A block file may go on beyond `last`, with blocks that a fork has replaced. A list ends exactly there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub(crate) parent: BlockId,
    pub(crate) last: BlockId,
    /// 0 for a block file. A list is deeper than each of its spans.
    pub(crate) depth: u8,
    pub(crate) object: ObjectRef,
}

impl Span {
    /// The span of a list of `spans`, which is stored as `object`. Gives `None` if there are none.
    pub(crate) fn over(spans: &[Self], object: ObjectRef) -> Option<Self> {
        let depth = spans.iter().map(|span| span.depth).max()?.saturating_add(1);
        Some(Self { parent: spans.first()?.parent, last: spans.last()?.last, depth, object })
    }

    /// Whether the spans have one depth, and leave no gap.
    pub(crate) fn can_share_list(spans: &[Self]) -> bool {
        spans.windows(2).all(|pair| pair[0].depth == pair[1].depth && pair[0].last == pair[1].parent)
    }

    /// The spans in this list.
    pub(crate) fn decode_list(&self, contents: &[u8]) -> Result<Vec<Self>, Fault> {
        let spans: Vec<Self> = serde_json::from_slice(contents).map_err(|error| error.to_string())?;
        require(spans.len() <= SPANS_PER_LIST, "it lists too many spans")?;
        Self::check_order(&spans)?;
        let ends = spans.first().zip(spans.last()).map(|(first, last)| (first.parent, last.last));
        require(ends == Some((self.parent, self.last)), "it lists other blocks than it is said to")?;
        require(Self::can_share_list(&spans) && spans[0].depth < self.depth, "its spans do not fit together")?;
        Ok(spans)
    }

    /// Spans ascend and do not overlap. Where one ends at the next one's parent, both name the same block.
    pub(super) fn check_order(spans: &[Self]) -> Result<(), Fault> {
        let is_sound = |span: &Self| span.parent.height < span.last.height && span.depth <= MAX_DEPTH;
        let follows = |pair: &[Self]| pair[0].last == pair[1].parent || pair[0].last.height < pair[1].parent.height;
        require(spans.iter().all(is_sound) && spans.windows(2).all(follows), "its spans are out of order")
    }
}
