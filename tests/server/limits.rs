//! Slow, vanishing and greedy clients get a clear status, and others are still served.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::pin::Pin;
use std::task::{Context, Poll};

use colestore::Bytes;
use colestore_needs::needs;
use http_body::Frame;
use tonic::codegen::Service;
use tonic::{Code, Status, Streaming};

use crate::harness::*;
use crate::writes::{decide, propose};

const FULL: Code = Code::ResourceExhausted;
const MIB: usize = 1 << 20;

/// A request body that sends some bytes, and then nothing for ever.
struct Unfinished(Option<Bytes>);

impl http_body::Body for Unfinished {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        self.0.take().map_or(Poll::Pending, |data| Poll::Ready(Some(Ok(Frame::data(data)))))
    }
}

/// Calls `method` with only the announcement of a message of `length` bytes.
pub async fn announce(server: &Served, method: &str, length: usize, token: Option<&str>) -> Result<(), Status> {
    let prefix = [&[0][..], &(length as u32).to_be_bytes()].concat();
    let mut request = http::Request::post(format!("{}/colestore.v1.Store/{method}", server.url));
    if let Some(token) = token {
        request = request.header("authorization", format!("Bearer {token}"));
    }
    let body = tonic::body::Body::new(Unfinished(Some(prefix.into())));
    let request = request.header("content-type", "application/grpc").body(body).unwrap();
    let mut channel = server.channel().await;
    std::future::poll_fn(|cx| channel.poll_ready(cx)).await.unwrap();
    Status::from_header_map(channel.call(request).await.unwrap().headers()).map_or(Ok(()), Err)
}

/// A scan whose client has stopped reading, of a store that was pruned since.
struct Stalled {
    server: Served,
    scan: Streaming<pb::ScanResponse>,
    unpruned_bytes: u64,
}

impl Stalled {
    /// Twenty blocks rewrite the same keys, and 7 of their 8 MB are history that the prune drops.
    async fn start(limits: &str) -> Self {
        let server = Home::new(&format!("store.reorg_window = 1\n{limits}")).serve();
        let mut client = server.client().await;
        for height in 1..=20 {
            commit(&mut client, &bulky(height, 100, 4000)).await;
        }
        client.wait_for_merges(pb::WaitForMergesRequest {}).await.unwrap();
        let unpruned_bytes = space_used(&server.home.path("store"), server.pid());
        let mut scan = server.narrow_client().await.scan(pb::ScanRequest::default()).await.unwrap().into_inner();
        assert!(!scan.message().await.unwrap().unwrap().pairs.is_empty());
        client.prune(pb::PruneRequest { keep_blocks: 1 }).await.unwrap();
        Self { server, scan, unpruned_bytes }
    }
}

fn space_returned(server: &Served, unpruned_bytes: u64) -> bool {
    space_used(&server.home.path("store"), server.pid()) + 4_000_000 < unpruned_bytes
}

#[tokio::test]
async fn a_stalled_scan_expires_and_its_space_returns() {
    let expire = async |limit| {
        let Stalled { server, scan, unpruned_bytes } = Stalled::start(&format!("limits.{limit} = '3s'")).await;
        // The client stays connected and silent throughout.
        eventually("the scan expires", async || server.limit_hits(limit) > 0.0).await;
        eventually("the space returns", async || space_returned(&server, unpruned_bytes)).await;
        eventually("the stream ends", async || server.metric("colestore_open_streams") == 0.0).await;
        refused(pairs(scan).await, Code::DeadlineExceeded, limit);
    };
    tokio::join!(expire("snapshot_age"), expire("stall_time"));
}

#[tokio::test]
async fn a_paused_scan_keeps_its_space_until_it_finishes() {
    let Stalled { server, scan, unpruned_bytes } = Stalled::start("limits.stall_time = '1h'").await;
    assert!(!space_returned(&server, unpruned_bytes));
    assert_eq!(pairs(scan).await.unwrap().last().unwrap().0, "key000099");
    eventually("the space returns", async || space_returned(&server, unpruned_bytes)).await;
}

#[tokio::test]
async fn pins_and_proposals_are_limited_in_number() {
    let server = Home::new("limits = { pins = 1, proposals = 1 }").serve();
    let mut client = server.client().await;
    let pin = client.pin(pb::PinRequest::default()).await.unwrap().into_inner().pin;
    refused(client.pin(pb::PinRequest::default()).await, FULL, "limits.pins");
    client.unpin(pb::UnpinRequest { pin }).await.unwrap();
    client.pin(pb::PinRequest::default()).await.unwrap();

    let (proposal, _) = propose(&mut client, &one(1, "a", "1"), None).await.unwrap();
    refused(propose(&mut client, &one(1, "a", "2"), None).await, FULL, "limits.proposals");
    client.drop_proposal(pb::DropProposalRequest { proposal }).await.unwrap();
    propose(&mut client, &one(1, "a", "2"), None).await.unwrap();
}

