//! A follower and `watch` attach to a server that is embedded in the program that writes the store.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use colestore::server::{Embedded, Server};
use colestore::{Options, Store};

use super::{follow, is_ready};
use crate::common::chain::Generator;
use crate::embedded::any_ports;
use crate::harness::*;

async fn catches_up(follower: &Served, store: &Store) {
    let newest = store.snapshot();
    let mut client = follower.client().await;
    eventually("the follower has the program's newest block", async || {
        let Ok(status) = client.status(pb::StatusRequest {}).await.map(tonic::Response::into_inner) else {
            return false;
        };
        status.height == newest.height() && digest(&status.digest) == newest.digest() && is_ready(follower)
    })
    .await;
}

#[tokio::test]
async fn a_follower_and_watch_hear_of_the_programs_commits_proposals_and_forks() {
    let home = Home::new("");
    let store = Options::new().open(home.path("store")).unwrap();
    let mut generator = Generator::new(1);
    store.commit_many(&generator.blocks(1, 30)).unwrap();
    let server = Server::start_embedded(&any_ports(), Embedded::new(&store)).unwrap();
    let url = format!("http://{}", server.grpc_address());
    let follower = follow(Home::without_store(""), &url);
    catches_up(&follower, &store).await;
    let snapshots = super::snapshots(&follower);

    let mut command = home.command(BINARY);
    let mut watch = Process(command.args(["watch", &url, "--from", "30"]).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(watch.0.stdout.take().unwrap()).lines();
    let mut prints = |event: &str, height| {
        let digest = store.snapshot().block(height).unwrap().digest;
        assert_eq!(lines.next().unwrap().unwrap(), format!("{event} {height} {digest}"));
    };
    prints("commit", 30);

    let first = store.propose(&generator.block(31)).unwrap();
    let second = first.propose(&generator.block(32)).unwrap();
    store.commit_proposals([first, second]).unwrap();
    prints("commit", 31);
    prints("commit", 32);
    catches_up(&follower, &store).await;

    store.rewind(29).unwrap();
    prints("rewind", 29);
    store.switch_fork(27, &generator.blocks(28, 2)).unwrap();
    prints("rewind", 27);
    prints("commit", 28);
    prints("commit", 29);
    catches_up(&follower, &store).await;
    assert_eq!(super::snapshots(&follower), snapshots, "it followed block by block");

    tokio::task::spawn_blocking(|| server.stop()).await.unwrap();
    assert_eq!(watch.0.wait().unwrap().code(), Some(4));
}
