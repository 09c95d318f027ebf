//! A follower: a server that takes its blocks from another server, its leader, and refuses them from clients.
//!
//! The follower's thread repeats one attempt until the server stops:
//!
//! 1. It connects, and subscribes to the leader's changes after its own newest block (`leader`).
//! 2. It applies each commit and rewind (`apply`).
//! 3. If the blocks that it needs have left the leader's reorg window, it fetches them as an export (`gap`).
//! 4. If the leader no longer has those blocks, it builds a new store from a snapshot, in a subdirectory
//!    (`snapshot`). The server then closes the old store, and puts the new one in its place. An empty follower may
//!    take a backup for that snapshot.
//!
//! Invariants:
//!
//! - A block is committed only after its digest was computed here and found equal to the leader's.
//! - The old store is deleted only after the new one is verified and durable.
//! - A leader that contradicts the store is never a reason to replace the store. The follower stops instead.

mod apply;
mod backlog;
mod gap;
mod interruption;
mod leader;
mod snapshot;
mod store_dir;

use std::cell::Cell;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tonic::Streaming;

use self::interruption::Interruption;
use self::leader::Leader;
use self::snapshot::Bootstrap;
pub(super) use self::snapshot::{install_snapshot, recover_directory};
pub(super) use self::store_dir::StoreDir;
use super::client::Endpoint;
use super::config::{Follow, Settings};
use super::state::{ServerThreads, Shared};
use super::wire::pb;
use crate::state::follower_status::{Loop, POLL_INTERVAL, Phase, Progress, Tip};
use colestore_engine::internal::params_difference;
use colestore_engine::{Error, Result, Status};
use colestore_text::Escaped;

/// The pause between attempts doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// After a download fails, the pause is as long as the download took, up to this. A follower whose disk is too small would
/// otherwise keep its leader exporting without a break.
const LONGEST_PAUSE_AFTER_DOWNLOAD: Duration = Duration::from_secs(60);

/// The longest time for which the same reason for trying again is not logged again.
const REPEAT_WARNING_AFTER: Duration = Duration::from_secs(60);

/// Checks the leader's URL, the files for it, and the backups' location. Returns `None` unless the server is a follower.
pub(super) fn prepare(follow: &Follow) -> Result<Option<Arc<Progress>>> {
    let Some(url) = &follow.url else { return Ok(None) };
    endpoint(url, follow)?;
    follow.bootstrap.as_deref().map(Bootstrap::new).transpose()?;
    Ok(Some(Arc::new(Progress::new(url, follow.max_lag))))
}

/// The files are read again for each connection, so a new token or certificate needs no restart.
fn endpoint(url: &str, follow: &Follow) -> Result<Endpoint> {
    Endpoint::new(url, follow.token_file.as_deref(), follow.ca_file.as_deref())
}

/// Starts the follower's thread, if the server is a follower. It runs until the server drains.
pub(super) fn start(
    settings: &Settings,
    shared: &Arc<Shared>,
    dir: Arc<StoreDir>,
    threads: &mut ServerThreads,
) -> Result<()> {
    let Some(progress) = shared.follower.clone() else { return Ok(()) };
    let follower =
        Follower { settings: settings.clone(), shared: shared.clone(), progress, dir, gap_span: Cell::new(u64::MAX) };
    follower.enter(Phase::Connecting, None);
    let runtime = tokio::runtime::Builder::new_current_thread().thread_name("follower").enable_all().build();
    let runtime = runtime.map_err(|error| Error::io("start", "the follower", error))?;
    threads.serving.spawn("follower", None, move || {
        runtime.block_on(async {
            let stopping = follower.shared.stopping();
            let follow = async {
                follower.run().await;
                // A thread that ends before the server does is taken for one that crashed.
                std::future::pending().await
            };
            tokio::select! {
                () = stopping => {}
                () = follow => {}
            }
        });
        // An abandoned restore gets this long to delete its files.
        runtime.shutdown_timeout(follower.settings.limits.drain_time);
    })
}

struct Follower {
    settings: Settings,
    shared: Arc<Shared>,
    progress: Arc<Progress>,
    dir: Arc<StoreDir>,
    /// The most missed blocks to ask for at once. It shrinks when they do not fit on disk, and otherwise stays large,
    /// since the leader reads whole runs for each request.
    gap_span: Cell<u64>,
}

