//! Builds a follower's next store from a snapshot of its leader, while the old store goes on serving reads.
//!
//! 1. Choose the block: the one with the trusted digest for a first start that has one, or else the leader's newest.
//! 2. Restore that block's snapshot into a subdirectory, and meanwhile record the leader's later events (`backlog`).
//! 3. Apply those events to the new store, and close it.

mod install;

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;

use colestore_engine::{Bytes, Cancellation, Digest, Error, Height, Options, Status, Store};
use colestore_text::Escaped;
use tokio::task::spawn_blocking;

pub(crate) use self::install::{install_snapshot, recover_directory};
use super::apply::apply;
use super::backlog::Backlog;
use super::interruption::Interruption;
use super::leader::Leader;
use crate::config::Settings;
use crate::download::{DownloadError, Downloader, Event};
use crate::state::Shared;
use crate::wire::{encode_digest, pb};
use crate::writer::StoreWriter;

/// The new store serves no reads yet, and its cache comes on top of the old store's.
const CACHE_BYTES: u64 = 16 << 20;

/// How many of the leader's blocks are searched for the trusted digest.
const MAX_SEARCHED_BLOCKS: usize = 1 << 16;

/// The block that a snapshot must hold.
#[derive(Clone, Copy)]
struct Wanted {
    height: Height,
    digest: Digest,
}

/// On success, a closed and verified store waits for [`install::install_snapshot`].
pub(super) async fn build_store(leader: &Leader, settings: &Settings, shared: &Shared) -> Result<(), Interruption> {
    let dir = settings.store.dir();
    let old = shared.store().status();
    // The retention and the window stay the follower's own. A snapshot would bring the leader's.
    let options = settings.store_options().retention(old.retention).reorg_window(old.reorg_window);
    let options = options.cache_bytes(CACHE_BYTES.min(settings.store.cache_bytes as u64));
    let trusted = settings.follow.digest.filter(|_| old.height.is_none());
    if settings.follow.digest.is_some() && trusted.is_none() {
        tracing::warn!("--digest is for an empty directory, so this snapshot is checked against the leader's digest");
    }

    let status = leader.status().await?;
    let target = install::empty_incoming(dir)?;
    let Some(wanted) = choose_block(leader, &status, trusted).await? else {
        if old.height.is_some() {
            return Err(Interruption::Retry(format!("{} has no blocks any more", leader.url())));
        }
        return Ok(options.params(status.params).create(&target).map(drop)?);
    };

    let backlog = Arc::new(Backlog::create(dir, settings.follow.backlog_bytes as u64)?);
    let cancel = CancelOnDrop(Cancellation::new());
    let record = async {
        let start =
            pb::BlockInfo { height: wanted.height, digest: encode_digest(wanted.digest), metadata: Bytes::new() };
        let cause = backlog.record(leader, start).await;
        tracing::warn!("the blocks after the snapshot are not kept, so it may take another: {}", Escaped(&cause));
        std::future::pending().await
    };
    let build = async {
        let store = restore(leader, options, &target, wanted, cancel.0.clone()).await?;
        // A prune of the old store would keep it open, and so hold up the installation while nothing is served.
        let upkeep = shared.upkeep.pause().await;
        let backlog = backlog.clone();
        let cancellation = cancel.0.clone();
        let url = leader.url().to_owned();
        blocking(move || replay(store, &backlog, &url, &cancellation)).await??;
        std::mem::forget(upkeep);
        Ok(())
    };
    let built = tokio::select! {
        biased;
        never = record => never,
        built = build => built,
    };
    if built.is_err() {
        install::empty_incoming(dir)?;
    }
    built
}

/// Returns `None` if the leader has no blocks.
async fn choose_block(
    leader: &Leader,
    status: &Status,
    trusted: Option<Digest>,
) -> Result<Option<Wanted>, Interruption> {
    let Some((newest, lowest)) = status.height.zip(status.lowest_proof) else { return Ok(None) };
    let Some(digest) = trusted else { return Ok(Some(Wanted { height: newest, digest: status.digest })) };
    for height in (lowest..=newest).rev().take(MAX_SEARCHED_BLOCKS) {
        if leader.digest_at(height).await? == Some(digest) {
            return Ok(Some(Wanted { height, digest }));
        }
    }
    Err(Interruption::Stop(format!(
        "no block in the leader's reorg window, from {lowest} to {newest}, has the trusted digest {digest}; \
         either the leader is on another chain, or --digest must name a newer block"
    )))
}

/// Makes a store in `target` whose newest block is `wanted`.
async fn restore(
    leader: &Leader,
    options: Options,
    target: &Path,
    wanted: Wanted,
    cancellation: Cancellation,
) -> Result<Store, Interruption> {
    let endpoint = leader.endpoint.clone();
    let target = target.to_owned();
    let download = move || {
        // A leader of the first release does not state a snapshot's size, and sends its newest block whatever is asked.
        let sends_newest = Cell::new(false);
        let report = &|event: Event<'_>| match event {
            Event::Progress { size, .. } => sends_newest.set(size.is_none()),
            Event::Broken(cause) => tracing::warn!("a download broke, and will go on: {}", Escaped(cause)),
        };
        let downloader =
            Downloader { endpoint: &endpoint, height: Some(wanted.height), cancellation: &cancellation, report };
        downloader.restore(&options, &target, Some(wanted.digest)).map_err(|error| match error {
            DownloadError::Restore(Error::BadSnapshot(_)) if sends_newest.get() => Interruption::Retry(
                "the leader's release cannot send a snapshot of a given block; upgrade it".to_owned(),
            ),
            DownloadError::Restore(error) => error.into(),
            error => Interruption::Retry(error.describe(&endpoint)),
        })
    };
    match blocking(download).await? {
        // A snapshot with another digest is no fault if the leader has switched forks since the block was chosen.
        Err(Interruption::Stop(_)) if leader.digest_at(wanted.height).await? != Some(wanted.digest) => {
            Err(Interruption::Retry(format!("the leader no longer has block {}", wanted.height)))
        }
        restored => restored,
    }
}

/// Applies events until the backlog has no more, and closes the store.
fn replay(store: Store, backlog: &Backlog, leader: &str, cancellation: &Cancellation) -> Result<(), Interruption> {
    let writer = StoreWriter::new(store, 0);
    let mut offset = 0;
    while let Some(event) = backlog.read(&mut offset)? {
        if cancellation.is_cancelled() {
            return Err(Interruption::Retry("the server is stopping".to_owned()));
        }
        apply(&writer, event, leader)?;
    }
    let newest = writer.store.snapshot();
    tracing::info!(%leader, height = newest.height(), digest = %newest.digest(), "verified a snapshot");
    Ok(())
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Interruption> {
    spawn_blocking(work).await.map_err(|_| Interruption::Stop("the restore of a snapshot crashed".to_owned()))
}

/// Ends a download or a replay that is under way on another thread when the server stops.
struct CancelOnDrop(Cancellation);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
