//! How far a follower is behind under the `validator` workload at 20 blocks a second: `cargo bench --bench follower`.
//!
//! The leader, the follower and this client are three processes on one machine, and share its CPUs and its disk. A block's
//! lag runs from the leader's reply to its commit until a subscriber of the follower hears of it. By then the follower has
//! checked it, made it durable, and can answer reads from it.
//!
//! `COLESTORE_BENCH_SCALE=0.1` takes a tenth of the keys and of the blocks. Stores go in `TMPDIR`.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this measures real processes and time")]

#[path = "../tests/common/mod.rs"]
mod common;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/server/harness.rs"]
mod harness;

use std::thread;
use std::time::{Duration, Instant};

use colestore::{Block, Digest, Height, Store};
use colestore_workload::{Generator, Workload};
use harness::pb::{self, subscribe_response::Event};
use harness::{Home, Served, commit_request, digest, eventually};

const BLOCK_TIME: Duration = Duration::from_millis(50);

/// They take 25 seconds.
const TIMED_BLOCKS: f64 = 500.0;

/// When a block was committed or heard of, and with which digest.
struct Sighting {
    at: Instant,
    digest: Digest,
}

fn main() {
    let scale = std::env::var("COLESTORE_BENCH_SCALE").map_or(1.0, |text| text.parse().expect("the scale is a number"));
    let mut workload = Workload::validator();
    workload.keys = (workload.keys as f64 * scale) as u64;
    let blocks = (TIMED_BLOCKS * scale) as usize;
    let mut generator = Generator::new(&workload, 1);

    let home = Home::without_store("");
    let first = load(&home, &workload, &mut generator);
    let leader = home.serve();
    let started = Instant::now();
    let follower = Home::without_store("").serve_with(&["--follow", &leader.url]);
    run(eventually("the follower is ready", async || follower.page("/readyz").starts_with("HTTP/1.1 200")));
    println!("first sync of {} keys  {:.1} s", workload.keys, started.elapsed().as_secs_f64());

    let (committed, heard) = thread::scope(|scope| {
        let heard = scope.spawn(|| run(listen(&follower, first, blocks)));
        let next_block = |height| generator.write_block(height);
        (run(write(&leader, first, blocks, next_block)), heard.join().unwrap())
    });
    assert!(committed.iter().zip(&heard).all(|(leader, follower)| leader.digest == follower.digest));
    // A follower that falls out of the leader's reorg window fetches the gap as blocks, or else takes another snapshot.
    let log = follower.home.log();
    assert!(!log.contains("fetching missed blocks"), "the follower fell out of the window: {log}");
    assert_eq!(follower.metric("colestore_follower_snapshots_total"), 1.0, "the follower took another snapshot: {log}");

    let rate = (blocks - 1) as f64 / (committed[blocks - 1].at - committed[0].at).as_secs_f64();
    let lag = |(leader, follower): (&Sighting, &Sighting)| follower.at.saturating_duration_since(leader.at);
    let mut lags: Vec<_> = committed.iter().zip(&heard).map(lag).collect();
    lags.sort();
    println!("{blocks} blocks of {} writes  {rate:.1} a second (goal: 20)", workload.block_size);
    for (name, percent, goal) in [("p50", 50, ""), ("p90", 90, ""), ("p99", 99, " (goal: under 50)"), ("max", 100, "")]
    {
        let lag = lags[(blocks * percent).div_ceil(100) - 1];
        println!("lag {name}  {:.1} ms{goal}", lag.as_secs_f64() * 1e3);
    }
}

fn run<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

/// Fills the leader's store before it is served, and returns the next height.
fn load(home: &Home, workload: &Workload, generator: &mut Generator) -> Height {
    let store = Store::open(home.path("store")).unwrap();
    let mut height = 1;
    for keys in workload.load_ranges() {
        let mut block = Block::new(height);
        for index in keys {
            block.put(generator.key(index), generator.value());
        }
        store.commit(&block).unwrap();
        height += 1;
    }
    store.wait_for_merges().unwrap();
    height
}

async fn write(leader: &Served, first: Height, blocks: usize, mut block: impl FnMut(Height) -> Block) -> Vec<Sighting> {
    let mut client = leader.client().await;
    let mut sightings = Vec::new();
    let start = Instant::now();
    for index in 0..blocks as u32 {
        let request = commit_request(&block(first + u64::from(index)));
        tokio::time::sleep_until((start + (index + 1) * BLOCK_TIME).into()).await;
        let reply = client.commit(request).await.unwrap().into_inner();
        sightings.push(Sighting { at: Instant::now(), digest: digest(&reply.digest) });
    }
    sightings
}

async fn listen(follower: &Served, first: Height, blocks: usize) -> Vec<Sighting> {
    let request = pb::SubscribeRequest { from_height: Some(first), ..Default::default() };
    let mut events = follower.client().await.subscribe(request).await.unwrap().into_inner();
    let mut sightings = Vec::new();
    while sightings.len() < blocks {
        let event = events.message().await.unwrap().and_then(|message| message.event);
        let Some(Event::Committed(block)) = event else { panic!("expected a commit, but got {event:?}") };
        sightings.push(Sighting { at: Instant::now(), digest: digest(&block.digest) });
    }
    sightings
}
