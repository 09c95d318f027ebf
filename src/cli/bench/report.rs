//! Prints a benchmark's figures. What was not measured is `null` in JSON and left out of the text.

use serde_json::{Value, json};

use super::args::ReadFirst;
use super::blocks::Timed;
use super::latency::Percentiles;
use super::machine::DiskRate;
use super::reads::{Rate, Uncached};
use crate::Status;
use crate::cli::admin::retention::kept_blocks;
use crate::cli::args::params::params_json;
use crate::cli::output::or_none;
use crate::cli::{Output, Result};
use colestore_text::Size;
use colestore_workload::Workload;

pub(super) struct Report {
    pub(super) name: String,
    pub(super) workload: Workload,
    pub(super) evm: bool,
    pub(super) read_first: Option<ReadFirst>,
    /// The share of a block's reads that are for keys that are never written.
    pub(super) absent_reads: f64,
    pub(super) rate: Option<f64>,
    pub(super) batch: usize,
    pub(super) disk: Option<DiskRate>,
    pub(super) timed: Timed,
    /// Open-loop gets on the idle store, and beside the blocks.
    pub(super) gets: Option<(Percentiles, Percentiles)>,
    pub(super) uncached: Option<Uncached>,
    pub(super) batched: Rate,
    pub(super) single: Rate,
    pub(super) cached: Rate,
    pub(super) cached_batched: Rate,
    /// The store's status after all merges have finished.
    pub(super) status: Status,
    pub(super) peak_rss_bytes: Option<u64>,
}

impl Report {
    pub(super) fn print(&self, out: &mut Output) -> Result<()> {
        out.table(&self.rows(), || self.json())
    }

    fn per_s(&self, count: u64) -> f64 {
        count as f64 / self.timed.seconds
    }

    fn share_of_disk(&self) -> Option<f64> {
        self.disk.as_ref().map(|disk| self.per_s(self.workload.blocks()) / disk.syncs_per_s)
    }

    /// The share of the time that went to the blocks' reads.
    fn share_of_reads(&self) -> Option<f64> {
        self.timed.read_first.as_ref().map(|reads| reads.seconds / self.timed.seconds)
    }

