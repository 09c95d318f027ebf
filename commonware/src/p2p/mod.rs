//! State sync over one channel of Commonware's network, in place of [`commonware_glue::stateful::db::p2p`].
//!
//! Start an [`Actor`] on the channel, and give its [`Mailbox`] to the glue as the database's resolver. The glue then syncs
//! through it if it must, and attaches the database so that peers are served.

mod limits;
mod mailbox;
mod serve;
pub(crate) mod wire;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use commonware_cryptography::PublicKey;
use commonware_macros::select;
use commonware_p2p::{Blocker, Provider, Receiver, Sender};
use commonware_resolver::p2p as resolver;
use commonware_runtime::{Clock, Handle, Metrics, Spawner};
use commonware_utils::NonZeroDuration;
use commonware_utils::ordered::Set;
use rand::Rng;

pub use self::limits::Limits;
pub use self::mailbox::Mailbox;
pub(crate) use self::mailbox::{Failure, Peers};
use self::mailbox::{Link, Waiters};
pub(crate) use self::serve::MAX_PIECES_AHEAD;
use self::serve::{Inbox, Server};
use self::wire::Request;

/// The settings of an [`Actor`]. All but `limits` mean what they do for QMDB.
pub struct Config<P, D, B> {
    /// Names the peers.
    pub peer_provider: D,
    /// Blocks a peer that has lied.
    pub blocker: B,
    /// The capacity of the resolver's mailbox.
    pub mailbox_size: NonZeroUsize,
    /// This node, if it is among the peers.
    pub me: Option<P>,
    /// How long one attempt at a request may take. The slowest link must carry a piece in half of it.
    pub fetch_timeout: NonZeroDuration,
    /// The pause before the next attempt.
    pub fetch_retry_delay: Duration,
    /// Whether requests go before other messages.
    pub priority_requests: bool,
    /// Whether responses go before other messages.
    pub priority_responses: bool,
    /// What serving and syncing may cost.
    pub limits: Limits,
}

/// Fetches state from peers, and serves them from the attached database.
pub struct Actor<E, P, D, B>
where
    E: Clock + Spawner + Rng + Metrics,
    P: PublicKey,
    D: Provider<PublicKey = P>,
    B: Blocker<PublicKey = P>,
{
    context: E,
    engine: resolver::Engine<E, P, D, B, Request, Waiters, Inbox>,
    server: Server,
    link: Arc<Link<P>>,
    config: Config<P, D, B>,
}

impl<E, P, D, B> Actor<E, P, D, B>
where
    E: Clock + Spawner + Rng + Metrics,
    P: PublicKey,
    D: Provider<PublicKey = P>,
    B: Blocker<PublicKey = P>,
{
    /// Makes an actor and its mailbox.
    pub fn new(context: E, config: Config<P, D, B>) -> (Self, Mailbox<P>) {
        let (server, inbox) = Server::new(&context, config.limits, config.fetch_timeout.get());
        let waiters = Waiters::default();
        let engine_config = resolver::Config {
            peer_provider: config.peer_provider.clone(),
            blocker: config.blocker.clone(),
            consumer: waiters.clone(),
            producer: inbox.clone(),
            mailbox_size: config.mailbox_size,
            me: config.me.clone(),
            fetch_timeout: config.fetch_timeout,
            fetch_retry_delay: config.fetch_retry_delay,
            priority_requests: config.priority_requests,
            priority_responses: config.priority_responses,
        };
        let (engine, resolver) = resolver::Engine::new(context.child("resolver"), engine_config);
        let link = Arc::new(Link::new(&config, resolver, waiters, inbox));
        (Self { context, engine, server, link: link.clone(), config }, Mailbox::new(link))
    }

    /// Starts it on a channel of the network.
    pub fn start(self, channel: (impl Sender<PublicKey = P>, impl Receiver<PublicKey = P>)) -> Handle<()> {
        let Self { context, engine, server, link, config } = self;
        context.spawn(move |context| async move {
            select! {
                _ = engine.start(channel) => {},
                () = server.run(&context) => {},
                () = track_peers(config, &link) => {},
            }
        })
    }
}

/// Keeps the list of the peers that may be asked, until the network stops.
async fn track_peers<P: PublicKey>(
    mut config: Config<P, impl Provider<PublicKey = P>, impl Blocker<PublicKey = P>>,
    link: &Link<P>,
) {
    let mut peer_sets = config.peer_provider.subscribe().await;
    let mut blocked_sets = config.blocker.blocked();
    let mut peers = Set::default();
    let mut blocked = Set::default();
    loop {
        // A network need not report whom it blocks.
        let next_blocked = async {
            match blocked_sets.recv().await {
                Some(blocked) => blocked,
                None => std::future::pending().await,
            }
        };
        select! {
            update = peer_sets.recv() => match update {
                Some(update) => peers = update.latest.union(),
                None => return,
            },
            update = next_blocked => blocked = update,
        }
        let may_be_asked = |peer: &&P| Some(*peer) != config.me.as_ref() && blocked.position(peer).is_none();
        link.set_peers(peers.iter().filter(may_be_asked).cloned().collect());
    }
}
