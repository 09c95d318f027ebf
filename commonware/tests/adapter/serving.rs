//! What serving costs a peer. The tests send it requests as bytes, so they also fix the messages' encoding.

use std::time::Duration;

use colestore::{Block, Digest};
use commonware_codec::Encode;
use commonware_cryptography::ed25519::PublicKey;
use commonware_glue::stateful::db::DatabaseSet;
use commonware_macros::select;
use commonware_p2p::{Receiver, Recipients, Sender, simulated};
use commonware_runtime::deterministic::Context;
use commonware_runtime::{Clock, Metrics};
use commonware_utils::NZU64;

use crate::execute;
use crate::peers::{JOINER, PIECE_BYTES, Peers, key, limits, with_peers};

const LATER: [u8; 1] = [2];
const GONE: [u8; 1] = [3];

/// Asks peer 0.
struct Client<'a> {
    peers: &'a Peers,
    sender: simulated::Sender<PublicKey, Context>,
    receiver: simulated::Receiver<PublicKey>,
}

impl<'a> Client<'a> {
    async fn new(peers: &'a Peers) -> Self {
        let (sender, receiver) = peers.channel(JOINER, 0).await;
        Self { peers, sender, receiver }
    }

    fn send(&mut self, question: impl Encode) {
        let params = &self.peers.joiner_config.params;
        let params = Block::new(0).put([0], []).digest_after(params, &Digest([0; 32]), Some([0; 32])).unwrap();
        // The resolver's id and tag, and then the request's number.
        let request = [&[0; 8 + 1 + 8][..], &params.0, &question.encode()].concat();
        self.sender.send(Recipients::One(key(0)), request, false);
    }

    /// The next answer, or `None` for a request that was dropped.
    async fn receive(&mut self) -> Option<Vec<u8>> {
        let message = select! {
            received = self.receiver.recv() => received.unwrap().1,
            () = self.peers.context.sleep(Duration::from_secs(60)) => panic!("no answer came"),
        };
        let mut rest = message.as_ref()[9..].iter().copied();
        rest.find(|&length_byte| length_byte < 128).map(|_| rest.collect())
    }

    async fn ask(&mut self, question: impl Encode) -> Vec<u8> {
        self.send(question);
        self.receive().await.unwrap()
    }

    /// The id of the snapshot at a height, if the peer offers it.
    async fn offer(&mut self, height: usize) -> Option<u64> {
        let answer = self.ask((0u8, self.peers.targets[height])).await;
        Some(u64::from_be_bytes(*answer.strip_prefix(&[0])?.first_chunk()?))
    }

    fn kept_snapshots(&self) -> usize {
        let metrics = self.peers.context.encode();
        let value = metrics.lines().find_map(|line| line.strip_prefix("peer_served_snapshots{index=\"0\"} "));
        value.unwrap().parse().unwrap()
    }
}

fn piece(id: u64, offset: u64) -> impl Encode {
    (1u8, id, offset, PIECE_BYTES as u32)
}

#[test]
fn a_flood_of_requests_is_served_at_the_limit_or_dropped() {
    let mut limits = limits();
    limits.served_bytes_per_second = NZU64!(100 * PIECE_BYTES as u64);
    with_peers(0, limits, async |peers| {
        let mut client = Client::new(&peers).await;
        let id = client.offer(40).await.unwrap();
        let started = peers.context.current();
        (0..200).for_each(|_| client.send(piece(id, 0)));
        let mut served = 0;
        for _ in 0..200 {
            served += u32::from(client.receive().await.is_some());
        }
        // Half of the fetch timeout has room for 25 pieces.
        assert!((15..=27).contains(&served), "{served}");
        assert!(peers.context.current() - Duration::from_millis(10) * (served - 1) >= started);
    });
}

#[test]
fn snapshots_are_limited_in_number_and_in_time() {
    with_peers(1, limits(), async |peers| {
        let mut client = Client::new(&peers).await;
        let read = client.offer(40).await.unwrap();
        let unread = client.offer(39).await.unwrap();
        assert_eq!(client.ask(piece(read, 0)).await.len(), 1 + PIECE_BYTES);
        assert_eq!(client.offer(38).await, None);
        assert_eq!(client.offer(40).await, Some(read));

        // An offer that was not taken makes room first.
        peers.context.sleep(peers.limits.peer_timeout / 2).await;
        assert!(client.offer(38).await.is_some());
        assert_eq!(client.ask(piece(unread, 0)).await, GONE);
        assert_eq!(client.kept_snapshots(), 2);

        // A reader that never ends cannot keep its snapshot for ever, and the other goes when it has been idle.
        let mut readings = 0;
        while client.ask(piece(read, 0)).await != GONE {
            readings += 1;
            peers.context.sleep(Duration::from_secs(10)).await;
        }
        assert!(peers.limits.snapshot_idle_time < Duration::from_secs(10) * readings);
        assert_eq!(client.kept_snapshots(), 0);
    });
}

#[test]
fn requests_beyond_the_limits_or_the_chain_are_refused() {
    with_peers(0, limits(), async |peers| {
        let mut client = Client::new(&peers).await;
        let id = client.offer(40).await.unwrap();
        let len = PIECE_BYTES as u32;
        assert_eq!(client.ask((1u8, id, 0u64, len + 1)).await, LATER);
        assert_eq!(client.ask(piece(id, u64::MAX)).await, GONE);
        assert_eq!(client.ask(piece(id ^ 1, 0)).await, GONE);
        assert_eq!(client.offer(2).await, None);

        let blocks = |parent: usize, last: u64, offset: u32| (2u8, peers.targets[parent], last, offset, len);
        assert_eq!(client.ask(blocks(2, 40, 0)).await, GONE);
        assert_eq!(client.ask(blocks(39, u64::MAX, 0)).await, LATER);
        assert_eq!(client.ask(blocks(39, 40, u32::MAX)).await, GONE);
        assert_eq!(client.ask(blocks(39, 0, 0)).await, [1]);
        assert_eq!(client.ask(blocks(39, 40, 0)).await, [1, 0, 0, 0, 1, 0], "an empty block");
    });
}

#[test]
fn a_peer_with_all_history_serves_only_its_recent_blocks() {
    with_peers(0, limits(), async |peers| {
        let database = &peers.databases[0];
        for height in 41..100 {
            database.apply(execute(database.new_batches().await, height).await).await;
        }
        assert!(database.finalize().await.durable().await);
        assert!(database.read().await.store().read_block(41).is_ok());
        let mut client = Client::new(&peers).await;
        assert_eq!(client.ask((2u8, peers.targets[40], 41u64, 0u32, PIECE_BYTES as u32)).await, GONE);
        assert_eq!(client.offer(40).await, None);
    });
}
