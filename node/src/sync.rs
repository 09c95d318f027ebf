//! State sync: restores a peer's snapshot, against the digest in a header whose certificate this validator has checked.
//!
//! No peer is trusted. The order of the durable steps is: restore into `state.new`, remove the old state, write the
//! anchor, and rename. So a store in `state` is never older than the anchor, and a crash only means syncing again.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use colestore::server::SnapshotSource;
use colestore::{Digest, RestoreTarget, Store};
use commonware_cryptography::Signer;
use serde_json::json;

use crate::client::Client;
use crate::config::{Config, Validator};
use crate::consensus::certificate::{CertifiedHeader, FinalHeader};

const ANSWER_TIME: Duration = Duration::from_secs(2);
const RETRY_TIME: Duration = Duration::from_secs(1);

/// Opens the validator's store. If it is lost, or further behind than the peers keep blocks, it is restored first.
pub fn open_store(config: &Config) -> Result<Store> {
    let dir = config.data("state");
    let own_key = config.secret_key()?.public_key();
    let peers: Vec<_> = config.validators.iter().filter(|peer| peer.public_key[..] != own_key[..]).collect();
    // An old store stays open while the snapshot arrives, so that its lock keeps a second process out.
    let old_store = if dir.exists() { Some(config.store_options().open(&dir)?) } else { None };
    if let Some(store) = &old_store {
        let height = store.snapshot().height().unwrap_or(0);
        if config.keep_blocks.is_none_or(|keep| newest_height(config, &peers) <= height.saturating_add(keep)) {
            return Ok(store.clone());
        }
    }
    ensure!(!peers.is_empty(), "{} is missing, and there is no other validator to restore it from", dir.display());

    tracing::info!("restoring the state from a peer");
    fs::create_dir_all(config.data(""))?;
    let restored = config.data("state.new");
    let anchor = download_from_any(config, &peers, &restored);
    drop(old_store);
    let discarded = config.data("state.old");
    remove(&discarded)?;
    if dir.exists() {
        rename(&dir, &discarded)?;
    }
    write_anchor(config, &anchor)?;
    rename(&restored, &dir)?;
    remove(&discarded)?;
    Ok(config.store_options().open(&dir)?)
}

/// The block that the state was last restored at.
pub fn read_anchor(config: &Config) -> Result<Option<FinalHeader>> {
    let path = config.data("anchor.json");
    let read = || serde_json::from_slice::<CertifiedHeader>(&fs::read(&path)?)?.verify(config);
    path.exists().then(read).transpose().with_context(|| format!("cannot read {}", path.display()))
}

/// The highest block that any peer proves to be final.
fn newest_height(config: &Config, peers: &[&Validator]) -> u64 {
    let heights = peers.iter().filter_map(|peer| Some(newest_final(config, peer).ok()?.header.number));
    heights.max().unwrap_or(0)
}

fn newest_final(config: &Config, peer: &Validator) -> Result<FinalHeader> {
    let client = Client::new(&peer.rpc_url, ANSWER_TIME)?;
    client.call::<CertifiedHeader>("colestore_getCertificate", json!([]))?.verify(config)
}

/// Tries the peers in turn, until one of them has given a right snapshot.
fn download_from_any(config: &Config, peers: &[&Validator], dir: &Path) -> FinalHeader {
    loop {
        // A peer could offer a true but old block, from which this validator would never catch up.
        let lowest = config.keep_blocks.map_or(0, |keep| newest_height(config, peers).saturating_sub(keep / 2));
        for peer in peers {
            match download(config, peer, lowest, dir) {
                Ok(anchor) => return anchor,
                Err(error) => tracing::warn!("passed over the snapshot of {}: {error:#}", peer.store_url),
            }
        }
        thread::sleep(RETRY_TIME);
    }
}

fn download(config: &Config, peer: &Validator, lowest: u64, dir: &Path) -> Result<FinalHeader> {
    let anchor = newest_final(config, peer)?;
    let height = anchor.header.number;
    ensure!(height >= lowest, "its newest block is {height}, which is too old");
    let mut source = SnapshotSource::new(&peer.store_url);
    if let Some(path) = &config.snapshot_token_file {
        source = source.token_file(config.dir.join(path));
    }
    if let Some(path) = &config.snapshot_ca_file {
        source = source.ca_file(config.dir.join(path));
    }
    remove(dir)?;
    let target = RestoreTarget::new(Digest(anchor.header.state_root.0)).height(height);
    source.restore(&config.store_options(), dir, &target)?;
    tracing::info!("restored block {height} from {}", peer.store_url);
    Ok(anchor)
}

fn write_anchor(config: &Config, anchor: &FinalHeader) -> Result<()> {
    let draft = config.data("anchor.new");
    let mut file = File::create(&draft)?;
    file.write_all(&serde_json::to_vec(&CertifiedHeader::from(anchor))?)?;
    file.sync_all()?;
    rename(&draft, &config.data("anchor.json"))
}

/// Renames within one directory, durably.
fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).with_context(|| format!("cannot rename {} to {}", from.display(), to.display()))?;
    Ok(File::open(to.parent().context("the path has no directory")?)?.sync_all()?)
}

fn remove(dir: &Path) -> Result<()> {
    match fs::remove_dir_all(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.with_context(|| format!("cannot remove {}", dir.display())),
    }
}
