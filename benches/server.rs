//! The server's speed over loopback: `cargo bench --bench server`. Only the ratios within one run mean much.
//!
//! `COLESTORE_BENCH_SCALE=0.1` shortens every phase, and `COLESTORE_BENCH_CONFIG='cores.writer = 0'` adds settings.
//! Stores go in `TMPDIR`, which should be on the disk of interest.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this measures real processes and time")]

#[path = "../tests/common/mod.rs"]
mod common;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/server/harness.rs"]
mod harness;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use colestore::{Block, Bytes, Digest, Params, Store};
use harness::{Home, Served, bytes, commit, pb};
use tokio::task::{JoinSet, LocalSet};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

/// The `paper` workload.
const KEYS: u64 = 20_000;
const WRITES_PER_BLOCK: u64 = 100;
const LOAD_BLOCKS: u64 = KEYS / WRITES_PER_BLOCK;
const TIMED_BLOCKS: f64 = 20_000.0;

const BATCH_KEYS: usize = 1000;
const CALLS_IN_FLIGHT: usize = 32;
const PACED_GETS_PER_S: f64 = 2000.0;
const ROUNDS: usize = 9;

fn main() {
    let scale = std::env::var("COLESTORE_BENCH_SCALE").map_or(1.0, |text| text.parse().expect("the scale is a number"));
    let timed = (TIMED_BLOCKS * scale) as u64;
    let round = Duration::from_secs_f64(scale);
    let end = LOAD_BLOCKS + timed;

    let (embedded, expected) = write_embedded(end);
    let server = loaded_server("");
    let (served, digest) = write_served(&server, LOAD_BLOCKS..end);
    assert_eq!(digest, expected);
    println!("paper, embedded              {embedded:>10.0} writes/s");
    println!("paper, through the server    {served:>10.0} writes/s  {:.2} of embedded (goal: 0.60)", served / embedded);

    batched_gets(&server, round);
    let batched = median((0..ROUNDS).map(|_| batched_gets(&server, round)).collect());
    println!("batched gets                 {batched:>10.0} keys/s    (goal: 500000)");
    let (checks, gets) = compare(|| health_checks(&server, round), || single_gets(&server, round));
    println!("health checks                {checks:>10.0} calls/s");
    println!("single gets                  {gets:>10.0} calls/s   {:.2} of health checks (goal: 0.70)", gets / checks);

    let idle = get_p99(&server, round * 10);
    let (busy, written) = get_p99_while_writing(&server, round * 10, end, served / 2.0);
    println!("get p99, idle                {idle:>10.0} us");
    println!("get p99, with commits        {busy:>10.0} us        {:.2} of idle (goal: 3 at most)", busy / idle);
    println!("  commits meanwhile          {written:>10.0} writes/s  {:.2} of capacity", written / served);
    drop(server);

    metrics_cost(round, timed / 10);
}

/// A server's CPU time for each operation shows a cost even when the client or the disk limits the rate.
fn metrics_cost(round: Duration, blocks: u64) {
    let servers = [loaded_server("metrics.enabled = false"), loaded_server("")];
    let gets = |server: &Served, _| single_gets(server, round);
    let writes =
        |server: &Served, at: u64| write_served(server, LOAD_BLOCKS + at * blocks..LOAD_BLOCKS + (at + 1) * blocks).0;
    for (name, load) in [("gets", &gets as &dyn Fn(&Served, u64) -> f64), ("writes", &writes)] {
        let mut rate_costs = Vec::new();
        let mut cpu_costs = Vec::new();
        for at in 0..ROUNDS {
            let mut results = [(0.0, 0.0); 2];
            for which in [at % 2, 1 - at % 2] {
                let cpu = cpu_seconds(&servers[which]);
                let start = Instant::now();
                let rate = load(&servers[which], at as u64);
                let busy = (cpu_seconds(&servers[which]) - cpu) / start.elapsed().as_secs_f64();
                results[which] = (rate, busy / rate);
            }
            let [off, on] = results;
            rate_costs.push(100.0 * (1.0 - on.0 / off.0));
            cpu_costs.push(100.0 * (on.1 / off.1 - 1.0));
        }
        for (what, mut costs) in [("rate", rate_costs), ("server CPU", cpu_costs)] {
            costs.sort_by(f64::total_cmp);
            let label = format!("{name}, {what}");
            let [low, middle, high] = [1, 2, 3].map(|q| costs[q * ROUNDS / 4]);
            println!("metrics: {label:<20}{middle:>10.1} %         quartiles {low:.1} and {high:.1} (goal: under 2)");
        }
    }
}

fn key(index: u64) -> [u8; 32] {
    let mut key = [0; 32];
    fastrand::Rng::with_seed(index).fill(&mut key);
    key
}

fn random_key() -> Bytes {
    bytes(key(fastrand::u64(..KEYS)))
}

fn block(height: u64) -> Block {
    let (mut block, mut rng, mut value) = (Block::new(height), fastrand::Rng::with_seed(!height), [0; 32]);
    for at in 0..WRITES_PER_BLOCK {
        rng.fill(&mut value);
        block.put(key(if height < LOAD_BLOCKS { height * WRITES_PER_BLOCK + at } else { rng.u64(..KEYS) }), value);
    }
    block
}

fn run<T>(work: impl Future<Output = T>) -> T {
    LocalSet::new().block_on(&tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(), work)
}

