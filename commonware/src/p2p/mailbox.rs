//! The asking side: one question to one peer, and its answer.
//!
//! No piece can be checked alone, and two peers' snapshots differ. So each request names its peer, and that peer is to
//! blame if the whole turns out to be false.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use colestore::Params;
use commonware_cryptography::PublicKey;
use commonware_glue::stateful::db::{AttachableResolver, Shared};
use commonware_macros::select;
use commonware_p2p::Blocker;
use commonware_resolver::{Consumer, Delivery, Resolver, TargetedResolver, p2p as resolver};
use commonware_runtime::Clock;
use commonware_utils::channel::oneshot;
use commonware_utils::vec::NonEmptyVec;
use parking_lot::Mutex;

use super::serve::Inbox;
use super::wire::{Answer, ParamsId, Question, Refusal, Request, params_id};
use super::{Config, Limits};
use crate::{Db, Error, Key, Result, Value};

/// The resolver of a [`Db`], for the glue. Clones are cheap.
#[derive(Clone)]
pub struct Mailbox<P: PublicKey>(Arc<Link<P>>);

/// What a mailbox shares with its actor.
pub(super) struct Link<P: PublicKey> {
    resolver: Mutex<resolver::Mailbox<Request, P, ()>>,
    waiters: Waiters,
    inbox: Inbox,
    /// The peers that are not blocked, without this node.
    peers: Mutex<Vec<P>>,
    block: Mutex<Box<dyn FnMut(P) + Send>>,
    next_number: AtomicU64,
    limits: Limits,
    fetch_timeout: Duration,
    retry_delay: Duration,
}

/// Where the answer to each open request goes, by the request's number.
#[derive(Clone, Default)]
pub(super) struct Waiters(Arc<Mutex<HashMap<u64, oneshot::Sender<Bytes>>>>);

/// Why a peer did not give what it was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Refused(Refusal),
    /// No answer came in time.
    Silent,
    /// The answer is false.
    Lied,
}

/// The peers, as one state sync sees them.
pub(crate) struct Peers<E, P: PublicKey> {
    pub(crate) clock: E,
    link: Arc<Link<P>>,
    params: ParamsId,
    with_other_params: Mutex<BTreeSet<P>>,
}

impl<P: PublicKey> Mailbox<P> {
    pub(super) fn new(link: Arc<Link<P>>) -> Self {
        Self(link)
    }
}

impl<P: PublicKey, E: 'static, K: Key, V: Value> AttachableResolver<Db<E, K, V>> for Mailbox<P> {
    async fn attach_database(&self, db: Shared<Db<E, K, V>>) {
        let db = db.read().await;
        self.0.inbox.attach(db.store().clone(), db.threads());
    }
}

impl<P: PublicKey> Link<P> {
    pub(super) fn new<D>(
        config: &Config<P, D, impl Blocker<PublicKey = P>>,
        resolver: resolver::Mailbox<Request, P, ()>,
        waiters: Waiters,
        inbox: Inbox,
    ) -> Self {
        let mut blocker = config.blocker.clone();
        Self {
            resolver: Mutex::new(resolver),
            waiters,
            inbox,
            peers: Mutex::default(),
            block: Mutex::new(Box::new(move |peer| _ = blocker.block(peer))),
            next_number: AtomicU64::new(0),
            limits: config.limits,
            fetch_timeout: config.fetch_timeout.get(),
            retry_delay: config.fetch_retry_delay,
        }
    }

    pub(super) fn set_peers(&self, peers: Vec<P>) {
        *self.peers.lock() = peers;
    }
}

impl Consumer for Waiters {
    type Key = Request;
    type Value = Bytes;
    type Subscriber = ();
    type Outcome = bool;

