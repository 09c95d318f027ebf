//! The store's new options, calls, reports and errors.

use std::fmt::Display;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use colestore::{
    Block, CacheStatus, Cancellation, Committed, Digest, EraStatus, Error, Height, LevelStatus, Options, Params,
    Pinning, Query, RestoreTarget, Result, Retention, RunsStatus, Scan, Snapshot, SnapshotInfo, Status, Store,
};

use crate::{Data, Shareable};

#[test]
fn options_keep_their_types() {
    fn with_any<P: Into<PathBuf>>() {
        let _: fn(Options, P) -> Options = Options::log_dir;
    }
    with_any::<&str>();

    let _: fn(Options, usize) -> Options = Options::hash_threads;
    let _: fn(Options, Pinning) -> Options = Options::pinning;
    let _ = [Pinning::Auto, Pinning::On, Pinning::Off];
    implements!(Pinning: Data + Copy + Eq + Default + Display + FromStr<Err = Error>);
}

#[test]
fn stores_and_snapshots_keep_their_types() {
    fn with_any<K: AsRef<[u8]>, W: Write>() {
        let _: fn(&Store, Height, W) -> Result<Committed> = Store::export_at;
        let _: fn(&Snapshot, &[K], Query) -> Result<Vec<u8>> = Snapshot::prove_many::<K>;
    }
    with_any::<&str, io::Sink>();

    let _: fn(&Store, &[Block]) -> Result<Vec<Committed>> = Store::commit_many;
    implements!(Scan: DoubleEndedIterator);
}

#[test]
fn restores_keep_their_types() {
    fn with_any<R: Read, P: AsRef<Path>>() {
        let _: fn(&Options, R, P, &RestoreTarget) -> Result<Store> = Options::restore_to;
        let _: fn(R) -> Result<SnapshotInfo> = SnapshotInfo::read;
    }
    with_any::<io::Empty, &str>();

    let _: fn(Digest) -> RestoreTarget = RestoreTarget::new;
    let _: fn(RestoreTarget, Height) -> RestoreTarget = RestoreTarget::height;
    let _: fn(RestoreTarget, &Cancellation) -> RestoreTarget = RestoreTarget::cancellation;
    implements!(RestoreTarget: Shareable + Clone + 'static);

    let _: fn() -> Cancellation = Cancellation::new;
    let _: fn(&Cancellation) = Cancellation::cancel;
    let _: fn(&Cancellation) -> bool = Cancellation::is_cancelled;
    implements!(Cancellation: Shareable + Clone + Default + 'static);

    has_fields!(SnapshotInfo {
        height: Height,
        digest: Digest,
        params: Params,
        bytes: u64,
        lowest_read: Height,
        retention: Retention,
        reorg_window: u64,
    });
    implements!(SnapshotInfo: Data + Copy + Eq);
}

#[test]
fn the_status_keeps_its_fields() {
    has_fields!(Status { log_dir: Option<PathBuf>, eras: Option<EraStatus> });
    has_fields!(EraStatus {
        open_index: u64,
        open_groups: u64,
        expected_groups: u64,
        open: RunsStatus,
        closed: RunsStatus,
        bottom: RunsStatus,
        retired_eras: u64,
        kept_eras: u64,
        kept_bytes: u64,
        directory_memory_bytes: u64,
    });
    implements!(EraStatus: Data + Copy + Default);
    has_fields!(RunsStatus { runs: u64, keys: u64, bytes: u64 });
    implements!(RunsStatus: Data + Copy + Default);
    implements!(LevelStatus: Default);
    implements!(CacheStatus: Default);
}

#[test]
fn errors_keep_their_variants() {
    has_variant!(Error::LogUnavailable { path: PathBuf, cause: String });
}