#[tokio::test]
async fn pins_and_proposals_expire() {
    let server = Home::new("limits.snapshot_age = '50ms'").serve();
    let mut client = server.client().await;
    let pin = client.pin(pb::PinRequest::default()).await.unwrap().into_inner().pin;
    let (proposal, _) = propose(&mut client, &one(1, "a", "1"), None).await.unwrap();
    eventually("both expire", async || server.limit_hits("snapshot_age") == 2.0).await;
    refused(decide(&mut client, proposal).await, Code::NotFound, "snapshot_age");
    let view = Some(pb::View { base: Some(pb::view::Base::Pin(pin)), height: None });
    refused(get(&mut client, "a", view).await, Code::NotFound, "snapshot_age");
}

#[tokio::test]
async fn oversized_requests_are_refused_before_they_are_sent() {
    let server = Home::new("limits = { message_bytes = '1MiB', batch_keys = 10 }").serve();
    refused(announce(&server, "Commit", MIB + 1, None).await, FULL, "limits.message_bytes");
    refused(announce(&server, "Get", u32::MAX as usize, None).await, FULL, "this call takes");
    refused(announce(&server, "Nothing", 1, None).await, Code::Unimplemented, "no such call");

    let mut client = server.client().await;
    refused(client.commit(commit_request(&bulky(1, 8, MIB))).await, FULL, "limits.message_bytes");
    commit(&mut client, &bulky(1, 1, MIB / 2)).await;
    let batch = |count| pb::GetManyRequest { keys: vec![bytes("key000000"); count], view: None };
    refused(client.get_many(batch(11)).await, FULL, "limits.batch_keys");
    refused(client.get_many(batch(3)).await, FULL, "limits.message_bytes");
    assert_eq!(client.get_many(batch(2)).await.unwrap().into_inner().results.len(), 2);
}

#[tokio::test]
async fn an_unfinished_upload_holds_the_write_buffer_only_until_it_times_out() {
    let config = "limits = { message_bytes = '1MiB', write_buffer_bytes = '1MiB', stall_time = '3s' }";
    let server = Home::new(config).serve();
    let (first, second) = tokio::join!(announce(&server, "Commit", MIB, None), announce(&server, "Commit", MIB, None));
    let (held, turned_away) =
        if first.as_ref().is_err_and(|s| s.code() == FULL) { (second, first) } else { (first, second) };
    refused(turned_away, FULL, "limits.write_buffer_bytes");
    refused(held, Code::DeadlineExceeded, "limits.stall_time");
    commit(&mut server.client().await, &bulky(1, 1, MIB / 2)).await;
}

#[tokio::test]
async fn a_full_write_queue_refuses_and_loses_nothing() {
    let server = Home::new("limits.write_queue = 1").serve();
    let client = server.client().await;
    let request = commit_request(&bulky(1, 2000, 8));
    let mut calls = tokio::task::JoinSet::new();
    for (mut client, request) in std::iter::repeat_n((client, request), 64) {
        calls.spawn(async move { client.commit(request).await.map(|reply| reply.into_inner().repeated) });
    }
    let (done, turned_away): (Vec<_>, Vec<_>) = calls.join_all().await.into_iter().partition(Result::is_ok);
    assert_eq!(done.into_iter().flatten().filter(|repeated| !repeated).count(), 1);
    assert!(!turned_away.is_empty());
    turned_away.into_iter().for_each(|result| refused(result, FULL, "limits.write_queue"));
}

#[tokio::test]
async fn a_connection_over_the_limit_is_told_so() {
    let server = Home::new("limits.connections = 2").serve();
    let mut first = server.client().await;
    let mut second = server.client().await;
    status(&mut first).await;
    status(&mut second).await;
    refused(get(&mut server.client().await, "a", None).await, FULL, "limits.connections");
    assert_eq!(get(&mut first, "a", None).await.unwrap(), None);
    drop(second);
    eventually("there is room", async || get(&mut server.client().await, "a", None).await.is_ok()).await;
}