impl Follower {
    /// Returns when following has stopped for good, or a snapshot is ready to be installed.
    async fn run(&self) {
        let leader = self.progress.leader();
        let mut pause = FIRST_PAUSE;
        let mut last_warning: Option<(String, Instant)> = None;
        loop {
            let before = self.tip();
            let mut download_started = None;
            match self.attempt(&mut download_started).await {
                Ok(()) => return self.shared.snapshot_ready.notify_one(),
                Err(Interruption::Stop(cause)) => {
                    let advice = "the store keeps the blocks that it has, and gets no more until a restart";
                    tracing::error!("STOPPED FOLLOWING {leader}: {}; {advice}", Escaped(&cause));
                    return self.enter(Phase::Stopped, Some(cause));
                }
                Err(Interruption::Retry(cause) | Interruption::Behind(cause) | Interruption::NeedsSnapshot(cause)) => {
                    if self.tip() != before {
                        pause = FIRST_PAUSE;
                        last_warning = None;
                    }
                    if last_warning
                        .as_ref()
                        .is_none_or(|(old, at)| *old != cause || at.elapsed() > REPEAT_WARNING_AFTER)
                    {
                        tracing::warn!("not following, and trying again: {}", Escaped(&cause));
                        last_warning = Some((cause.clone(), Instant::now()));
                    }
                    self.enter(Phase::Connecting, Some(cause));
                    if let Some(started) = download_started {
                        tokio::time::sleep(LONGEST_PAUSE_AFTER_DOWNLOAD.min(started.elapsed())).await;
                    }
                }
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Follows over one connection. Returns `Ok` when a snapshot is ready to be installed.
    async fn attempt(&self, download_started: &mut Option<Instant>) -> Result<(), Interruption> {
        let endpoint = endpoint(self.progress.leader(), &self.settings.follow);
        let endpoint = endpoint.map_err(|error| Interruption::Retry(error.to_string()))?;
        let leader = Leader::connect(endpoint, self.settings.limits.stall_time).await?;
        let interruption = loop {
            let Err(interruption) = self.follow(&leader).await;
            let Interruption::Behind(_) = interruption else { break interruption };
            self.enter(Phase::Fetching, None);
            if let Err(interruption) = self.while_polling(&leader, self.fetch_gap(&leader)).await {
                break interruption;
            }
        };
        let Interruption::NeedsSnapshot(cause) = interruption else { return Err(interruption) };
        *download_started = Some(Instant::now());
        self.while_polling(&leader, self.take_snapshot(&leader, cause)).await
    }

    /// Measures the lag during long work. A poll that fails does not end the work, which has its own ways to go on.
    async fn while_polling<T>(&self, leader: &Leader, work: impl Future<Output = T>) -> T {
        let keep_polling = async {
            loop {
                drop(self.poll(leader).await);
                tokio::time::sleep(LONGEST_PAUSE).await;
            }
        };
        tokio::select! {
            result = work => result,
            () = keep_polling => unreachable!("the loop has no end"),
        }
    }

    /// Applies the leader's changes for as long as that is possible.
    async fn follow(&self, leader: &Leader) -> Result<Infallible, Interruption> {
        let status = self.ask_status(leader).await?;
        self.check_can_subscribe(&status)?;
        let events = leader.subscribe(&apply::known_blocks(self.shared.store())?).await?;
        tracing::info!(leader = %leader.url(), height = self.tip().height, leader_height = status.height, "following");
        self.enter(Phase::Following, None);
        self.ask_status(leader).await?;
        tokio::select! {
            result = self.apply_all(leader, events) => result,
            result = self.poll(leader) => result,
        }
    }

    fn check_can_subscribe(&self, leader: &Status) -> Result<(), Interruption> {
        self.settings.consensus.check(&leader.params, "the leader")?;
        let own = self.tip();
        let params = self.shared.store().params();
        let trusted = self.settings.follow.digest;
        match (own.height, leader.height) {
            (Some(_), Some(_)) => match params_difference(&leader.params, &params) {
                None => Ok(()),
                Some(difference) => Err(Interruption::Stop(format!(
                    "the leader is on a chain with other consensus parameters: {difference}"
                ))),
            },
            (None, Some(_)) => Err(Interruption::NeedsSnapshot("this store is empty".to_owned())),
            // Without `trusted`, an empty follower may take the chain's first block from an empty leader.
            // The leader's digest is only its word, so what counts is the digest of this store.
            (None, None) if leader.params == params && trusted.is_none_or(|digest| digest == own.digest) => Ok(()),
            (None, None) if leader.params != params && trusted.is_none_or(|digest| digest == leader.digest) => {
                Err(Interruption::NeedsSnapshot("this store needs the leader's parameters".to_owned()))
            }
            (_, None) => Err(Interruption::Retry(format!("{} has no blocks yet", self.progress.leader()))),
        }
    }

    async fn apply_all(
        &self,
        leader: &Leader,
        mut events: Streaming<pb::SubscribeResponse>,
    ) -> Result<Infallible, Interruption> {
        loop {
            self.apply(leader.next_event(&mut events).await?).await?;
        }
    }

    /// Has the writer thread apply one event.
    async fn apply(&self, event: pb::SubscribeResponse) -> Result<(), Interruption> {
        let writer = self.shared.writer.clone();
        let progress = self.progress.clone();
        let job = move || {
            let applied = apply::apply(&writer, event, progress.leader());
            Ok(applied.map(|newest| progress.applied(newest, Instant::now())))
        };
        let crashed = |status: tonic::Status| Interruption::Stop(status.message().to_owned());
        self.shared.writer_thread.run(job).await.map_err(crashed)?
    }

    /// Keeps asking for the leader's newest block. That measures the lag, and shows when the network is cut.
    async fn poll(&self, leader: &Leader) -> Result<Infallible, Interruption> {
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            self.ask_status(leader).await?;
        }
    }

    /// Gets the leader's status, and notes what it says about the lag.
    async fn ask_status(&self, leader: &Leader) -> Result<Status, Interruption> {
        let (status, upstream) = leader.status().await?;
        let tip = Tip { height: status.height, digest: status.digest };
        let cause = match self.progress.heard(tip, upstream, Instant::now()) {
            Ok(()) => return Ok(status),
            Err(Loop { servers: 1 }) => "this server follows itself".to_owned(),
            Err(Loop { servers }) => format!("this server is one of {servers} that follow each other in a loop"),
        };
        Err(Interruption::Retry(format!("{cause}, so no block can reach it; follow the server that takes the writes")))
    }

    fn tip(&self) -> Tip {
        let newest = self.shared.store().snapshot();
        Tip { height: newest.height(), digest: newest.digest() }
    }

    fn enter(&self, phase: Phase, problem: Option<String>) {
        self.progress.enter(phase, self.tip(), problem);
    }
}
