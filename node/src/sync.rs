//! State sync: restores a peer's snapshot, against the digest in a header whose certificate this validator has checked.
//!
//! No peer is trusted. The order of the durable steps is: restore into `state.new`, remove the old state, write the
//! anchor, and rename. So a store in `state` is never older than the anchor, and a crash only means syncing again.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, chown};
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

/// Opens the validator's store. If it is lost, or too old to catch up, it is restored first.
///
/// Consensus never delivers a block twice once it is acknowledged. So the store must not be below `replay_from`, the
/// height from which this validator's own history leads to the newest such block.
pub fn open_store(config: &Config, replay_from: u64) -> Result<Store> {
    // An operator may have put the store on another disk, behind a link.
    let dir = config.data("state");
    let dir = fs::read_link(&dir).map_or(dir, |target| config.data("").join(target));
    let own_key = config.secret_key()?.public_key();
    let peers: Vec<_> = config.validators.iter().filter(|peer| peer.public_key[..] != own_key[..]).collect();
    let lowest = replay_from.max(read_anchor(config).ok().flatten().map_or(0, |anchor| anchor.header.number));
    if dir.exists() {
        let store = config.store_options().open(&dir)?;
        let is_recent = |height: u64| {
            config.keep_blocks.is_none_or(|keep| newest_height(config, &peers) <= height.saturating_add(keep))
        };
        if store.snapshot().height().is_some_and(|height| height >= lowest && is_recent(height)) {
            return Ok(store);
        }
    }
    ensure!(!peers.is_empty(), "{} is missing or old, and no other validator can restore it", dir.display());

    tracing::info!("restoring the state from a peer");
    let restored = dir.with_added_extension("new");
    let anchor = download_from_any(config, &peers, lowest, &restored);
    let discarded = dir.with_added_extension("old");
    remove(&discarded)?;
    if dir.exists() {
        inherit_access(&dir, &restored)?;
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
fn download_from_any(config: &Config, peers: &[&Validator], lowest: u64, dir: &Path) -> FinalHeader {
    loop {
        // A peer could offer a true but old block, from which this validator would never catch up.
        let recent = config.keep_blocks.map_or(0, |keep| newest_height(config, peers).saturating_sub(keep / 2));
        for peer in peers {
            match download(config, peer, lowest.max(recent), dir) {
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
    let path = config.data("anchor.json");
    inherit_access(&path, &draft)?;
    rename(&draft, &path)
}

/// Gives `new` the permissions of `old`, if that exists, and its owner and group as far as this user may.
fn inherit_access(old: &Path, new: &Path) -> Result<()> {
    let Ok(old) = old.metadata() else { return Ok(()) };
    drop(chown(new, Some(old.uid()), Some(old.gid())).or_else(|_| chown(new, None, Some(old.gid()))));
    fs::set_permissions(new, old.permissions()).with_context(|| format!("cannot set the mode of {}", new.display()))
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
