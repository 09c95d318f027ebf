//! A server on loopback that gives fixed answers, as a dishonest leader or peer might.

use std::time::Duration;

use bytes::{BufMut, Bytes};
use colestore::server::SnapshotSource;
use colestore::{Digest, Options, RestoreTarget};
use tokio::net::TcpListener;
use tonic_prost::prost::Message;

use crate::harness::{Home, eventually, pb, status};

/// A gRPC message that claims to have `len` bytes.
fn frame(len: usize, body: &[u8]) -> Vec<u8> {
    let mut frame = vec![0];
    frame.put_u32(len as u32);
    [&frame, body].concat()
}

fn framed(message: impl Message) -> Vec<u8> {
    frame(message.encoded_len(), &message.encode_to_vec())
}

/// Answers `call` with these bytes, and returns the URL. A stream that it answers never ends, and other calls get no answer.
async fn impostor(call: &'static str, answer: Vec<u8>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let answer = Bytes::from(answer.clone());
            tokio::spawn(async move {
                let mut connection = h2::server::handshake(socket).await.unwrap();
                let mut open_streams = Vec::new();
                while let Some(Ok((request, mut reply))) = connection.accept().await {
                    let head = http::Response::builder().header("content-type", "application/grpc");
                    let mut stream = reply.send_response(head.body(()).unwrap(), false).unwrap();
                    if request.uri().path().ends_with(call) {
                        stream.send_data(answer.clone(), false).unwrap();
                    }
                    if request.uri().path().ends_with("/Status") {
                        let ok = ("grpc-status".parse().unwrap(), 0.into());
                        stream.send_trailers(http::HeaderMap::from_iter([ok])).unwrap();
                    }
                    open_streams.push((request, stream));
                }
            });
        }
    });
    url
}

#[tokio::test]
async fn a_download_ends_at_a_message_that_is_huge_or_brings_nothing() {
    let start = pb::ExportStart { size: 1 << 40, ..Default::default() };
    let start = framed(pb::ExportResponse { start: Some(start), ..Default::default() });
    for (next, cause) in
        [(frame(1 << 30, &[]), "too large"), (frame(0, &[]), "malformed"), (start.clone(), "malformed")]
    {
        let source = SnapshotSource::new(impostor("/Export", [&start[..], &next].concat()).await);
        let dir = tempfile::tempdir().unwrap();
        let restore = move || source.restore(&Options::new(), &dir, &RestoreTarget::new(Digest([1; 32])));
        let error = tokio::task::spawn_blocking(restore).await.unwrap().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_download_from_a_silent_peer_can_be_cancelled() {
    let source = SnapshotSource::new(impostor("/Export", Vec::new()).await);
    let cancellation = colestore::Cancellation::new();
    let target = RestoreTarget::new(Digest([1; 32])).cancellation(&cancellation);
    let dir = tempfile::tempdir().unwrap();
    let restoring = tokio::task::spawn_blocking(move || source.restore(&Options::new(), &dir, &target));
    tokio::time::sleep(Duration::from_millis(50)).await;
    cancellation.cancel();
    assert!(restoring.await.unwrap().unwrap_err().to_string().contains("interrupted"));
}

#[tokio::test]
async fn an_empty_leader_that_claims_the_trusted_digest_is_not_followed() {
    let empty = Home::new("").serve();
    let mut claimed = status(&mut empty.client().await).await;
    claimed.digest = vec![0x11; 32].into();
    let url = impostor("/Status", framed(claimed)).await;
    let follower = Home::new("").serve_with(&["--follow", &url, "--digest", &format!("0x{}", "11".repeat(32))]);
    eventually("it waits for a block", async || follower.home.log().contains("has no blocks yet")).await;
}
