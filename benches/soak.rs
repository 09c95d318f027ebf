//! An hour of `churn` through a server, with a backup, a follower, readers, rewinds and kills: `cargo bench --bench soak`.
//!
//! The follower is killed again and again in the first half, and the leader in the second. So each also lives through one
//! half undisturbed, in which a leak would show. A lost block, a wrong digest or a wrong answer stops the run.
//! At the end, the leader's backup must restore to its last digest.
//!
//! `COLESTORE_BENCH_SCALE=0.1` takes a tenth of the time. The stores and the backup go in `TMPDIR`.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this measures real processes and time")]
#![allow(dead_code, reason = "the tests use the rest of the harness and the relay")]

#[path = "../tests/common/mod.rs"]
mod common;
#[path = "../tests/server/harness.rs"]
mod harness;
#[path = "../tests/server/follow/relay.rs"]
mod relay;

use std::collections::VecDeque;
use std::fs;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use colestore::{Block, Digest, Height, Params, Query, verify};
use colestore_workload::{Generator, Workload, key};
use harness::{Client, Home, Served, bytes, commit, commit_request, digest, eventually, pb, rewind, scan, status};
use relay::Relay;
use rustix::process::Signal;
use tonic::{Code, Status};

const BLOCK_TIME: Duration = Duration::from_millis(125);
/// They take an hour.
const BLOCKS: f64 = 28_800.0;
const BLOCKS_BETWEEN_REWINDS: u64 = 100;
const DEEPEST_REWIND: usize = 20;
const BLOCKS_BETWEEN_KILLS: u64 = 240;
const READ_PAUSE: Duration = Duration::from_millis(40);
/// The table has one row for each of so many parts of the run.
const PERIODS: u64 = 12;

/// What the writer and the readers share.
#[derive(Default)]
struct Shared {
    /// The index of the oldest live key.
    oldest_key: AtomicU64,
    is_over: AtomicBool,
    rounds_read: AtomicU64,
}

/// A server, behind an address that stays the same when it restarts.
struct Member {
    server: Served,
    relay: Relay,
    flags: Vec<String>,
}

impl Member {
    fn start(home: Home, flags: &[&str]) -> Member {
        let server = home.serve_with(flags);
        Member { relay: Relay::to(&server), server, flags: flags.iter().map(|&flag| flag.to_owned()).collect() }
    }

    async fn kill_and_restart(self) -> Member {
        self.relay.close();
        self.server.signal(Signal::KILL);
        let (_, home) = self.server.exit().await;
        let server = home.serve_with(&self.flags.iter().map(String::as_str).collect::<Vec<_>>());
        self.relay.redirect(&server);
        Member { server, ..self }
    }

    /// Its memory in MiB, its descriptors, and its disk space in MiB.
    fn usage(&self) -> [u64; 3] {
        let pid = self.server.pid();
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")).unwrap();
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64;
        let disk = harness::space_used(&self.server.home.path("store"), pid);
        [resident.parse::<u64>().unwrap() >> 10, descriptors, disk >> 20]
    }
}

/// The blocks that the leader has acknowledged, as far back as a rewind goes.
#[derive(Default)]
struct Chain {
    recent: VecDeque<(Block, Digest)>,
}

impl Chain {
    fn tip(&self) -> Option<(Height, Digest)> {
        self.recent.back().map(|(block, digest)| (block.height(), *digest))
    }

    fn next_height(&self) -> Height {
        self.tip().map_or(1, |(height, _)| height + 1)
    }

    async fn commit(&mut self, client: &mut Client, block: Block) {
        let digest = commit(client, &block).await;
        self.recent.push_back((block, digest));
        if self.recent.len() > DEEPEST_REWIND + 1 {
            self.recent.pop_front();
        }
    }

    /// Replaces the newest blocks by ones with another write, so that the live keys stay those of the workload.
    async fn reorganise(&mut self, client: &mut Client, depth: usize) {
        let removed = self.recent.split_off(self.recent.len() - depth);
        let (ancestor, digest) = self.tip().unwrap();
        assert_eq!(rewind(client, ancestor).await.unwrap(), digest, "the digest after a rewind");
        for (mut block, old_digest) in removed {
            block.put("fork", old_digest.0);
            self.commit(client, block).await;
        }
    }
}

fn main() {
    let scale = std::env::var("COLESTORE_BENCH_SCALE").map_or(1.0, |text| text.parse().expect("the scale is a number"));
    let backing_up = Home::with_params(Params::compact(), "backup.snapshot_interval = '5m'");
    let leader = Member::start(backing_up, &["--keep", "128", "--backup", "backups", "--backup-keep", "2"]);
    let follower = Member::start(Home::without_store(""), &["--keep", "128", "--follow", &leader.relay.url]);
    let shared = &Shared::default();
    std::thread::scope(|scope| {
        for url in [&leader, &follower].map(|member| member.relay.url.clone()) {
            scope.spawn(move || {
                let _over = EndsTheRun(shared);
                run(read(url, shared));
            });
        }
        let _over = EndsTheRun(shared);
        run(write(leader, follower, (BLOCKS * scale) as u64, shared));
    });
}

/// Stops the other threads when its own ends, by a panic too.
struct EndsTheRun<'a>(&'a Shared);

impl Drop for EndsTheRun<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

fn run<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

