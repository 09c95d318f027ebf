//! Builds a follower's next store from a snapshot of its leader, while the old store goes on serving reads.
//!
//! 1. Choose the block: the one with the trusted digest for a first start that has one, or else the leader's newest.
//! 2. Restore that block's snapshot into a subdirectory, and meanwhile record the leader's later events (`backlog`).
//! 3. Apply those events to the new store, close it, and give its files the old one's owner (`ownership`).
//!
//! With `follow.bootstrap`, an empty follower takes the block and its state from a backup instead (`bootstrap`).
//!
//! The new store has only the leader's history. What that costs is checked before the download and after it (`history`).

#[cfg_attr(not(feature = "backup"), path = "no_bootstrap.rs")]
mod bootstrap;
mod history;
mod install;
mod ownership;

use std::cell::Cell;
use std::path::PathBuf;
use std::sync::Arc;

use colestore_engine::{Bytes, Cancellation, Digest, Error, Height, Options, Status, Store};
use colestore_text::Escaped;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;

pub(super) use self::bootstrap::Bootstrap;
pub(crate) use self::install::{install_snapshot, recover_directory};
use super::Follower;
use super::apply::apply;
use super::backlog::Backlog;
use super::interruption::Interruption;
use super::leader::Leader;
use super::store_dir::StoreDir;
use crate::chain::writer::StoreWriter;
use crate::client::download::{DownloadError, Downloader, Event};
use crate::state::follower_status::{Phase, describe_lost_history};
use crate::wire::{encode_digest, pb};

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

/// Where the new store is built. A thread that works there holds this, which keeps the path valid.
#[derive(Clone)]
struct Incoming {
    path: PathBuf,
    dir: Arc<StoreDir>,
}

impl Follower {
    /// On success, a closed and verified store waits for [`install_snapshot`]. `cause` says why it is needed.
    pub(super) async fn take_snapshot(&self, leader: &Leader, cause: String) -> Result<(), Interruption> {
        self.check_in_place()?;
        let old = self.shared.store().status();
        let status = self.ask_status(leader).await?;
        let backup = self.choose_backup(leader, &old, &status).await?;
        if backup.is_none() {
            install::remove_bootstrap(&self.dir)?;
            self.announce_download(leader, &old, &status, cause)?;
        }

        let incoming = Incoming { path: install::create_incoming(&self.dir)?, dir: self.dir.clone() };
        let build = async {
            let (new, upkeep) = self.build_store(leader, &old, &status, backup, &incoming).await?;
            let lost = history::check_loss(&old, &new, &self.settings.follow)?;
            self.check_in_place()?;
            std::mem::forget(upkeep);
            if let Some(lost) = lost {
                tracing::warn!("{}", describe_lost_history(&lost));
                self.progress.lose_history(&lost);
            }
            Ok(())
        };
        let built: Result<(), Interruption> = build.await;
        if built.is_err() {
            install::remove_incoming(&self.dir)?;
        }
        built.map_err(|interruption| interruption.map_cause(|cause| self.dir.with_name(cause)))
    }

    /// The backups to start from and the block in them, if this store is empty and the settings name any.
    async fn choose_backup(
        &self,
        leader: &Leader,
        old: &Status,
        leaders: &Status,
    ) -> Result<Option<(Bootstrap, Wanted)>, Interruption> {
        let follow = &self.settings.follow;
        let location = follow.bootstrap.as_deref().filter(|_| old.height.is_none() && leaders.height.is_some());
        let Some(location) = location else { return Ok(None) };
        let bootstrap = Bootstrap::new(location).map_err(|error| Interruption::Retry(error.to_string()))?;
        self.enter(Phase::Restoring, None);
        let cancel = CancelOnDrop(Cancellation::new());
        let wanted = bootstrap.choose_block(leader, leaders, follow.digest, &cancel.0).await?;
        Ok(wanted.map(|wanted| (bootstrap, wanted)))
    }

    /// Fails if the snapshot would cost history, and the settings forbid that.
    fn announce_download(
        &self,
        leader: &Leader,
        old: &Status,
        status: &Status,
        mut cause: String,
    ) -> Result<(), Interruption> {
        if let Some(lost) = history::check_loss(old, status, &self.settings.follow)? {
            cause = format!("{cause}; {}", history::describe_loss(&lost));
            tracing::warn!(leader = %leader.url(), "downloading a snapshot: {}", Escaped(&cause));
        } else {
            tracing::info!(leader = %leader.url(), "downloading a snapshot: {}", Escaped(&cause));
        }
        self.enter(Phase::Downloading, Some(cause));
        Ok(())
    }

    /// The server opens the new store by the directory's name, so it must not install one where that leads elsewhere.
    fn check_in_place(&self) -> Result<(), Interruption> {
        self.dir.check_in_place().map_err(|error| Interruption::Stop(error.to_string()))
    }

