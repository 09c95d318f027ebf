//! A program serves the store that it writes to, and another restores from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use colestore::server::{Config, Embedded, Server, SnapshotSource};
use colestore::{Error, Options, RestoreTarget, Store};
use tonic::transport::Endpoint;

use crate::harness::*;

pub fn any_ports() -> Config {
    "listen = { grpc = '127.0.0.1:0', http = '127.0.0.1:0' }".parse().unwrap()
}

#[tokio::test]
async fn an_embedded_server_shows_the_programs_commits_and_metrics_and_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(&dir).unwrap();
    let embedded = Embedded::new(&store).extra_metrics(|| "chain_peers 3\n".to_owned());
    let server = Server::start_embedded(&any_ports(), embedded).unwrap();
    let endpoint = Endpoint::from_shared(format!("http://{}", server.grpc_address())).unwrap();
    let mut client = Client::new(endpoint.connect().await.unwrap());

    store.commit(&one(1, "alice", "100")).unwrap();
    assert_eq!(get(&mut client, "alice", None).await.unwrap(), Some(bytes("100")));
    assert!(client.commit(commit_request(&one(2, "alice", "0"))).await.unwrap_err().message().contains("read-only"));
    assert!(rewind(&mut client, 1).await.unwrap_err().message().contains("read-only"));

    let page = page(&server.http_address().to_string(), "/metrics");
    assert!(page.contains("\ncolestore_height 1\n") && page.ends_with("\nchain_peers 3\n"), "{page}");

    drop(client);
    tokio::task::spawn_blocking(|| server.stop()).await.unwrap();
    store.commit(&one(2, "alice", "70")).unwrap();
    drop(store);
    assert_eq!(Store::open(&dir).unwrap().snapshot().height(), Some(2));
}

#[test]
fn the_programs_failure_shows_in_the_health_check_for_as_long_as_it_lasts() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(&dir).unwrap();
    let has_stopped = Arc::new(AtomicBool::new(false));
    let watched = has_stopped.clone();
    let embedded = Embedded::new(&store).health(move || watched.load(Relaxed).then(|| "the chain has stopped".into()));
    let server = Server::start_embedded(&any_ports(), embedded).unwrap();
    let page = |path| page(&server.http_address().to_string(), path);

    for stopped in [false, true, false] {
        has_stopped.store(stopped, Relaxed);
        assert!(page("/healthz").starts_with(if stopped { "HTTP/1.1 503" } else { "HTTP/1.1 200" }));
        assert_eq!(["/healthz", "/status.json"].map(|path| page(path).contains("the chain has stopped")), [stopped; 2]);
        assert!(page("/readyz").starts_with("HTTP/1.1 200"));
    }
}

#[test]
fn a_snapshot_source_restores_the_trusted_block_and_no_other() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path().join("source")).unwrap();
    let first = store.commit(&one(1, "alice", "100")).unwrap();
    store.commit(&one(2, "alice", "70")).unwrap();
    let server = Server::start_embedded(&any_ports(), Embedded::new(&store)).unwrap();
    let source = SnapshotSource::new(format!("http://{}", server.grpc_address()));
    let target = |height| RestoreTarget::new(first.digest).height(height);
    let restore = |height| source.restore(&Options::new(), dir.path().join("copy"), &target(height));

    assert!(matches!(restore(2), Err(Error::BadSnapshot(_))));
    assert!(matches!(restore(3), Err(Error::Io { .. })));
    assert_eq!(restore(1).unwrap().snapshot().get("alice").unwrap(), Some(bytes("100")));
}
