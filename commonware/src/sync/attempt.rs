//! One attempt at a state sync: from one snapshot, or from a store that is there already, to the newest target.
//!
//! Three things go on at once, in one task: the snapshot's download, the fetch of a range of blocks, and work on the store.

use std::collections::VecDeque;
use std::fs::File;

use colestore::{Cancellation, RestoreTarget, Store};
use commonware_cryptography::PublicKey;
use commonware_macros::select;
use commonware_runtime::Clock;
use futures::FutureExt;
use futures::future::BoxFuture;
use rand::Rng;

use super::blocks::{self, Rota, Turn};
use super::files::{Files, Offer, Range};
use super::targets::Targets;
use super::{Session, snapshot};
use crate::p2p::Failure;
use crate::p2p::wire::Refusal;
use crate::{Error, Result, Target};

pub(super) enum Start<P> {
    Store(Store),
    /// If it `is_resumed`, a crash may have garbled the file, so its peer is not to blame for a false snapshot.
    Snapshot {
        offer: Offer<P>,
        is_resumed: bool,
    },
}

pub(super) enum Outcome<P> {
    Synced(Store),
    SnapshotFailed(P),
    /// The blocks after the snapshot are neither at the peers nor in good files.
    BlocksLost,
}

/// What work on the store leads to.
enum Built {
    Store(Store),
    SnapshotRefused(Failure),
    RangeGarbled,
}

/// The range that a peer is being asked for.
struct Asked<P> {
    peer: P,
    end: Target,
}

/// A future that may be under way.
type Running<'a, T> = Option<BoxFuture<'a, T>>;

pub(super) struct Attempt<'a, E, P: PublicKey> {
    session: &'a Session<E, P>,
    /// The snapshot that it starts from, if any, and whether that was resumed.
    snapshot: Option<(Offer<P>, bool)>,
    downloading: Running<'a, Result<Result<(), Failure>>>,

    /// The store, while no work is being done on it.
    store: Option<Store>,
    building: Running<'a, Result<Built>>,
    restore: StopOnDrop,

    /// The checked ranges that the store still lacks, and the end of the last.
    ranges: VecDeque<Range>,
    fetched: Target,
    rota: Rota<P>,
    asked: Option<Asked<P>>,
    /// The fetch for `asked`, or else a pause, which gives `None`.
    fetching: Running<'a, Option<Result<Result<Range, Failure>>>>,
}

/// Stops a restore when the sync is dropped, since the restore runs on a thread of its own.
struct StopOnDrop(Cancellation);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl<'a, E: Clock, P: PublicKey> Attempt<'a, E, P> {
    pub(super) async fn new(session: &'a Session<E, P>, start: Start<P>, target: Target) -> Result<Self> {
        let (base, store, snapshot) = match start {
            Start::Store(store) => (Target::of(&store.snapshot()), Some(store), None),
            Start::Snapshot { offer, is_resumed } => (offer.target, None, Some((offer, is_resumed))),
        };
        let ranges = session.with_files(move |files| files.saved_ranges(base, target)).await?;
        let downloading = snapshot.clone().map(|(offer, is_resumed)| {
            tracing::info!(peer = ?offer.peer, bytes = offer.bytes, at = %offer.target, is_resumed, "downloading a snapshot");
            async move { snapshot::download(session, &offer).await }.boxed()
        });
        Ok(Self {
            session,
            snapshot,
            downloading,
            store,
            building: None,
            restore: StopOnDrop(Cancellation::new()),
            fetched: ranges.last().map_or(base, |range| range.end),
            ranges: ranges.into(),
            rota: Rota::new(),
            asked: None,
            fetching: None,
        })
    }

    /// When this returns anything but a store, the store is closed.
    pub(super) async fn run(mut self, targets: &mut Targets, rng: &mut impl Rng) -> Result<Outcome<P>> {
        let outcome = self.reach(targets, rng).await;
        self.restore.0.cancel();
        if let Some(building) = self.building.take() {
            _ = building.await;
        }
        outcome
    }

