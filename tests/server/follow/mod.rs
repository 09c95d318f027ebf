//! `serve --follow`: real followers of real leaders, with kills and a network that fails.

mod catching_up;
mod compact;
mod directory;
mod distrust;
mod embedded;
mod gap;
mod lines;
mod relay;

use colestore::{Block, Height};
use colestore_needs::needs;
use rustix::process::Signal;
use tonic::Code;

use self::relay::Relay;
use crate::access::{home_with_tokens, make_certificate};
use crate::common::{chain::Generator, seeds::seeds};
use crate::compact::TINY_ERAS;
use crate::harness::*;
use crate::limits::announce;

fn follow(home: Home, url: &str) -> Served {
    home.serve_with(&["--follow", url])
}

fn is_ready(server: &Served) -> bool {
    server.page("/readyz").starts_with("HTTP/1.1 200")
}

/// Waits until the follower is ready, with the leader's newest block.
pub async fn catches_up(follower: &Served, leader: &Served) {
    let tip = async |server: &Served| {
        let status = server.client().await.status(pb::StatusRequest {}).await.ok()?.into_inner();
        Some((status.height, status.digest))
    };
    let expected = tip(leader).await;
    eventually("the follower catches up", async || {
        assert!(!follower.home.log().contains("STOPPED"), "{}", follower.home.log());
        tip(follower).await == expected && is_ready(follower)
    })
    .await;
}

pub async fn kill(server: Served) -> Home {
    server.signal(Signal::KILL);
    server.exit().await.1
}

/// Commits blocks that each fill a group, so that the reorg window moves with every one.
async fn extend(leader: &Served, heights: std::ops::RangeInclusive<Height>) {
    let block = |height| bulky(height, 24, 8).put("height", height.to_string()).clone();
    commit_all(&mut leader.client().await, &heights.map(block).collect::<Vec<_>>()).await;
}

/// Far less than a block from `add_bulk`, and far more than a test's other traffic.
const PART_OF_THE_BULK: usize = 500_000;

async fn add_bulk(leader: &Served, height: Height) {
    let mut block = Block::new(height);
    for (key, value) in bulky(height, 100, 20_000).writes() {
        block.put([b"bulk-", key].concat(), value.unwrap());
    }
    commit(&mut leader.client().await, &block).await;
}

fn snapshots(follower: &Served) -> f64 {
    follower.metric("colestore_follower_snapshots_total")
}

#[tokio::test]
async fn a_follower_and_its_own_follower_survive_forks_and_kills_of_any_server() {
    for seed in seeds(1) {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut generator = Generator::new(seed);
        let mut leader = Home::new("").serve();
        commit_all(&mut leader.client().await, &generator.blocks(1000, 20)).await;
        let to_leader = Relay::to(&leader);
        let mut middle = follow(Home::without_store(""), &to_leader.url);
        let to_middle = Relay::to(&middle);
        let mut last = follow(Home::without_store(""), &to_middle.url);

        let mut tip = 1019;
        for round in 0..12 {
            let mut client = leader.client().await;
            let ancestor = (tip - rng.u64(0..5)).max(1000);
            let blocks = generator.blocks(ancestor + 1, rng.u64(1..8));
            tip = ancestor + blocks.len() as u64;
            if rng.bool() {
                let blocks = blocks.iter().map(encode).collect();
                client.switch_fork(pb::SwitchForkRequest { ancestor: Some(ancestor), blocks }).await.unwrap();
            } else {
                rewind(&mut client, ancestor).await.unwrap();
                commit_all(&mut client, &blocks).await;
            }
            tokio::time::sleep(std::time::Duration::from_millis(rng.u64(0..30))).await;
            match round % 4 {
                0 => last = follow(kill(last).await, &to_middle.url),
                1 => {
                    to_middle.close();
                    middle = follow(kill(middle).await, &to_leader.url);
                    to_middle.redirect(&middle);
                }
                2 => {
                    to_leader.close();
                    leader = kill(leader).await.serve();
                    to_leader.redirect(&leader);
                }
                _ => catches_up(&last, &leader).await,
            }
        }
        for follower in [last, middle] {
            catches_up(&follower, &leader).await;
            assert_eq!(follower.run("scan URL").ok(), leader.run("scan URL").ok());
            follower.stop().await.run("check store").ok();
        }
    }
}

#[tokio::test]
async fn a_follower_of_an_empty_leader_takes_its_parameters_and_its_first_block() {
    let leader = Home::new("").serve();
    let follower = follow(Home::without_store(""), &leader.url);
    catches_up(&follower, &leader).await;
    assert_eq!(get(&mut follower.client().await, "height", None).await.unwrap(), None);
    extend(&leader, 50..=52).await;
    catches_up(&follower, &leader).await;
    assert_eq!(follower.run("get URL height --text --at 50").ok(), "50");
    assert_eq!(snapshots(&follower), 1.0);
}