fn loaded_server(config: &str) -> Served {
    let config = format!("{config}\n{}", std::env::var("COLESTORE_BENCH_CONFIG").unwrap_or_default());
    let server = Home::with_params(Params::default(), &config).serve();
    write_served(&server, 0..LOAD_BLOCKS);
    server
}

/// Writes a second, counting the merges still owed at the end, and the last digest.
fn write_embedded(end: u64) -> (f64, Digest) {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path().join("store")).unwrap();
    let write = |heights: Range<u64>| {
        heights.for_each(|height| _ = store.commit(&block(height)).unwrap());
        store.wait_for_merges().unwrap();
    };
    write(0..LOAD_BLOCKS);
    let start = Instant::now();
    write(LOAD_BLOCKS..end);
    (((end - LOAD_BLOCKS) * WRITES_PER_BLOCK) as f64 / start.elapsed().as_secs_f64(), store.snapshot().digest())
}

fn write_served(server: &Served, heights: Range<u64>) -> (f64, Digest) {
    run(async {
        let mut client = server.client().await;
        let mut digest = None;
        let start = Instant::now();
        for height in heights.clone() {
            digest = Some(commit(&mut client, &block(height)).await);
        }
        client.wait_for_merges(pb::WaitForMergesRequest {}).await.unwrap();
        let writes = (heights.end - heights.start) * WRITES_PER_BLOCK;
        (writes as f64 / start.elapsed().as_secs_f64(), digest.expect("the scale leaves some blocks"))
    })
}

/// Calls a second on one connection, with `in_flight` of them at all times.
async fn saturate<C: Clone + 'static>(
    client: C,
    in_flight: usize,
    time: Duration,
    call: impl AsyncFn(&mut C) + Copy + 'static,
) -> f64 {
    let start = Instant::now();
    let mut callers = JoinSet::new();
    for mut client in std::iter::repeat_n(client, in_flight) {
        callers.spawn_local(async move {
            let mut calls = 0.0;
            while start.elapsed() < time {
                call(&mut client).await;
                calls += 1.0;
            }
            calls
        });
    }
    callers.join_all().await.into_iter().sum::<f64>() / start.elapsed().as_secs_f64()
}

async fn get(client: &mut harness::Client) {
    let reply = client.get(pb::GetRequest { key: random_key(), view: None }).await.unwrap();
    assert!(reply.into_inner().value.is_some());
}

fn single_gets(server: &Served, time: Duration) -> f64 {
    run(async { saturate(server.client().await, CALLS_IN_FLIGHT, time, get).await })
}

fn health_checks(server: &Served, time: Duration) -> f64 {
    let check = async |client: &mut HealthClient<_>| _ = client.check(HealthCheckRequest::default()).await.unwrap();
    run(async { saturate(HealthClient::new(server.channel().await), CALLS_IN_FLIGHT, time, check).await })
}

fn batched_gets(server: &Served, time: Duration) -> f64 {
    let batch = async |client: &mut harness::Client| {
        let keys = (0..BATCH_KEYS).map(|_| random_key()).collect();
        let reply = client.get_many(pb::GetManyRequest { keys, view: None }).await.unwrap().into_inner();
        assert_eq!(reply.results.iter().filter(|lookup| lookup.value.is_some()).count(), BATCH_KEYS);
    };
    run(async { saturate(server.client().await, 4, time, batch).await }) * BATCH_KEYS as f64
}

/// Sleeps until call `index` at `rate` a second is due, and returns that time. The runtime's own timer is too coarse.
fn wait_until_due(start: Instant, index: u64, rate: f64) -> Instant {
    let due = start + Duration::from_secs_f64(index as f64 / rate);
    thread::sleep(due.saturating_duration_since(Instant::now()));
    due
}

/// In microseconds from when each get was due, so that a stall counts against all the gets that it delays.
fn get_p99(server: &Served, time: Duration) -> f64 {
    run(async {
        let mut client = server.client().await;
        let mut micros = Vec::new();
        get(&mut client).await;
        let start = Instant::now();
        for index in 0..=(time.as_secs_f64() * PACED_GETS_PER_S) as u64 {
            let due = wait_until_due(start, index, PACED_GETS_PER_S);
            get(&mut client).await;
            micros.push(due.elapsed().as_secs_f64() * 1e6);
        }
        micros.sort_by(f64::total_cmp);
        micros[micros.len() * 99 / 100]
    })
}

/// Also returns the write rate that was reached.
fn get_p99_while_writing(server: &Served, time: Duration, first: u64, writes_per_s: f64) -> (f64, f64) {
    let done = AtomicBool::new(false);
    let write = async || {
        let mut client = server.client().await;
        let start = Instant::now();
        let mut blocks = 0;
        while !done.load(Relaxed) {
            wait_until_due(start, blocks, writes_per_s / WRITES_PER_BLOCK as f64);
            commit(&mut client, &block(first + blocks)).await;
            blocks += 1;
        }
        (blocks * WRITES_PER_BLOCK) as f64 / start.elapsed().as_secs_f64()
    };
    thread::scope(|scope| {
        let writer = scope.spawn(|| run(write()));
        let p99 = get_p99(server, time);
        done.store(true, Relaxed);
        (p99, writer.join().unwrap())
    })
}

/// The medians of two measures taken in turns, so that drift affects both alike.
fn compare(first: impl Fn() -> f64, second: impl Fn() -> f64) -> (f64, f64) {
    let (firsts, seconds) = (0..ROUNDS).map(|_| (first(), second())).unzip();
    (median(firsts), median(seconds))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn cpu_seconds(server: &Served) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().flatten();
    let stats = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
    stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}
