//! Notes what one end of a scan finds, and leaves it to later scans as known ranges.
//!
//! It keeps the start of every scan, and after that only ranges with many deleted keys. So a long scan displaces little.

use bytes::Bytes;

use crate::Height;
use crate::cache::{KnownRange, RangeBuilder};
use crate::state::State;

/// A range ends once its keys and values take this much.
const RANGE_BYTES: usize = 4 << 10;

pub(super) struct Recorder {
    /// The block that the ranges describe: the scan's own, or the newest committed one before it.
    pub(super) height: Height,
    /// The gap at which the present range began.
    start: Bytes,
    builder: RangeBuilder,
    /// The deleted keys that the scan has passed in it, and the most that a known range has spared it.
    passed: u64,
    spared: u64,
    /// Whether it says anything that is not known already, and whether the keys that come now do.
    has_news: bool,
    reads_news: bool,
    is_first: bool,
}

impl Recorder {
    /// `None` if nothing can be kept of a scan at this height.
    pub(super) fn new(state: &State, height: Height, gap: &[u8]) -> Option<Self> {
        let height = state.ancestry.height?.min(height);
        state.has_changes_after(height).then(|| Self {
            height,
            start: Bytes::copy_from_slice(gap),
            builder: RangeBuilder::default(),
            passed: 0,
            spared: 0,
            has_news: false,
            reads_news: false,
            is_first: true,
        })
    }

    /// Call this when the scan enters a known range, or goes on without one.
    pub(super) fn enter(&mut self, range: Option<&KnownRange>) {
        self.reads_news = range.is_none_or(|range| range.height < self.height);
        self.has_news |= self.reads_news;
        self.spared = self.spared.max(range.map_or(0, |range| range.deleted_keys));
    }

    /// Notes a key whose value is that of block `written` or an earlier one. The scan is at `gap` after it.
    #[inline]
    pub(super) fn note(&mut self, state: &State, (key, value): (&[u8], Option<&[u8]>), written: Height, gap: &[u8]) {
        match value {
            _ if written > self.height => self.builder.push(key, None),
            Some(value) => self.builder.push(key, Some(value)),
            None => (self.passed, self.has_news) = (self.passed + 1, true),
        }
        if self.builder.bytes() >= RANGE_BYTES {
            self.end_range(state, gap);
        }
    }

    /// Ends the present range at `gap`, and begins the next there.
    pub(super) fn end_range(&mut self, state: &State, gap: &[u8]) {
        let deleted_keys = self.passed + self.spared;
        let is_worth_keeping = self.is_first || 2 * deleted_keys > self.builder.len() as u64;
        let end = Bytes::copy_from_slice(gap);
        let start = std::mem::replace(&mut self.start, end.clone());
        if self.has_news && is_worth_keeping {
            let range = self.builder.finish(start, end, self.height, deleted_keys);
            state.context.cache.ranges.add(range, state.ancestry.fork);
        }
        self.builder.clear();
        // The scan may still be inside the range that has spared it those keys.
        self.spared /= 2;
        self.passed = 0;
        self.has_news = self.reads_news;
        self.is_first = false;
    }
}