    fn write_amplification(&self) -> Option<f64> {
        let committed = Some(self.timed.counts.committed_bytes).filter(|bytes| *bytes > 0)?;
        Some(self.timed.written_bytes? as f64 / committed as f64)
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        let Self { name, workload, timed, status, .. } = self;
        let keys = workload.keys;
        let blocks = workload.blocks();
        let size = workload.block_size;
        let rate = |rate: &Rate| format!("{:.0}/s, {:.2} page reads each", rate.keys_per_s, rate.page_reads_per_key);
        let read_first = timed.read_first.as_ref();
        let rows = [
            ("workload", Some(format!("{name}: {keys} keys, {blocks} blocks of {size} operations"))),
            ("time", Some(format!("{:.3} s, with {:.3} s for merges at the end", timed.seconds, timed.owed_seconds))),
            ("operations", Some(format!("{:.0}/s", self.per_s(workload.operations)))),
            ("writes", Some(format!("{:.0}/s", self.per_s(timed.counts.writes)))),
            ("blocks", Some(format!("{:.0}/s", self.per_s(blocks)))),
            ("block", read_first.map(|times| times.block.to_string())),
            ("block's reads", read_first.map(|times| times.reads.to_string())),
            ("share of reads", self.share_of_reads().map(|share| format!("{:.1}% of the time", share * 100.0))),
            ("commit", Some(timed.commit.to_string())),
            ("commit call", self.rate.map(|_| timed.commit_call.to_string())),
            ("bare disk", self.disk.as_ref().map(|disk| format!("{:.0} syncs/s ({})", disk.syncs_per_s, disk.method))),
            ("bare disk sync", self.disk.as_ref().map(|disk| disk.latency.to_string())),
            ("share of disk", self.share_of_disk().map(|share| format!("{:.1}% of its syncs", share * 100.0))),
            ("get, idle", self.gets.map(|(idle, _)| idle.to_string())),
            ("get, under load", self.gets.map(|(_, loaded)| loaded.to_string())),
            ("gets", Some(rate(&self.single))),
            ("batched gets", Some(rate(&self.batched))),
            ("cached gets", Some(rate(&self.cached))),
            ("cached batched gets", Some(rate(&self.cached_batched))),
            (
                "uncached get",
                self.uncached.as_ref().map(|it| format!("{:.2} page reads; {}", it.page_reads_per_get, it.latency)),
            ),
            ("disk use", Some(Size(status.disk_bytes).to_string())),
            ("disk writes", self.write_amplification().map(|ratio| format!("{ratio:.2} bytes per byte committed"))),
            ("peak memory", self.peak_rss_bytes.map(|bytes| Size(bytes).to_string())),
            ("io backend", Some(status.io_backend.to_string())),
            ("height", Some(or_none(status.height))),
            ("digest", Some(status.digest.to_string())),
        ];
        rows.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    fn json(&self) -> Value {
        let Self { workload, timed, status, .. } = self;
        let rate = |rate: &Rate| json!({"per_s": rate.keys_per_s, "page_reads_per_get": rate.page_reads_per_key});
        let settings = json!({
            "name": self.name,
            "keys": workload.keys,
            "block_size": workload.block_size,
            "value_bytes": workload.value_len,
            "distribution": workload.distribution.name(),
            "read_first": self.read_first.map(ReadFirst::name),
            "absent_reads": self.absent_reads,
            "evm": self.evm,
            "rate": self.rate,
            "batch": self.batch,
        });
        let gets = json!({
            "single": rate(&self.single),
            "batched": rate(&self.batched),
            "cached": rate(&self.cached),
            "cached_batched": rate(&self.cached_batched),
            "uncached": self.uncached.as_ref().map(|it| {
                json!({"count": it.gets, "page_reads_per_get": it.page_reads_per_get, "us": it.latency.json()})
            }),
            "idle_us": self.gets.map(|(idle, _)| idle.json()),
            "loaded_us": self.gets.map(|(_, loaded)| loaded.json()),
        });
        let disk = self.disk.as_ref();
        let disk = disk.map(|it| json!({"method": it.method, "syncs_per_s": it.syncs_per_s, "us": it.latency.json()}));
        json!({
            "workload": settings,
            "blocks": workload.blocks(),
            "writes": timed.counts.writes,
            "reads": timed.counts.reads,
            "absent_reads": timed.counts.absent_reads,
            "scans": timed.counts.scans,
            "scanned_keys": timed.counts.scanned_keys,
            "seconds": timed.seconds,
            "merge_wait_seconds": timed.owed_seconds,
            "operations_per_s": self.per_s(workload.operations),
            "writes_per_s": self.per_s(timed.counts.writes),
            "blocks_per_s": self.per_s(workload.blocks()),
            "reads_per_s": self.single.keys_per_s,
            "block_us": timed.read_first.as_ref().map(|times| times.block.json()),
            "block_reads_us": timed.read_first.as_ref().map(|times| times.reads.json()),
            "share_of_reads": self.share_of_reads(),
            "commit_us": timed.commit.json(),
            "commit_call_us": timed.commit_call.json(),
            "bare_disk": disk,
            "share_of_bare_disk": self.share_of_disk(),
            "gets": gets,
            "disk_bytes": status.disk_bytes,
            "committed_bytes": timed.counts.committed_bytes,
            "written_bytes": timed.written_bytes,
            "write_amplification": self.write_amplification(),
            "peak_rss_bytes": self.peak_rss_bytes,
            "cache_bytes": status.cache.budget_bytes,
            "io_backend": status.io_backend.to_string(),
            "keep_blocks": kept_blocks(status.retention),
            "params": params_json(&status.params),
            "height": status.height,
            "digest": status.digest.to_string(),
        })
    }
}