#[tokio::test]
async fn streams_and_exports_are_limited_and_freed_when_their_clients_vanish() {
    let server = Home::new("limits = { streams = 2, exports = 1 }").serve();
    let mut client = server.client().await;
    commit(&mut client, &bulky(1, 2000, 1000)).await;
    let mut greedy = server.narrow_client().await;
    let export = greedy.export(pb::ExportRequest::default()).await.unwrap();
    refused(client.export(pb::ExportRequest::default()).await, FULL, "limits.exports");
    let subscription = greedy.subscribe(pb::SubscribeRequest::default()).await.unwrap();
    refused(client.scan(pb::ScanRequest::default()).await, FULL, "limits.streams");
    assert!(get(&mut client, "key000001", None).await.unwrap().is_some());

    drop((export, subscription, greedy));
    eventually("the streams end", async || server.metric("colestore_open_streams") == 0.0).await;
    eventually("the export's thread is free", async || client.export(pb::ExportRequest::default()).await.is_ok()).await;
}

#[tokio::test]
async fn silent_and_garbled_connections_are_closed() {
    let server = Home::new("limits.stall_time = '500ms'").serve();
    for greeting in [&b""[..], b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"] {
        let mut socket = TcpStream::connect(server.address()).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
        socket.write_all(greeting).unwrap();
        let end = socket.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
        assert!(matches!(end, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
    }
    eventually("none is left", async || server.metric("colestore_open_connections") == 0.0).await;
}

#[needs("openssl")]
#[tokio::test]
async fn clients_that_only_sit_idle_meet_no_limit() {
    let config = "limits.stall_time = '1s'";
    let home = Home::new(config);
    crate::access::make_certificate(&home, "server");
    let with_tls = home.serve_with(&["--tls-cert-file", "server.crt", "--tls-key-file", "server.key"]);
    let server = Home::new(config).serve();

    let mut subscription = server.client().await.subscribe(pb::SubscribeRequest::default()).await.unwrap().into_inner();
    let mut never_called = server.client().await;
    let silent = [&server, &with_tls].map(|server| TcpStream::connect(server.address()).unwrap());
    let closed = move || silent.map(|mut socket| socket.read_to_end(&mut Vec::new()).is_ok());
    tokio::task::spawn_blocking(closed).await.unwrap();
    eventually("the unused one is closed", async || server.metric("colestore_open_connections") == 1.0).await;

    commit(&mut never_called, &one(1, "a", "1")).await;
    assert!(subscription.message().await.unwrap().is_some());
    assert_eq!([server.limit_hits("stall_time"), with_tls.limit_hits("stall_time")], [0.0; 2]);
}

/// Asks for `count` copies of a large value on one connection, and reads none of them. Returns what keeps them open.
async fn hoard(server: &Served, count: usize) -> impl Sized + use<> {
    let endpoint = server.endpoint().initial_stream_window_size(1024).initial_connection_window_size(1 << 20);
    let mut channel = endpoint.connect().await.unwrap();
    let mut replies = Vec::new();
    for _ in 0..count {
        let mut grpc = tonic::client::Grpc::new(&mut channel);
        grpc.ready().await.unwrap();
        let request = tonic::Request::new(pb::GetRequest { key: bytes("key000000"), view: None });
        let codec = tonic_prost::ProstCodec::<_, pb::GetResponse>::default();
        replies.push(grpc.server_streaming(request, "/colestore.v1.Store/Get".parse().unwrap(), codec).await);
    }
    (channel, replies)
}

#[tokio::test]
async fn unread_replies_stay_within_the_budget_and_others_are_served() {
    let server = Home::new("limits = { message_bytes = '4MiB', read_buffer_bytes = '16MiB' }").serve();
    let mut client = server.client().await;
    commit(&mut client, bulky(1, 1, 2 * MIB).put("small", [7; 20_000])).await;
    let resident = || server.metric("colestore_resident_memory_bytes") as usize;
    let before = resident();

    let first = hoard(&server, 50).await;
    assert!(get(&mut client, "key000000", None).await.is_ok(), "one connection cannot take it all");
    let others = (hoard(&server, 50).await, hoard(&server, 50).await, hoard(&server, 50).await);
    assert!(resident() < before + 100 * MIB, "400 MiB were asked for, and memory went from {before} to {}", resident());
    refused(get(&mut client, "key000000", None).await, FULL, "limits.read_buffer_bytes");
    assert!(get(&mut client, "small", None).await.is_ok());
    commit(&mut client, &bulky(2, 1, 2 * MIB)).await;

    drop((first, others));
    eventually("the budget returns", async || get(&mut client, "key000000", None).await.is_ok()).await;
}

#[tokio::test]
async fn a_connection_that_hoards_replies_is_closed() {
    let server = Home::new("limits.stall_time = '1s'").serve();
    commit(&mut server.client().await, &bulky(1, 1, 2 * MIB)).await;
    let _held = hoard(&server, 2).await;
    eventually("it is closed", async || server.metric("colestore_open_connections") == 0.0).await;
    assert!(server.limit_hits("stall_time") >= 1.0);
}
