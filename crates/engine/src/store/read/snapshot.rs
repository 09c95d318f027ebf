//! Reads of one block's state.

use std::fmt;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
use colestore_proof::internal::{Form, Question, sorted_keys};
use colestore_runtime::Pages;

use crate::block::key::after_prefix;
use crate::block::validate_key;
use crate::cache::Admission;
use crate::state::State;
use crate::store::{History, Scan};
use crate::{Digest, Error, Height, MAX_PROOF_KEYS, Query, Result};

/// The state after one block, with its history. Later commits, merges, prunes and rewinds do not affect it.
///
/// Clones are cheap and any thread can read. A snapshot keeps its files from being deleted, so do not hold one for ever.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) state: Arc<State>,
    /// The height that this snapshot reads at. It is below the state's own height after `Snapshot::at`.
    height: Option<Height>,
    digest: Digest,
    /// Set if this block lies below the reorg window: the height at which the window starts.
    window_start: Option<Height>,
}

/// What the store remembers of a block besides its writes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockInfo {
    /// Its height.
    pub height: Height,
    /// The store's digest after it.
    pub digest: Digest,
    /// What the caller attached to it.
    pub metadata: Bytes,
}

impl Snapshot {
    pub(crate) fn new(state: Arc<State>) -> Self {
        Self { height: state.height(), digest: state.digest(), window_start: None, state }
    }

    pub(crate) fn below_window(self, start: Height) -> Self {
        Self { window_start: Some(start), ..self }
    }

    /// The block's height, or `None` for a store without blocks.
    pub fn height(&self) -> Option<Height> {
        self.height
    }

    /// The block's digest. A store without blocks has one too.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The lowest height that can be read.
    pub fn lowest_read(&self) -> Option<Height> {
        self.state.lowest_read()
    }

    /// The digest and metadata of this block or an earlier one.
    pub fn block(&self, height: Height) -> Result<BlockInfo> {
        self.block_in(&mut self.pages(), height)
    }

    /// The state after an earlier block, for plain reads. To prove against that block's digest, use
    /// [`Store::snapshot_at`](crate::Store::snapshot_at).
    pub fn at(&self, height: Height) -> Result<Self> {
        self.at_in(&mut self.pages(), height)
    }

