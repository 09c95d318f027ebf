//! The time that a client gives a call in `grpc-timeout`.
//!
//! These tests speak HTTP/2 themselves. A gRPC library would cancel the call at its deadline, and so hide a server that
//! ignores it.

use colestore::Bytes;
use tonic::{Code, Status};
use tonic_prost::prost::Message;

use crate::harness::*;

/// Starts a call on a connection of its own, and waits for the headers of the reply.
pub async fn raw_call(
    server: &Served,
    method: &str,
    message: impl Message,
    timeout: &str,
) -> http::Response<h2::RecvStream> {
    let socket = tokio::net::TcpStream::connect(server.address()).await.unwrap();
    let (client, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::post(format!("{}/colestore.v1.Store/{method}", server.url))
        .header("content-type", "application/grpc")
        .header("grpc-timeout", timeout);
    let (reply, mut body) = client.ready().await.unwrap().send_request(request.body(()).unwrap(), false).unwrap();
    let message = message.encode_to_vec();
    // This fails if the server has already refused the call.
    let _ = body.send_data(Bytes::from([&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat()), true);
    reply.await.unwrap()
}

/// Reads a reply to its end.
async fn outcome(reply: http::Response<h2::RecvStream>) -> Result<(), Status> {
    let (head, mut body) = reply.into_parts();
    let mut status = Status::from_header_map(&head.headers);
    if status.is_none() {
        while let Some(data) = body.data().await {
            body.flow_control().release_capacity(data.unwrap().len()).unwrap();
        }
        status = Status::from_header_map(&body.trailers().await.unwrap().unwrap());
    }
    status.filter(|status| status.code() != Code::Ok).map_or(Ok(()), Err)
}

async fn is_counted(server: &Served, method: &str) {
    let series = format!("colestore_rpc_duration_seconds_count{{method=\"{method}\",code=\"DEADLINE_EXCEEDED\"}}");
    eventually(&series, async || server.metric(&series) == 1.0).await;
}

#[tokio::test]
async fn a_stream_ends_at_its_deadline_even_if_its_client_reads_nothing() {
    let server = Home::new("limits.stall_time = '1h'").serve();
    commit(&mut server.client().await, &bulky(1, 2000, 1000)).await;
    let scan = raw_call(&server, "Scan", pb::ScanRequest::default(), "500m").await;
    let export = raw_call(&server, "Export", pb::ExportRequest::default(), "500m").await;
    let subscription = raw_call(&server, "Subscribe", pb::SubscribeRequest::default(), "500m").await;
    eventually("the streams are freed", async || server.metric("colestore_open_streams") == 0.0).await;
    for (method, reply) in [("Scan", scan), ("Export", export), ("Subscribe", subscription)] {
        refused(outcome(reply).await, Code::DeadlineExceeded, "grpc-timeout");
        is_counted(&server, method).await;
    }
    assert_eq!(server.limit_hits("stall_time"), 0.0);
}

#[tokio::test]
async fn a_write_whose_deadline_passes_in_the_queue_is_not_made() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit(&mut client, &one(1, "a", "1")).await;
    // A larger block keeps the writer busy for longer. One of them outlasts the rewind's deadline.
    for height in 2..6 {
        let request = commit_request(&bulky(height, 10_000 << height, 8));
        let mut other = client.clone();
        let busy = tokio::spawn(async move { other.commit(request).await.unwrap() });
        while server.metric("colestore_queued_writes") == 0.0 && !busy.is_finished() {
            tokio::task::yield_now().await;
        }
        let result = outcome(raw_call(&server, "Rewind", pb::RewindRequest { height: Some(1) }, "5m").await).await;
        let was_queued = server.metric("colestore_queued_writes") == 2.0;
        busy.await.unwrap();
        eventually("the queue is empty", async || server.metric("colestore_queued_writes") == 0.0).await;
        if was_queued {
            refused(result, Code::DeadlineExceeded, "grpc-timeout");
            assert_eq!(status(&mut client).await.height, Some(height));
            return;
        }
        rewind(&mut client, 1).await.unwrap();
        commit_all(&mut client, &(2..=height).map(|height| one(height, "a", "1")).collect::<Vec<_>>()).await;
    }
    panic!("the rewind was never refused while it was queued");
}

#[tokio::test]
async fn a_call_that_is_already_late_does_nothing_and_others_are_answered() {
    let server = Home::new("").serve();
    let commit =
        async |timeout| outcome(raw_call(&server, "Commit", commit_request(&one(1, "a", "1")), timeout).await).await;
    refused(commit("0n").await, Code::DeadlineExceeded, "grpc-timeout");
    is_counted(&server, "Commit").await;
    assert_eq!(status(&mut server.client().await).await.height, None);
    for timeout in ["2M", "99999999H", "soon"] {
        commit(timeout).await.unwrap();
    }
}
