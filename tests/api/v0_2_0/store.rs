//! The store's new options, calls and reports.

use std::fmt::Display;

use colestore::{
    BlockInfo, CacheStatus, Committed, Damage, Height, Options, Proposal, Result, Snapshot, Status, Store,
};

#[test]
fn options_keep_their_types() {
    let _: fn(Options, usize) -> Options = Options::merge_threads;
    let _: [fn(Options, bool) -> Options; 2] = [Options::value_cache, Options::warm_cache];
}

#[test]
fn stores_and_snapshots_keep_their_types() {
    async fn _block(snapshot: &Snapshot, height: Height) -> Result<BlockInfo> {
        snapshot.block_async(height).await
    }
    let _: fn(&Store, Vec<Proposal>) -> Result<Vec<Committed>> = Store::commit_proposals;
    let _: fn(&Snapshot, Vec<&'static str>) = Snapshot::prefetch;
    let _: fn(&Store) -> Result<colestore::CheckReport> = Store::check;
}

#[test]
fn reports_keep_their_fields() {
    has_fields!(Status { damage: Vec<Damage> });
    has_fields!(CacheStatus { value_keys: u64, value_bytes: u64, value_hits: u64, value_misses: u64, warming: bool });
    implements!(Damage: Display);
}
