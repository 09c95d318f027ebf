//! The items of `colestore` that need no feature.

use std::convert::identity;
use std::fmt::Display;
use std::hash::Hash;
use std::io::{self, Read, Write};
use std::iter::FusedIterator;
use std::ops::{Deref, RangeBounds};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use colestore::telemetry::Publisher;
use colestore::{
    Block, BlockInfo, Bytes, CacheStatus, CheckReport, Committed, Damage, Digest, Error, ErrorKind, Height, History,
    IoBackend, LevelStatus, MAX_BLOCK_BYTES, MAX_METADATA_LEN, Options, Params, Proposal, PruneReport, Query, Result,
    Retention, Scan, Snapshot, Status, Store, Version,
};

use crate::{Data, Shareable};

// A generic method is named inside a function with the same bounds, so that a stricter bound fails to compile.

#[test]
fn blocks_keep_their_types() {
    fn with_any<K: AsRef<[u8]>, V: AsRef<[u8]>>() {
        let _: fn(&mut Block, K, V) -> &mut Block = Block::put;
        let _: fn(&mut Block, K) -> &mut Block = Block::delete;
        let _: fn(&mut Block, V) -> &mut Block = Block::set_metadata;
    }
    with_any::<&str, Vec<u8>>();

    fn writes(block: &Block) -> impl ExactSizeIterator<Item = (&[u8], Option<&[u8]>)> + Send + Sync {
        block.writes()
    }
    assert_eq!(writes(&Block::default()).len(), 0);

    let _: fn(Height) -> Block = Block::new;
    let _: fn(&Block) -> Height = Block::height;
    let _: fn(&Block) -> &[u8] = Block::metadata;
    let _: fn(&Block) -> usize = Block::len;
    let _: fn(&Block) -> bool = Block::is_empty;
    let _: fn(&Block) -> Result<()> = Block::validate;
    implements!(Block: Data + Default);
    assert_eq!(MAX_BLOCK_BYTES, 256_usize << 20);
    assert_eq!(MAX_METADATA_LEN, 256_usize);
}

