//! The node's own metrics, which the store's `/metrics` page shows after the store's.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use super::Chain;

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

impl Chain {
    /// Prometheus's text format.
    pub fn render_metrics(&self) -> String {
        let Metrics { transactions, rejected_blocks, execute, propose, commit } = &self.metrics;
        let pooled = self.pool.lock().count();
        let dropped = self.pool.lock().dropped.total();
        let metrics = [
            ("stalled", "1 if no block has become final for too long.", f64::from(self.stall().is_some())),
            ("pooled_transactions", "Transactions that wait for a block.", pooled as f64),
            ("dropped_transactions_total", "Transactions that the pool has given up.", dropped as f64),
            ("transactions_total", "Transactions in final blocks.", transactions.load(Relaxed) as f64),
            ("rejected_blocks_total", "Proposals that were invalid.", rejected_blocks.load(Relaxed) as f64),
            ("execute_seconds_total", "Time spent running transactions.", execute.seconds()),
            ("propose_seconds_total", "Time that the store spent on digests.", propose.seconds()),
            ("commit_seconds_total", "Time that the store spent on commits.", commit.seconds()),
        ];
        let render = |(name, help, value): (&str, &str, f64)| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let name = format!("colestore_node_{name}");
            format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
        };
        metrics.map(render).concat()
    }
}