    async fn reach(&mut self, targets: &mut Targets, rng: &mut impl Rng) -> Result<Outcome<P>> {
        loop {
            targets.catch_up();
            let target = targets.current;
            self.start_commit();
            let is_reached = self.store.is_some() && self.fetched == target;
            if let Some(store) = self.store.take_if(|_| is_reached && targets.report_reached()) {
                return Ok(Outcome::Synced(store));
            }
            self.drop_slow_peer(target);
            if self.fetched != target && self.fetching.is_none() && !self.start_fetch(target, rng)? {
                return Ok(Outcome::BlocksLost);
            }

            select! {
                downloaded = finish(&mut self.downloading) => match downloaded? {
                    Ok(()) => self.start_restore(),
                    Err(failure) => return Ok(self.snapshot_failed(failure)),
                },
                built = finish(&mut self.building) => match built? {
                    Built::Store(store) => self.store = Some(store),
                    Built::SnapshotRefused(failure) => return Ok(self.snapshot_failed(failure)),
                    Built::RangeGarbled => return Ok(Outcome::BlocksLost),
                },
                fetched = finish(&mut self.fetching) => {
                    if let Some(fetched) = fetched {
                        self.end_fetch(fetched?, target);
                    }
                },
                () = targets.changed() => {},
            }
        }
    }

    /// Asks the next peer for the blocks as far as `target`. Returns false if they cannot be had.
    fn start_fetch(&mut self, target: Target, rng: &mut impl Rng) -> Result<bool> {
        let session = self.session;
        let base = self.fetched;
        if base.height >= target.height {
            return Ok(false);
        }
        self.fetching = Some(match self.rota.next(session.peers.list()?, rng) {
            Turn::GiveUp => return Ok(false),
            Turn::Pause => session.peers.pause().map(|()| None).boxed(),
            Turn::Ask(peer) => {
                self.asked = Some(Asked { peer: peer.clone(), end: target });
                let number = rng.next_u64();
                async move { Some(blocks::fetch(session, &peer, number, base, target).await) }.boxed()
            }
        });
        Ok(true)
    }

    fn end_fetch(&mut self, fetched: Result<Range, Failure>, target: Target) {
        let Some(Asked { peer, end }) = self.asked.take() else { return };
        match fetched {
            Ok(range) => {
                self.rota.succeeded(peer, end == target);
                self.fetched = end;
                self.ranges.push_back(range);
            }
            Err(failure) => {
                self.session.peers.blame(&peer, failure);
                self.rota.failed(peer, failure);
            }
        }
    }

    /// Passes over a peer that is slower than the chain, while the others still have the blocks.
    fn drop_slow_peer(&mut self, target: Target) {
        let Some(Asked { end, .. }) = self.asked else { return };
        let allowed = (end.height - self.fetched.height).max(self.session.recent_blocks / 8);
        if target.height - end.height > allowed {
            self.fetching = None;
            self.end_fetch(Err(Failure::Silent), target);
        }
    }

    fn start_restore(&mut self) {
        let Some((offer, is_resumed)) = &self.snapshot else { return };
        let is_resumed = *is_resumed;
        let target =
            RestoreTarget::new(offer.target.digest()).height(offer.target.height).cancellation(&self.restore.0);
        let options = self.session.options.clone();
        let restore = move |files: &Files| {
            let path = files.snapshot();
            let restored = options.restore_to(File::open(&path).map_err(Error::at(&path))?, &files.store, &target);
            match restored {
                Ok(store) => files.remove_snapshot().map(|()| Built::Store(store)),
                Err(colestore::Error::BadSnapshot(_)) if !is_resumed => Ok(Built::SnapshotRefused(Failure::Lied)),
                Err(error @ (colestore::Error::BadSnapshot(_) | colestore::Error::NewerFormat { .. })) => {
                    tracing::warn!(%error, "cannot restore a peer's snapshot");
                    Ok(Built::SnapshotRefused(Failure::Refused(Refusal::Gone)))
                }
                Err(error) => Err(error.into()),
            }
        };
        self.building = Some(self.session.with_files(restore).boxed());
    }

    /// Starts to commit the oldest range, if there is one and the store is free.
    fn start_commit(&mut self) {
        let Some(store) = self.store.take_if(|_| !self.ranges.is_empty()) else { return };
        let range = self.ranges.pop_front();
        let commit = move || match range.map_or(Ok(true), |range| range.commit_to(&store))? {
            true => Ok(Built::Store(store)),
            false => Ok(Built::RangeGarbled),
        };
        self.building = Some(self.session.threads.run(commit).boxed());
    }

    fn snapshot_failed(&mut self, failure: Failure) -> Outcome<P> {
        let Some((Offer { peer, .. }, _)) = self.snapshot.take() else { return Outcome::BlocksLost };
        tracing::warn!(?peer, ?failure, "state sync starts over with another peer's snapshot");
        self.session.peers.blame(&peer, failure);
        Outcome::SnapshotFailed(peer)
    }
}

/// Waits for a future and clears its place. If there is none, this waits for ever.
async fn finish<T>(running: &mut Running<'_, T>) -> T {
    let Some(future) = running else { return std::future::pending().await };
    let output = future.await;
    *running = None;
    output
}