async fn write(mut leader: Member, mut follower: Member, blocks: u64, shared: &Shared) {
    let workload = Workload::churn();
    let (mut generator, mut rng) = (Generator::new(&workload, 1), fastrand::Rng::with_seed(1));
    let (mut chain, mut client) = (Chain::default(), leader.server.client().await);
    for indexes in workload.load_ranges() {
        let mut block = Block::new(chain.next_height());
        indexes.for_each(|index| _ = block.put(generator.key(index), generator.value()));
        chain.commit(&mut client, block).await;
    }

    println!("The highest memory (MiB), descriptors and disk (MiB) in each period:");
    let (start, mut peaks, mut rewinds, mut kills) = (Instant::now(), [[0; 3]; 2], 0, 0);
    for number in 1..=blocks {
        assert!(!shared.is_over.load(Relaxed), "a reader has failed");
        tokio::time::sleep_until((start + number as u32 * BLOCK_TIME).into()).await;
        let block = generator.write_block(chain.next_height());
        if number % BLOCKS_BETWEEN_KILLS == BLOCKS_BETWEEN_KILLS / 2 {
            // The kill comes before, during or after this commit.
            let (mut racing, request) = (client.clone(), commit_request(&block));
            let call = tokio::spawn(async move { racing.commit(request).await });
            tokio::time::sleep(Duration::from_micros(rng.u64(..15_000))).await;
            if number <= blocks / 2 {
                follower = follower.kill_and_restart().await;
                call.await.unwrap().unwrap();
            } else {
                leader = leader.kill_and_restart().await;
                let acknowledged = call.await.unwrap().map(|reply| (block.height(), digest(&reply.get_ref().digest)));
                client = leader.server.client().await;
                assert_kept(&mut client, acknowledged.ok().or(chain.tip()).unwrap()).await;
            }
            kills += 1;
        }
        chain.commit(&mut client, block).await;
        shared.oldest_key.store(generator.live().start, Relaxed);
        if number % BLOCKS_BETWEEN_REWINDS == 0 {
            chain.reorganise(&mut client, rng.usize(1..=DEEPEST_REWIND)).await;
            rewinds += 1;
        }
        if number % 4 == 0 {
            for (peak, now) in peaks.as_flattened_mut().iter_mut().zip([leader.usage(), follower.usage()].concat()) {
                *peak = now.max(*peak);
            }
        }
        if number % (blocks / PERIODS) == 0 {
            let [of_leader, of_follower] = std::mem::take(&mut peaks);
            println!("{:5} s  leader {of_leader:?}  follower {of_follower:?}", start.elapsed().as_secs());
        }
    }

    let (height, newest) = chain.tip().unwrap();
    let mut following = follower.server.client().await;
    eventually("the follower has the last block", async || digest(&status(&mut following).await.digest) == newest)
        .await;
    shared.is_over.store(true, Relaxed);
    eventually("the last block is backed up", async || {
        leader.server.metric("colestore_backup_height") == height as f64
    })
    .await;
    let homes = [leader.server.stop().await, follower.server.stop().await];
    homes.iter().for_each(|home| _ = home.run("check store").ok());
    homes[0].run(&format!("backup restore backups restored --digest {newest} --at {height}")).ok();
    homes[0].run("check restored").ok();
    let rounds = shared.rounds_read.load(Relaxed);
    println!("{height} blocks, {rewinds} rewinds, {kills} kills, {rounds} rounds of reads");
    println!("Both stores pass the check, and so does the one restored from the backup.");
}

async fn assert_kept(client: &mut Client, (height, acknowledged): (Height, Digest)) {
    let block = client.get_block(pb::GetBlockRequest { height: Some(height), ..Default::default() }).await;
    let block = block.expect("an acknowledged block is lost").into_inner().info.unwrap();
    assert_eq!(digest(&block.digest), acknowledged, "the digest of block {height} after a kill");
}

async fn read(url: String, shared: &Shared) {
    let mut client = Client::new(tonic::transport::Endpoint::from_shared(url).unwrap().connect_lazy());
    let mut rng = fastrand::Rng::with_seed(2);
    while !shared.is_over.load(Relaxed) {
        tokio::time::sleep(READ_PAUSE).await;
        // Some of these keys are deleted.
        let oldest = shared.oldest_key.load(Relaxed);
        let indexes = oldest.saturating_sub(50_000)..oldest + Workload::churn().keys;
        let keys = (0..16).map(|_| bytes(key(rng.u64(indexes.clone())))).collect();
        match read_round(&mut client, keys).await {
            Ok(()) => _ = shared.rounds_read.fetch_add(1, Relaxed),
            // The server is down or has no state yet, or it has restarted and so forgotten the pin.
            Err(status) if std::error::Error::source(&status).is_some() => {}
            Err(status) if matches!(status.code(), Code::Unavailable | Code::NotFound) => {}
            Err(status) => panic!("{status}"),
        }
    }
}

/// Gets, a scan and a proof of one pinned state must agree.
async fn read_round(client: &mut Client, keys: Vec<colestore::Bytes>) -> Result<(), Status> {
    let pin = client.pin(pb::PinRequest::default()).await?.into_inner().pin;
    let view = Some(pb::View { base: Some(pb::view::Base::Pin(pin)), height: None });
    let key = keys[0].clone();
    let value = client.get_many(pb::GetManyRequest { keys, view }).await?.into_inner().results.remove(0).value;

    let proved = client.prove(pb::ProveRequest { key: key.clone(), query: None, against: view }).await?.into_inner();
    let answer = verify(&proved.proof, &digest(&proved.digest), &key, Query::Latest).unwrap();
    assert_eq!(answer.value(), value.as_deref());

    let pairs = scan(client, pb::ScanRequest { start: key.clone(), limit: 20, view, ..Default::default() }).await?;
    assert_eq!(pairs.into_iter().find(|(found, _)| *found == key).map(|(_, value)| value), value);
    client.unpin(pb::UnpinRequest { pin }).await.map(drop)
}
