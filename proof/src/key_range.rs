//! A range of keys, and what a proof shows of it.

use alloc::vec::Vec;
use core::ops::{Bound, RangeBounds};

use crate::Answer;

/// Neighbouring keys, in the order of their bytes. For a range of heights, see [`Query::Range`](crate::Query::Range).
///
/// ```
/// use colestore_proof::KeyRange;
///
/// assert_eq!(KeyRange::prefix("order/"), KeyRange::new("order/".."order0"));
/// assert!(KeyRange::new("a"..="b").contains("b"));
/// assert_eq!(KeyRange::all().end(), None);
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyRange {
    pub(crate) start: Vec<u8>,
    pub(crate) end: Option<Vec<u8>>,
}

impl KeyRange {
    /// The keys between two bounds. A bound need not be a key of the store, but must be no longer than a key.
    pub fn new<K: AsRef<[u8]>>(keys: impl RangeBounds<K>) -> Self {
        let just_above = |key: &K| [key.as_ref(), &[0]].concat();
        let start = match keys.start_bound() {
            Bound::Included(key) => key.as_ref().to_vec(),
            Bound::Excluded(key) => just_above(key),
            Bound::Unbounded => Vec::new(),
        };
        let end = match keys.end_bound() {
            Bound::Included(key) => Some(just_above(key)),
            Bound::Excluded(key) => Some(key.as_ref().to_vec()),
            Bound::Unbounded => None,
        };
        Self { start, end }
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let last_to_raise = prefix.iter().rposition(|&byte| byte < u8::MAX);
        Self { start: prefix.to_vec(), end: last_to_raise.map(|at| [&prefix[..at], &[prefix[at] + 1]].concat()) }
    }

    /// Every key.
    pub fn all() -> Self {
        Self { start: Vec::new(), end: None }
    }

    /// The lower bound, which is in the range.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// The upper bound, which is not in the range. `None` if the range has every key from its start on.
    pub fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    /// Whether `key` is in the range.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        let key = key.as_ref();
        self.start() <= key && self.end().is_none_or(|end| key < end)
    }
}

/// What a valid proof shows of a [`KeyRange`]: all of it, or its first part.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyPage {
    /// Each key that has a value, in order, with its answer. For [`Query::Range`](crate::Query::Range), each key that
    /// was written or deleted at those heights.
    pub answers: Vec<(Vec<u8>, Answer)>,
    /// The keys that the proof says nothing about, because it ended early. Ask about them next, against the same
    /// digest. There can be a rest even when there are no answers.
    pub rest: Option<KeyRange>,
}