    /// Returns the new store's last status, and what keeps new prunes of the old one from starting.
    async fn build_store(
        &self,
        leader: &Leader,
        old: &Status,
        leaders: &Status,
        backup: Option<(Bootstrap, Wanted)>,
        incoming: &Incoming,
    ) -> Result<(Status, Option<OwnedSemaphorePermit>), Interruption> {
        let settings = &self.settings;
        // The retention and the window stay the follower's own. A snapshot would bring the leader's.
        let options = settings.store_options().retention(old.retention).reorg_window(old.reorg_window);
        let options = options.cache_bytes(CACHE_BYTES.min(settings.store.cache_bytes as u64)).warm_cache(false);
        let trusted = settings.follow.digest.filter(|_| old.height.is_none());
        if settings.follow.digest.is_some() && trusted.is_none() {
            tracing::warn!(
                "--digest is for an empty directory, so this snapshot is checked against the leader's digest"
            );
        }
        let wanted = match &backup {
            Some((_, wanted)) => Some(*wanted),
            None => choose_block(leader, leaders, trusted).await?,
        };
        let Some(wanted) = wanted else {
            if old.height.is_some() {
                return Err(Interruption::Retry(format!("{} has no blocks any more", leader.url())));
            }
            let status = options.params(leaders.params).create(&incoming.path)?.status();
            ownership::adopt(&incoming.dir, install::INCOMING);
            return Ok((status, None));
        };

        let backlog = Arc::new(Backlog::create(&self.dir)?);
        let cancel = CancelOnDrop(Cancellation::new());
        let record = async {
            let start =
                pb::BlockInfo { height: wanted.height, digest: encode_digest(wanted.digest), metadata: Bytes::new() };
            let cause = backlog.record(leader, start, settings.follow.backlog_bytes as u64).await;
            match backup {
                // A backup's newest block has often left the leader's reorg window.
                Some(_) => tracing::info!("the blocks after the backup are fetched later: {}", Escaped(&cause)),
                None => tracing::warn!(
                    "the blocks after the snapshot are not kept, so it may take another: {}",
                    Escaped(&cause)
                ),
            }
            std::future::pending().await
        };
        let build = async {
            let restored = match &backup {
                Some((bootstrap, _)) => bootstrap.restore(options, incoming.clone(), wanted, cancel.0.clone()).await?,
                None => restore(leader, options, incoming.clone(), wanted, cancel.0.clone()).await?,
            };
            // A prune of the old store would keep it open, and so hold up the installation while nothing is served.
            let upkeep = self.shared.upkeep.pause().await;
            let backlog = backlog.clone();
            let cancellation = cancel.0.clone();
            let url = leader.url().to_owned();
            Ok((blocking(move || restored.finish(&backlog, &url, &cancellation)).await??, upkeep))
        };
        tokio::select! {
            biased;
            never = record => never,
            built = build => built,
        }
    }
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

/// Makes a store whose newest block is `wanted`.
async fn restore(
    leader: &Leader,
    options: Options,
    incoming: Incoming,
    wanted: Wanted,
    cancellation: Cancellation,
) -> Result<Restored, Interruption> {
    let endpoint = leader.endpoint.clone();
    let download = move || {
        // A leader of the first release does not state a snapshot's size, and sends its newest block whatever is asked.
        let sends_newest = Cell::new(false);
        let report = &|event: Event<'_>| match event {
            Event::Progress { size, .. } => sends_newest.set(size.is_none()),
            Event::Broken(cause) => tracing::warn!("a download broke, and will go on: {}", Escaped(cause)),
        };
        let downloader =
            Downloader { endpoint: &endpoint, height: Some(wanted.height), cancellation: &cancellation, report };
        let store = downloader.restore(&options, &incoming.path, Some(wanted.digest)).map_err(|error| match error {
            DownloadError::Restore(Error::BadSnapshot(_)) if sends_newest.get() => Interruption::Retry(
                "the leader's release cannot send a snapshot of a given block; upgrade it".to_owned(),
            ),
            DownloadError::Restore(error) => error.into(),
            error => Interruption::Retry(error.describe(&endpoint)),
        })?;
        Ok(Restored { store, incoming })
    };
    match blocking(download).await? {
        // A snapshot with another digest is no fault if the leader has switched forks since the block was chosen.
        Err(Interruption::Stop(_)) if leader.digest_at(wanted.height).await? != Some(wanted.digest) => {
            Err(Interruption::Retry(format!("the leader no longer has block {}", wanted.height)))
        }
        restored => restored,
    }
}

/// The new store, at the snapshot's block. The fields are dropped in this order.
struct Restored {
    store: Store,
    incoming: Incoming,
}

impl Restored {
    /// Applies events until the backlog has no more, closes the store, and returns its last status.
    fn finish(self, backlog: &Backlog, leader: &str, cancellation: &Cancellation) -> Result<Status, Interruption> {
        let writer = StoreWriter::new(self.store, 0);
        let mut offset = 0;
        while let Some(event) = backlog.read(&mut offset)? {
            if cancellation.is_cancelled() {
                return Err(Interruption::Retry("the server is stopping".to_owned()));
            }
            apply(&writer, event, leader)?;
        }
        let status = writer.store.status();
        drop(writer);
        ownership::adopt(&self.incoming.dir, install::INCOMING);
        tracing::info!(%leader, height = status.height, digest = %status.digest, "verified a snapshot");
        Ok(status)
    }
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
