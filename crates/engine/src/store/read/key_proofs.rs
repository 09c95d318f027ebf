//! Proofs about every key of a range, whole or a page at a time.

use colestore_proof::internal::{MAX_LIST_PROOF_LEN, Page, check_key_range};

use super::Snapshot;
use crate::{Error, KeyRange, Query, Result};

/// Where [`Snapshot::prove_key_page`] ends a proof early. The default is the longest proof that a store makes, 256 MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageLimits {
    keys: usize,
    bytes: usize,
}

impl PageLimits {
    /// The default limits.
    pub fn new() -> Self {
        Self { keys: usize::MAX, bytes: MAX_LIST_PROOF_LEN }
    }

    /// At most this many keys, which must be at least 1. Every key that the proof has to show counts, even a deleted one
    /// or one that was written at other heights. So a page can have fewer answers than this, or none.
    #[must_use]
    pub fn keys(self, keys: usize) -> Self {
        Self { keys, ..self }
    }

    /// At most this many bytes. A page of one key is given even if it is longer, so that paging always makes progress.
    #[must_use]
    pub fn bytes(self, bytes: usize) -> Self {
        Self { bytes, ..self }
    }
}

impl Default for PageLimits {
    fn default() -> Self {
        Self::new()
    }
}

impl Snapshot {
    /// A proof of `query` for every key of `range`, which [`verify_key_range`](crate::verify_key_range) accepts. It also
    /// shows that the range has no other keys.
    ///
    /// It fails with [`Error::InvalidInput`] if the proof would pass 256 MiB. If others choose the range, or fill it, use
    /// [`prove_key_page`](Self::prove_key_page).
    pub fn prove_key_range(&self, range: &KeyRange, query: Query) -> Result<Vec<u8>> {
        check_range(range)?;
        let state = self.state_to_prove(query)?;
        state.context.noting_damage(state.prove_whole_page(&mut self.pages(), Page { range, next: None }, query))
    }

    /// Like [`prove_key_range`](Self::prove_key_range), but the proof ends early if the range does not fit in `limits`.
    /// [`verify_key_page`](crate::verify_key_page) accepts it, and returns the rest of the range to ask about next.
    ///
    /// It fails with [`Error::InvalidInput`] if the versions of one key alone would pass 256 MiB.
    pub fn prove_key_page(&self, range: &KeyRange, query: Query, limits: PageLimits) -> Result<Vec<u8>> {
        check_range(range)?;
        if limits.keys == 0 {
            return Err(Error::InvalidInput("the limit on a page's keys is 0, but must be at least 1".to_owned()));
        }
        let state = self.state_to_prove(query)?;
        state.context.noting_damage(state.prove_first_page(&mut self.pages(), range, query, limits.keys, limits.bytes))
    }
}

pub(super) fn check_range(range: &KeyRange) -> Result<()> {
    check_key_range(range).map_err(|error| Error::InvalidInput(error.to_string()))
}
