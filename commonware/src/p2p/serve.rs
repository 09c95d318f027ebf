//! The serving side: answers peers from the attached store, within the limits.
//!
//! It takes one request at a time from a short queue, and drops those that find the queue full or have waited so long
//! that the peer would throw the answer away. It reads the store directly, so it never holds the database's lock.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use colestore::{ErrorKind, Export, Store};
use commonware_macros::select;
use commonware_resolver::p2p::Producer;
use commonware_runtime::telemetry::metrics::{Counter, Gauge, MetricsExt};
use commonware_runtime::{Clock, Metrics};
use commonware_utils::SystemTimeExt;
use commonware_utils::channel::{mpsc, oneshot};

use super::Limits;
use super::wire::{Answer, ParamsId, Question, Refusal, Request, params_id, write_block};
use crate::Target;
use crate::threads::Threads;

const QUEUED_REQUESTS: usize = 32;

/// A read beyond the furthest so far also reads the gap, so it may skip only this many pieces.
pub(crate) const MAX_PIECES_AHEAD: usize = 64;

/// How often unused snapshots are looked for while no requests come.
const TIDY_INTERVAL: Duration = Duration::from_secs(5);

struct Queued {
    request: Request,
    answer: oneshot::Sender<Bytes>,
    /// It is dropped if its turn comes later than this.
    deadline: SystemTime,
}

/// The way to the server.
#[derive(Clone)]
pub(super) struct Inbox {
    requests: mpsc::Sender<Queued>,
    stores: mpsc::UnboundedSender<(Store, Threads)>,
    /// Gives the deadline of a request that comes now.
    deadline: Arc<dyn Fn() -> SystemTime + Send + Sync>,
}

pub(super) struct Server {
    requests: mpsc::Receiver<Queued>,
    stores: mpsc::UnboundedReceiver<(Store, Threads)>,
    limits: Limits,
    served_bytes: Counter,
    served_snapshots: Gauge,
}

/// An attached store, and what is kept from one request to the next.
struct Source {
    store: Store,
    params: ParamsId,
    limits: Limits,
    snapshots: Vec<Offered>,
    /// The last block that did not fit into a piece, by its parent.
    large_block: Option<(Target, Arc<[u8]>)>,
}

struct Offered {
    export: Export,
    last_used: SystemTime,
    /// When it goes even if it is in use. By then the slowest reader that is still served has finished.
    expires: SystemTime,
    /// The end of the furthest piece that was read.
    read_to: u64,
}

impl Inbox {
    pub(super) fn attach(&self, store: Store, threads: Threads) {
        _ = self.stores.send((store, threads));
    }

    pub(super) fn is_closed(&self) -> bool {
        self.requests.is_closed()
    }
}

impl Producer for Inbox {
    type Key = Request;

    fn produce(&mut self, request: Request) -> oneshot::Receiver<Bytes> {
        let (sender, answer) = oneshot::channel();
        _ = self.requests.try_send(Queued { request, answer: sender, deadline: (self.deadline)() });
        answer
    }
}

impl Server {
    pub(super) fn new(context: &(impl Clock + Metrics), limits: Limits, fetch_timeout: Duration) -> (Self, Inbox) {
        let clock = context.child("inbox");
        let deadline = Arc::new(move || clock.current().saturating_add_ext(fetch_timeout / 2));
        let (request_sender, requests) = mpsc::channel(QUEUED_REQUESTS);
        let (store_sender, stores) = mpsc::unbounded_channel();
        let server = Self {
            requests,
            stores,
            limits,
            served_bytes: context.counter("served_bytes", "Bytes of snapshots and blocks sent to peers"),
            served_snapshots: context.gauge("served_snapshots", "Snapshots that are kept for peers"),
        };
        (server, Inbox { requests: request_sender, stores: store_sender, deadline })
    }

    pub(super) async fn run(mut self, clock: &impl Clock) {
        let mut attached = None;
        loop {
            let queued = select! {
                store = self.stores.recv() => {
                    let Some((store, threads)) = store else { return };
                    attached = Source::new(store, self.limits).ok().map(|source| (source, threads));
                    continue;
                },
                queued = self.requests.recv() => match queued {
                    Some(queued) if queued.deadline < clock.current() => continue,
                    queued => queued,
                },
                () = clock.sleep(TIDY_INTERVAL) => None,
            };
            let Some((mut source, threads)) = attached.take() else {
                queued.into_iter().for_each(|queued| _ = queued.answer.send(Answer::Refusal(Refusal::Later).encode()));
                continue;
            };
            let started = clock.current();
            let work = move || {
                source.drop_unused(started, queued.is_none());
                let answered = queued.map(|queued| (source.answer(&queued.request, started).encode(), queued.answer));
                (source, answered)
            };
            let (source, answered) = threads.run(work).await;
            self.served_snapshots.set(source.snapshots.len() as i64);
            attached = Some((source, threads));

            let Some((answer, sender)) = answered else { continue };
            let bytes = answer.len() as u64;
            self.served_bytes.inc_by(bytes);
            _ = sender.send(answer);
            let worked = clock.current().duration_since(started).unwrap_or_default();
            let allowed = Duration::from_secs_f64(bytes as f64 / self.limits.served_bytes_per_second.get() as f64);
            clock.sleep(worked.max(allowed.saturating_sub(worked))).await;
        }
    }
}

impl Source {
    fn new(store: Store, limits: Limits) -> colestore::Result<Self> {
        Ok(Self { params: params_id(&store.params())?, store, limits, snapshots: Vec::new(), large_block: None })
    }

