//! What a `STORE` argument can do, whether it names a directory or a server.

mod local;
pub(super) mod open;
#[cfg(feature = "server")]
pub(super) mod remote;
pub(super) mod writer;

use std::io::Write;

use colestore_engine::internal::{BlockPart, Selection, Usage};

use super::Result;
use crate::{
    Block, BlockInfo, Bytes, Committed, Digest, Height, KeyRange, PruneReport, Query, Retention, Status, Store,
};

/// A local or remote store. Every call blocks until it is done, and any number of threads may call at once.
///
/// Where a call takes the height `at`, `None` means the newest block.
pub(crate) trait Target: Send + Sync {
    fn status(&self) -> Result<Status>;

    /// Commits a block, which is durable when this returns.
    fn commit(&self, block: &Block) -> Result<Committed>;

    /// Commits blocks of consecutive heights with few syncs. After a failure a prefix of them is committed.
    fn commit_many(&self, blocks: &[Block]) -> Result<Vec<Committed>>;

    /// Like `commit_many`, for new blocks. It stops before the first block that would not give the digest beside it.
    fn commit_checked(&self, blocks: &[Block], digests: &[Option<Digest>]) -> Result<Checked>;

    fn block(&self, height: Height) -> Result<BlockInfo>;

    fn get(&self, key: &[u8], at: Option<Height>) -> Result<Option<Bytes>>;

    fn get_many(&self, keys: &[&[u8]], at: Option<Height>) -> Result<Vec<Option<Bytes>>>;

    /// Visits live keys and their values in order, until `visit` fails.
    fn scan(&self, keys: Keys<'_>, at: Option<Height>, visit: &mut VisitPair<'_>) -> Result<()>;

    /// Visits a key's versions, oldest first. Open ends mean the lowest readable height and the newest.
    fn history(&self, key: &[u8], from: Option<Height>, to: Option<Height>, visit: &mut VisitVersion<'_>)
    -> Result<()>;

    /// Visits the keys whose values differ between two heights, in order.
    fn diff(&self, range: &KeyRange, from: Height, to: Option<Height>, visit: &mut VisitChange<'_>) -> Result<()>;

    /// Visits each prefix that is `depth` bytes longer than `prefix`, in order.
    fn usage(&self, prefix: &[u8], depth: u16, visit: &mut VisitUsage<'_>) -> Result<()>;

    /// Proves exactly `query`, against the digest of block `against` or of the newest.
    fn prove(&self, asked: Asked<'_>, query: Query, against: Option<Height>) -> Result<Proved>;

    /// Returns the lowest readable height.
    fn set_retention(&self, retention: Retention) -> Result<Option<Height>>;

    /// Drops the history before the last `keep` blocks, and returns when the space is free.
    fn prune(&self, keep: u64) -> Result<PruneReport>;

    fn rewind(&self, height: Height) -> Result<Committed>;

    /// Writes a snapshot of a block in the reorg window, with a progress bar, and returns that block.
    fn export(&self, at: Option<Height>, output: &mut dyn Write) -> Result<Committed>;

    /// Visits a state or a range of blocks, and returns the newest committed block that it covers.
    fn export_blocks(
        &self,
        selection: Selection,
        with_digests: bool,
        visit: &mut VisitPart<'_>,
    ) -> Result<Option<BlockInfo>>;

    /// Returns when no flush or merge is pending.
    fn wait_for_merges(&self) -> Result<()>;

    /// The store itself, if it is open in this process.
    fn local(&self) -> Option<&Store> {
        None
    }
}

/// Takes a key and its value.
pub(crate) type VisitPair<'a> = dyn FnMut(&[u8], &[u8]) -> Result<()> + 'a;

/// Takes a height and the value written there; `None` is a delete.
pub(crate) type VisitVersion<'a> = dyn FnMut(Height, Option<&[u8]>) -> Result<()> + 'a;

/// Takes a key, its old value and its new one.
pub(crate) type VisitChange<'a> = dyn FnMut(&[u8], Option<&[u8]>, Option<&[u8]>) -> Result<()> + 'a;

/// Takes a prefix and what its keys take.
pub(crate) type VisitUsage<'a> = dyn FnMut(&[u8], Usage) -> Result<()> + 'a;

/// Takes a write of a block, or its end. An end comes with the block's hashes if digests were asked for.
pub(crate) type VisitPart<'a> = dyn FnMut(BlockPart<'_>, Option<BlockHashes>) -> Result<()> + 'a;

#[derive(Clone, Copy)]
pub(crate) struct BlockHashes {
    pub(crate) digest: Digest,
    /// A block without writes has none.
    #[cfg_attr(not(feature = "backup"), allow(dead_code, reason = "only a backup stores it"))]
    pub(crate) chain_hash: Option<[u8; 32]>,
}

/// What came of blocks with expected digests.
#[derive(Default)]
pub(crate) struct Checked {
    pub(crate) committed: Vec<Committed>,
    /// Set if the block after those was held back: the digest that it would have given.
    pub(crate) unexpected: Option<Digest>,
}

/// The keys of a scan.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Keys<'a> {
    pub(crate) start: Start<'a>,
    /// At most this many, which is at least one.
    pub(crate) limit: Option<u64>,
    /// Only keys below this one.
    pub(crate) end: Option<&'a [u8]>,
    /// From the highest key down.
    pub(crate) reverse: bool,
}

impl<'a> Keys<'a> {
    /// In ascending order, with no upper end.
    pub(crate) fn new(start: Start<'a>, limit: Option<u64>) -> Self {
        Self { start, limit, end: None, reverse: false }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Start<'a> {
    /// The keys with this prefix; all keys if it is empty.
    Prefix(&'a [u8]),
    /// This key and all after it.
    From(&'a [u8]),
}

/// What a proof is about. A list has a form of proof of its own, even if it holds one key.
#[derive(Clone, Copy)]
pub(crate) enum Asked<'a> {
    Key(&'a Bytes),
    List(&'a [Bytes]),
    /// A server may end the proof early even without limits.
    Range {
        range: &'a KeyRange,
        max_keys: Option<u64>,
        max_bytes: Option<u64>,
    },
}

/// A proof, and the block whose digest it verifies against.
pub(crate) struct Proved {
    pub(crate) proof: Vec<u8>,
    pub(crate) height: Option<Height>,
    pub(crate) digest: Digest,
}