#[test]
fn options_keep_their_types() {
    fn with_any<P: AsRef<Path>, R: Read, C: IntoIterator<Item = usize>>() {
        let _: fn(Options, C) -> Options = Options::merge_cores;
        let _: [fn(&Options, P) -> Result<Store>; 3] = [Options::create, Options::open, Options::open_or_create];
        let _: fn(&Options, P) -> Result<CheckReport> = Options::check;
        let _: fn(&Options, R, P, &Digest) -> Result<Store> = Options::restore;
    }
    with_any::<&str, io::Empty, Vec<usize>>();

    let _: fn() -> Options = Options::new;
    let _: fn(Options, Params) -> Options = Options::params;
    let _: fn(Options, Retention) -> Options = Options::retention;
    let _: [fn(Options, u64) -> Options; 2] = [Options::reorg_window, Options::cache_bytes];
    let _: fn(Options, IoBackend) -> Options = Options::io_backend;
    let _: fn(Options, bool) -> Options = Options::read_only;
    implements!(Options: Shareable + Clone + Default + 'static);

    let _ = [IoBackend::Uring, IoBackend::Sync];
    implements!(IoBackend: Data + Copy + Eq + Display + FromStr<Err = Error>);
    let _ = [Retention::Archive, Retention::Blocks(1_u64)];
    implements!(Retention: Data + Copy + Eq);
}

#[test]
fn stores_and_proposals_keep_their_types() {
    fn with_any<P: AsRef<Path>, W: Write>() {
        let _: fn(P) -> Result<Store> = Store::open;
        let _: fn(&Store, W) -> Result<Committed> = Store::export;
    }
    with_any::<&str, io::Sink>();

    let _: fn(&Store) -> Params = Store::params;
    let _: fn(&Store) -> Status = Store::status;
    let _: fn(&Store) -> Snapshot = Store::snapshot;
    let _: fn(&Store, Height) -> Result<Snapshot> = Store::snapshot_at;
    let _: fn(&Store, Height) -> Result<Block> = Store::read_block;
    let _: fn(&Store, &Block) -> Result<Committed> = Store::commit;
    let _: fn(&Store, &Block) -> Result<Proposal> = Store::propose;
    let _: fn(&Store, Proposal) -> Result<Committed> = Store::commit_proposal;
    let _: fn(&Store, Height) -> Result<Committed> = Store::rewind;
    let _: fn(&Store, Height, &[Block]) -> Result<Committed> = Store::switch_fork;
    let _: fn(&Store, Retention) -> Result<Option<Height>> = Store::set_retention;
    let _: fn(&Store, u64) -> Result<PruneReport> = Store::prune;
    implements!(Store: Shareable + Clone + 'static);

    let _: fn(&Proposal, &Block) -> Result<Proposal> = Proposal::propose;
    implements!(Proposal: Shareable + Deref<Target = Snapshot> + 'static);
}

#[test]
fn snapshots_keep_their_types() {
    fn with_any<K: AsRef<[u8]>, Keys: RangeBounds<K>, Heights: RangeBounds<Height>>() {
        let _: fn(&Snapshot, K) -> Result<Option<Bytes>> = Snapshot::get;
        let _: fn(&Snapshot, K, Height) -> Result<Option<Bytes>> = Snapshot::get_at;
        let _: fn(&Snapshot, &[K]) -> Result<Vec<Option<Bytes>>> = Snapshot::get_many::<K>;
        let _: fn(&Snapshot, K) -> Scan = Snapshot::scan_prefix;
        let _: fn(&Snapshot, Keys) -> Scan = Snapshot::scan_range::<K>;
        let _: fn(&Snapshot, K, Heights) -> Result<History> = Snapshot::history;
        let _: fn(&Snapshot, K, Query) -> Result<Vec<u8>> = Snapshot::prove;
    }
    with_any::<&str, std::ops::RangeFull, std::ops::RangeFull>();

    let _: [fn(&Snapshot) -> Option<Height>; 2] = [Snapshot::height, Snapshot::lowest_read];
    let _: fn(&Snapshot) -> Digest = Snapshot::digest;
    let _: fn(&Snapshot, Height) -> Result<BlockInfo> = Snapshot::block;
    let _: fn(&Snapshot, Height) -> Result<Snapshot> = Snapshot::at;
    let _: fn(&Snapshot) -> Scan = Snapshot::scan;
    implements!(Snapshot: Shareable + Clone + 'static);
    implements!(Scan: Shareable + FusedIterator<Item = Result<(Bytes, Bytes)>> + 'static);
    implements!(History: Shareable + FusedIterator<Item = Result<Version<Bytes>>> + 'static);
    let _: fn(Bytes) -> bytes::Bytes = identity;
}

#[test]
fn reports_keep_their_fields() {
    has_fields!(Committed { height: Height, digest: Digest, repeated: bool });
    implements!(Committed: Data + Copy + Eq);
    has_fields!(BlockInfo { height: Height, digest: Digest, metadata: Bytes });
    implements!(BlockInfo: Data + Eq);
    has_fields!(PruneReport { bytes_freed: u64, lowest_read: Option<Height> });
    implements!(PruneReport: Data + Copy);
    has_fields!(CheckReport {
        height: Option<Height>,
        digest: Option<Digest>,
        files: u64,
        bytes: u64,
        damage: Vec<Damage>,
    });
    implements!(CheckReport: Data + Default);
    has_fields!(Damage { path: PathBuf, offset: u64, cause: String });
    implements!(Damage: Data);
}

#[test]
fn the_status_keeps_its_fields() {
    has_fields!(Status {
        height: Option<Height>,
        digest: Digest,
        lowest_read: Option<Height>,
        lowest_rewind: Option<Height>,
        lowest_proof: Option<Height>,
        params: Params,
        retention: Retention,
        reorg_window: u64,
        disk_bytes: u64,
        disk_free_bytes: u64,
        io_backend: IoBackend,
        notices: Vec<String>,
        failure: Option<String>,
        group_memory_bytes: u64,
        pending_merges: u64,
        levels: Vec<LevelStatus>,
        cache: CacheStatus,
    });
    implements!(Status: Data);
    has_fields!(LevelStatus { level: u8, runs: u64, keys: u64, bytes: u64 });
    implements!(LevelStatus: Data + Copy);
    has_fields!(CacheStatus {
        budget_bytes: u64,
        resident_bytes: u64,
        hits: u64,
        misses: u64,
        evictions: u64,
        page_reads: u64,
    });
    implements!(CacheStatus: Data + Copy);
}

#[test]
fn the_publisher_keeps_its_types() {
    let _: &[f64] = Publisher::BUCKETS;
    let _: fn() -> Publisher = Publisher::new;
    let _: fn(&mut Publisher, &Status) = Publisher::publish;
    implements!(Publisher: Shareable + Default + std::panic::UnwindSafe + std::panic::RefUnwindSafe + 'static);
}

#[test]
fn errors_keep_their_variants() {
    let _: [fn(String) -> Error; 2] = [Error::InvalidInput, Error::BadSnapshot];
    let _ = Error::ReadOnly;
    has_variant!(Error::HeightGap { height: Height, expected: Height });
    has_variant!(Error::Conflict { height: Height });
    has_variant!(Error::StaleProposal { height: Height });
    has_variant!(Error::Pruned { height: Height, lowest: Height });
    has_variant!(Error::BeforeFirstBlock { height: Height, lowest: Height });
    has_variant!(Error::RewindTooDeep { height: Height, lowest: Height });
    has_variant!(Error::OutsideWindow { height: Height, lowest: Height });
    has_variant!(Error::NotCommitted { height: Height, tip: Option<Height> });
    has_variant!(Error::NoStore { path: PathBuf });
    has_variant!(Error::Locked { path: PathBuf });
    has_variant!(Error::NewerFormat { path: PathBuf, version: u32 });
    has_variant!(Error::Damaged { path: PathBuf, offset: u64, cause: &'static str });
    has_variant!(Error::Io { action: String, path: PathBuf, error: Arc<io::Error> });
    has_variant!(Error::Halted { cause: String });
    let _: fn(&Error) -> ErrorKind = Error::kind;
    implements!(Error: Shareable + Clone + std::error::Error + 'static);

    let _ = [
        ErrorKind::InvalidInput,
        ErrorKind::Conflict,
        ErrorKind::Pruned,
        ErrorKind::NotCommitted,
        ErrorKind::Damaged,
        ErrorKind::Unavailable,
    ];
    implements!(ErrorKind: Data + Copy + Eq + Hash);

    let _: fn(Result<u8>) -> std::result::Result<u8, Error> = identity;
    let _: fn(Result<u8, String>) -> std::result::Result<u8, String> = identity;
}