    fn drop_unused(&mut self, now: SystemTime, is_idle: bool) {
        let idle_time = self.limits.snapshot_idle_time;
        self.snapshots.retain(|offered| now < offered.expires && offered.idle_for(now) < idle_time);
        self.large_block.take_if(|_| is_idle);
    }

    fn answer(&mut self, request: &Request, now: SystemTime) -> Answer {
        let piece_bytes = self.limits.piece_bytes.get();
        let answer = match request.question {
            _ if request.params != self.params => Err(Refusal::OtherParams),
            Question::Snapshot { len, .. } | Question::Blocks { len, .. } if len > piece_bytes => Err(Refusal::Later),
            Question::Offer(target) => self.offer(target, now),
            Question::Snapshot { id, offset, len } => self.snapshot_piece(id, offset, len as usize, now),
            Question::Blocks { parent, last, offset, len } => self.blocks(parent, last, offset as usize, len as usize),
        };
        answer.unwrap_or_else(Answer::Refusal)
    }

    fn offer(&mut self, target: Target, now: SystemTime) -> Result<Answer, Refusal> {
        self.expect(target)?;
        let known = self.snapshots.iter().position(|offered| offered.export.info().height == target.height);
        let index = match known {
            Some(index) => index,
            None => self.prepare(target, now)?,
        };
        let offered = &mut self.snapshots[index];
        offered.last_used = now;
        Ok(Answer::Offer { id: offered.export.id(), bytes: offered.export.info().bytes })
    }

    /// Prepares a snapshot and returns its index. If there are too many, it replaces one that its peer has left.
    fn prepare(&mut self, target: Target, now: SystemTime) -> Result<usize, Refusal> {
        let Limits { peer_timeout, piece_bytes, snapshot_idle_time, .. } = self.limits;
        if self.snapshots.len() >= self.limits.served_snapshots {
            // A peer asks several others for an offer, and at once begins to read the one that it takes.
            let patience = |offered: &Offered| if offered.read_to == 0 { peer_timeout / 4 } else { peer_timeout };
            let left = self.snapshots.iter().position(|offered| offered.idle_for(now) >= patience(offered));
            self.snapshots.remove(left.ok_or(Refusal::Later)?);
        }
        let export = Export::new(&self.store, Some(target.height)).map_err(refusal)?;
        let pieces = export.info().bytes.div_ceil(piece_bytes.get().into());
        let lifetime =
            peer_timeout.saturating_mul(pieces.try_into().unwrap_or(u32::MAX)).saturating_add(snapshot_idle_time);
        let expires = now.saturating_add_ext(lifetime);
        self.snapshots.push(Offered { export, last_used: now, expires, read_to: 0 });
        Ok(self.snapshots.len() - 1)
    }

    fn snapshot_piece(&mut self, id: u64, offset: u64, len: usize, now: SystemTime) -> Result<Answer, Refusal> {
        let offered = self.snapshots.iter_mut().find(|offered| offered.export.id() == id).ok_or(Refusal::Gone)?;
        if offset > offered.read_to + MAX_PIECES_AHEAD as u64 * u64::from(self.limits.piece_bytes.get()) {
            return Err(Refusal::Gone);
        }
        let piece = offered.export.read_at(offset, len).map_err(refusal)?;
        offered.last_used = now;
        offered.read_to = offered.read_to.max(offset + piece.len() as u64);
        Ok(Answer::Piece(piece.into()))
    }

    fn blocks(&mut self, mut parent: Target, last: u64, mut offset: usize, len: usize) -> Result<Answer, Refusal> {
        self.expect(parent)?;
        let snapshot = self.store.snapshot();
        if snapshot.height() < Some(last) {
            return Err(Refusal::Later);
        }
        let mut piece = Vec::new();
        while parent.height < last && piece.len() < len {
            let height = parent.height + 1;
            let block = match self.large_block.take_if(|(known, _)| *known == parent) {
                Some((_, block)) => block,
                None => {
                    let block = self.store.read_block(height).map_err(refusal)?;
                    write_block(&block, snapshot.chain_hash(height).map_err(refusal)?).into()
                }
            };
            let rest = block.get(std::mem::take(&mut offset)..).ok_or(Refusal::Gone)?;
            let room = len - piece.len();
            piece.extend_from_slice(&rest[..rest.len().min(room)]);
            if rest.len() > room {
                self.large_block = Some((parent, block));
            }
            parent = Target::new(height, snapshot.block(height).map_err(refusal)?.digest);
        }
        Ok(Answer::Piece(piece.into()))
    }

    /// Fails unless this block is in the store's chain, and the next is recent. Reading an older one passes over a whole run.
    fn expect(&self, target: Target) -> Result<(), Refusal> {
        if Some(target.height.saturating_add(1)) < self.store.status().lowest_proof {
            return Err(Refusal::Gone);
        }
        let found = self.store.snapshot().block(target.height).map_err(refusal)?;
        if found.digest == target.digest() { Ok(()) } else { Err(Refusal::Gone) }
    }
}

impl Offered {
    fn idle_for(&self, now: SystemTime) -> Duration {
        now.duration_since(self.last_used).unwrap_or_default()
    }
}

fn refusal(error: colestore::Error) -> Refusal {
    match error.kind() {
        ErrorKind::Pruned | ErrorKind::InvalidInput => Refusal::Gone,
        ErrorKind::NotCommitted => Refusal::Later,
        _ => {
            tracing::warn!(%error, "cannot serve state to a peer");
            Refusal::Later
        }
    }
}