#[tokio::test]
async fn a_follower_sends_writers_to_its_leader_and_keeps_its_own_retention() {
    let leader = Home::new("").serve();
    extend(&leader, 1..=10).await;
    let follower = Home::without_store("").serve_with(&["--follow", &leader.url, "--keep", "4"]);
    catches_up(&follower, &leader).await;
    for call in ["Commit", "CommitMany", "Propose", "CommitProposal", "DropProposal", "Rewind", "SwitchFork"] {
        let status = announce(&follower, call, 1, None).await.unwrap_err();
        assert_eq!(status.metadata().get("colestore-leader").unwrap(), &leader.url);
        refused::<()>(Err(status), Code::PermissionDenied, &leader.url);
    }
    follower.run("rewind URL --to 9").fails(2, &leader.url);

    assert_eq!(status(&mut follower.client().await).await.lowest_read, Some(7));
    follower.run("prune URL --keep 2").ok();
    extend(&leader, 11..=12).await;
    catches_up(&follower, &leader).await;
    assert_eq!(status(&mut follower.client().await).await.lowest_read, Some(11));
    assert_eq!(status(&mut leader.client().await).await.lowest_read, Some(1));

    let promoted = follower.stop().await.serve();
    commit(&mut promoted.client().await, &Block::new(13)).await;
}

#[tokio::test]
async fn a_cut_network_shows_as_lag_and_heals() {
    let leader = Home::new("").serve();
    extend(&leader, 1..=2).await;
    let relay = Relay::to(&leader);
    let follower = follow(Home::without_store("follow.max_lag = '1s'\nlimits.stall_time = '2s'"), &relay.url);
    catches_up(&follower, &leader).await;
    assert_eq!(follower.metric("colestore_follower"), 1.0);

    relay.with(|rules| rules.cut = true);
    extend(&leader, 3..=5).await;
    eventually("it is no longer ready", async || !is_ready(&follower)).await;
    assert!(follower.metric("colestore_follower_lag_seconds") > 1.0 && follower.metric("colestore_ready") == 0.0);
    eventually("it gives the connection up", async || follower.home.log().contains("no answer within")).await;
    assert!(follower.page("/healthz").starts_with("HTTP/1.1 200"));
    assert_eq!(follower.run("get URL height --text").ok(), "2");

    relay.with(|rules| rules.cut = false);
    catches_up(&follower, &leader).await;
    eventually("the lag is gone", async || follower.metric("colestore_follower_lag_seconds") == 0.0).await;
    assert_eq!(follower.metric("colestore_follower_lag_blocks"), 0.0);
}

#[needs("openssl")]
#[tokio::test]
async fn a_follower_uses_tls_and_reads_its_token_again_when_it_is_refused() {
    let home = home_with_tokens();
    make_certificate(&home, "server");
    let leader = home.serve_with(&["--tls-cert-file", "server.crt", "--tls-key-file", "server.key"]);
    leader.run("import URL block.jsonl --token-file write --ca-file server.crt").ok();

    let home = Home::without_store("");
    home.write("token", "not-the-leaders-token");
    let ca_file = leader.home.path("server.crt");
    let flags = ["--follow", &leader.url, "--token-file", "token", "--ca-file", ca_file.to_str().unwrap()];
    let follower = home.serve_with(&flags);
    eventually("it says why", async || follower.page("/readyz").contains("the token is not one of")).await;
    follower.run("get URL alice").fails(4, "no state yet");

    std::fs::copy(leader.home.path("read"), follower.home.path("token")).unwrap();
    eventually("it is ready", async || is_ready(&follower)).await;
    assert_eq!(follower.run("get URL alice --text").ok(), "100");
}

#[needs("openssl")]
#[test]
fn without_a_ca_file_the_systems_certificates_are_trusted_and_their_lack_is_named() {
    let home = Home::new("");
    make_certificate(&home, "server");
    home.write("no.crt", "");
    let leader = home.serve_with(&["--tls-cert-file", "server.crt", "--tls-key-file", "server.key"]);
    let run = |system_certificates: &str, args: &[&str]| {
        let mut command = leader.home.command(BINARY);
        command.env("SSL_CERT_FILE", system_certificates);
        Ran::from(command.args(args).output().unwrap())
    };
    run("server.crt", &["status", &leader.url]).ok();
    let follow = [&["serve", "replica", "--follow", &leader.url], &ANY_PORTS[..]].concat();
    run("no.crt", &follow).fails(2, "--ca-file");
}

#[test]
fn mistaken_settings_are_refused_before_a_store_is_made() {
    let home = Home::without_store("");
    let leader = Home::new("").serve();
    for (flags, cause) in [
        (format!("--follow {}", leader.address()), "not a server's URL"),
        (format!("--follow {} --read-only", leader.url), "exclude each other"),
        (format!("--follow {} --token-file missing", leader.url), "missing"),
        (format!("--digest 0x{}", "11".repeat(32)), "give --follow"),
    ] {
        home.fail_to_serve(&flags).fails(2, cause);
        assert!(!home.path("store").exists());
    }
}