    /// A key's value, or `None` if it was never written or is deleted. If it is cached, this makes no system call.
    ///
    /// The value may share memory with the store, and then keeps at most 8 KiB or twice its own size alive.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.get_slice(key.as_ref())
    }

    /// A key's value at the end of this block or an earlier one.
    pub fn get_at(&self, key: impl AsRef<[u8]>, height: Height) -> Result<Option<Bytes>> {
        validate_key(key.as_ref())?;
        self.state.check_readable(height, self.height)?;
        self.state.context.noting_damage(self.state.get(&mut self.pages(), key.as_ref(), height))
    }

    /// Every key that has a value, in order. Any scan can also run backwards, with [`rev`](Iterator::rev).
    pub fn scan(&self) -> Scan {
        self.scan_range::<&[u8]>(..)
    }

    /// The keys that start with `prefix` and have a value, in order.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        let prefix = prefix.as_ref();
        let end = after_prefix(prefix).map_or(Bound::Unbounded, Bound::Excluded);
        self.scan_range::<Vec<u8>>((Bound::Included(prefix.to_vec()), end))
    }

    /// The keys in `range` that have a value, in order.
    pub fn scan_range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Scan {
        let [start, end] = [range.start_bound(), range.end_bound()].map(|bound| bound.map(K::as_ref));
        Scan::new(self.state.clone(), self.height.unwrap_or(0), start, end)
    }

    /// A key's versions in a range of heights, oldest first. Open ends are the lowest readable height and this block's.
    /// An empty range is an error.
    pub fn history(&self, key: impl AsRef<[u8]>, heights: impl RangeBounds<Height>) -> Result<History> {
        validate_key(key.as_ref())?;
        let empty = || Error::InvalidInput("the range of heights is empty".to_owned());
        let bound = |bound: Bound<&Height>, inwards: i64| match bound {
            Bound::Included(&height) => Ok(Some(height)),
            Bound::Excluded(&height) => height.checked_add_signed(inwards).map(Some).ok_or_else(empty),
            Bound::Unbounded => Ok(None),
        };
        let (from, to) = (bound(heights.start_bound(), 1)?, bound(heights.end_bound(), -1)?);
        self.check_range(from, to)?;
        let (from, to) = (from.or(self.lowest_read()).unwrap_or(0), to.or(self.height).unwrap_or(0));
        Ok(History::new(self.state.clone(), key.as_ref(), from, to))
    }

    /// A proof that [`verify`](crate::verify) accepts for this block's digest, this key and exactly this query.
    ///
    /// A range may end at `Height::MAX`, meaning this block, and start before the first block while nothing is pruned.
    pub fn prove(&self, key: impl AsRef<[u8]>, query: Query) -> Result<Vec<u8>> {
        self.prove_in(&mut self.pages(), key.as_ref(), query)
    }

    /// One proof about 1 to [`MAX_PROOF_KEYS`] keys, which [`verify_many`](crate::verify_many) accepts for the same keys in
    /// any order. It is much smaller than a proof for each, most of all when the keys are neighbours.
    ///
    /// It fails with [`Error::InvalidInput`] if the proof would pass 256 MiB.
    pub fn prove_many<K: AsRef<[u8]>>(&self, keys: &[K], query: Query) -> Result<Vec<u8>> {
        self.prove_many_in(&mut self.pages(), keys, query)
    }

    fn get_slice(&self, key: &[u8]) -> Result<Option<Bytes>> {
        validate_key(key)?;
        let state = &*self.state;
        match state.start_get(state.hashed(key), self.height.unwrap_or(0)) {
            Break(value) => Ok(value),
            Continue(mut get) => {
                state.context.noting_damage(state.finish_get(&mut self.pages(), &mut get, Admission::IfRepeated))
            }
        }
    }

    pub(super) fn pages(&self) -> Pages<'_> {
        Pages::blocking(&self.state.context.pool)
    }

    pub(super) fn check_range(&self, from: Option<Height>, to: Option<Height>) -> Result<()> {
        if let Some((from, to)) = from.zip(to).filter(|(from, to)| from > to) {
            return Err(Error::InvalidInput(format!("the range of heights ends at {to}, before its start at {from}")));
        }
        match from.map(|from| self.state.check_readable(from, self.height)) {
            // Nothing was written before the first block, so nothing is missing there.
            None | Some(Ok(()) | Err(Error::BeforeFirstBlock { .. })) => {}
            Some(Err(error)) => return Err(error),
        }
        to.map_or(Ok(()), |to| self.state.check_readable(to, self.height))
    }

    pub(crate) fn block_in(&self, pages: &mut Pages<'_>, height: Height) -> Result<BlockInfo> {
        self.state.check_readable(height, self.height)?;
        let record = self.state.context.noting_damage(self.state.record(pages, height))?;
        Ok(BlockInfo { height, digest: record.digest, metadata: record.metadata })
    }

    pub(crate) fn at_in(&self, pages: &mut Pages<'_>, height: Height) -> Result<Self> {
        Ok(Self { height: Some(height), digest: self.block_in(pages, height)?.digest, ..self.clone() })
    }

    pub(crate) fn prove_in(&self, pages: &mut Pages<'_>, key: &[u8], query: Query) -> Result<Vec<u8>> {
        self.answer(pages, Form::OneKey, Question { keys: &[key], query })
    }

    pub(crate) fn prove_many_in<K: AsRef<[u8]>>(
        &self,
        pages: &mut Pages<'_>,
        keys: &[K],
        query: Query,
    ) -> Result<Vec<u8>> {
        if !(1..=MAX_PROOF_KEYS).contains(&keys.len()) {
            let count = keys.len();
            return Err(Error::InvalidInput(format!("a proof is about 1 to {MAX_PROOF_KEYS} keys, not {count}")));
        }
        self.answer(pages, Form::KeyList, Question { keys: &sorted_keys(keys), query })
    }

    fn answer(&self, pages: &mut Pages<'_>, form: Form, question: Question<'_>) -> Result<Vec<u8>> {
        question.keys.iter().try_for_each(|key| validate_key(key))?;
        self.state.context.noting_damage(self.state_to_prove(question.query)?.prove(pages, form, question))
    }

    /// Checks that this snapshot can prove `query`, and gives the state to prove it from.
    pub(super) fn state_to_prove(&self, query: Query) -> Result<Arc<State>> {
        match query {
            Query::At(height) => self.state.check_readable(height, self.height)?,
            Query::Range { from: 0, to: Height::MAX } if self.height.is_none() => {}
            Query::Range { from, to } => self.check_range(Some(from), Some(to).filter(|&to| to < Height::MAX))?,
            _ => {}
        }
        match self.height.zip(self.window_start) {
            Some((height, lowest)) => Err(Error::OutsideWindow { height, lowest }),
            None if self.digest == self.state.digest() => {
                self.state.context.noting_damage(self.state.with_waiting_group())
            }
            None => Err(Error::InvalidInput(
                "to prove against an earlier block, take its snapshot with Store::snapshot_at".to_owned(),
            )),
        }
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("height", &self.height).field("digest", &self.digest).finish()
    }
}
