//! The node's own metrics, which the store's `/metrics` page shows after the store's.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

/// The time that one step has taken so far.
#[derive(Default)]
pub struct Stopwatch {
    nanos: AtomicU64,
}

impl Stopwatch {
    pub fn time<T>(&self, step: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let result = step();
        self.nanos.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
        result
    }

    fn seconds(&self) -> f64 {
        self.nanos.load(Relaxed) as f64 / 1e9
    }
}

#[derive(Default)]
pub struct Metrics {
    pub transactions: AtomicU64,
    pub rejected_blocks: AtomicU64,
    /// Running transactions, with their reads of the store.
    pub execute: Stopwatch,
    /// The store's work on a block's digest.
    pub propose: Stopwatch,
    /// The store's durable commit.
    pub commit: Stopwatch,
}

impl Metrics {
    /// Prometheus's text format.
    pub fn render(&self, pooled: usize) -> String {
        let metrics = [
            ("pooled_transactions", "Transactions that wait for a block.", pooled as f64),
            ("transactions_total", "Transactions in final blocks.", self.transactions.load(Relaxed) as f64),
            ("rejected_blocks_total", "Proposals that were invalid.", self.rejected_blocks.load(Relaxed) as f64),
            ("execute_seconds_total", "Time spent running transactions.", self.execute.seconds()),
            ("propose_seconds_total", "Time that the store spent on digests.", self.propose.seconds()),
            ("commit_seconds_total", "Time that the store spent on commits.", self.commit.seconds()),
        ];
        let render = |(name, help, value): (&str, &str, f64)| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let name = format!("colestore_node_{name}");
            format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
        };
        metrics.map(render).concat()
    }
}