    fn deliver(&mut self, delivery: Delivery<Request, ()>, answer: Bytes) -> oneshot::Receiver<bool> {
        if let Some(waiter) = self.0.lock().remove(&delivery.key.number) {
            _ = waiter.send(answer);
        }
        // The request is done. Whoever made it judges the answer, and blocks the peer if need be.
        let (verdict, receiver) = oneshot::channel();
        _ = verdict.send(true);
        receiver
    }
}

/// Withdraws a request when nobody waits for it any more.
struct OpenRequest<'a, P: PublicKey> {
    link: &'a Link<P>,
    number: u64,
}

impl<P: PublicKey> Drop for OpenRequest<'_, P> {
    fn drop(&mut self) {
        let number = self.number;
        if self.link.waiters.0.lock().remove(&number).is_some() {
            self.link.resolver.lock().retain(move |request, ()| request.number != number);
        }
    }
}

impl<E: Clock, P: PublicKey> Peers<E, P> {
    pub(crate) fn new(clock: E, mailbox: Mailbox<P>, params: &Params) -> Result<Self> {
        Ok(Self { clock, link: mailbox.0, params: params_id(params)?, with_other_params: Mutex::default() })
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.link.limits
    }

    pub(crate) fn fetch_timeout(&self) -> Duration {
        self.link.fetch_timeout
    }

    /// The peers that may be asked. It fails if asking is of no use.
    pub(crate) fn list(&self) -> Result<Vec<P>> {
        if self.link.inbox.is_closed() {
            return Err(Error::ActorStopped);
        }
        let peers = self.link.peers.lock().clone();
        let with_other_params = self.with_other_params.lock();
        let others = peers.iter().filter(|peer| with_other_params.contains(peer)).count();
        // One peer alone must not be able to stop this node.
        if others > 1 && others * 2 > peers.len() { Err(Error::OtherParams) } else { Ok(peers) }
    }

    /// Waits before the peers are asked again.
    pub(crate) async fn pause(&self) {
        self.clock.sleep(self.link.retry_delay.max(Duration::from_millis(1))).await;
    }

    /// Asks one peer. The resolver repeats the request until an answer comes or the peer's time is up.
    pub(crate) async fn ask(&self, peer: &P, question: Question) -> Result<Answer, Failure> {
        let link = &*self.link;
        let open = OpenRequest { link, number: link.next_number.fetch_add(1, Relaxed) };
        let (waiter, answer) = oneshot::channel();
        link.waiters.0.lock().insert(open.number, waiter);
        let request = Request { number: open.number, params: self.params, question };
        link.resolver.lock().fetch_targeted(request, NonEmptyVec::new(peer.clone()));
        let answer = select! {
            answer = answer => answer.map_err(|_| Failure::Silent)?,
            () = self.clock.sleep(link.limits.peer_timeout) => return Err(Failure::Silent),
        };
        match Answer::decode(answer).ok_or(Failure::Lied)? {
            Answer::Refusal(refusal) => Err(Failure::Refused(refusal)),
            answer => Ok(answer),
        }
    }

    /// Asks for a piece of a snapshot or of blocks.
    pub(crate) async fn ask_for_piece(&self, peer: &P, question: Question) -> Result<Bytes, Failure> {
        match self.ask(peer, question).await? {
            Answer::Piece(piece) => Ok(piece),
            _ => Err(Failure::Lied),
        }
    }

    /// Takes note of a failure. A peer that has lied is blocked.
    pub(crate) fn blame(&self, peer: &P, failure: Failure) {
        match failure {
            Failure::Lied => {
                tracing::warn!(?peer, "blocking a peer that sent false state");
                self.link.peers.lock().retain(|other| other != peer);
                (self.link.block.lock())(peer.clone());
            }
            Failure::Refused(Refusal::OtherParams) => {
                if self.with_other_params.lock().insert(peer.clone()) {
                    tracing::warn!(?peer, "a peer has other consensus parameters");
                }
            }
            _ => tracing::debug!(?peer, ?failure, "passing over a peer"),
        }
    }
}
