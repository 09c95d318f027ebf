//! One run's figures. What was not measured is `null` in JSON and left out of the text.

use serde_json::{Value, json};

use crate::Status;
use crate::cli::admin::retention::kept_blocks;
use crate::cli::args::params::params_json;
use crate::cli::bench::blocks::Timed;
use crate::cli::bench::latency::Summary;
use crate::cli::bench::machine::{BareDisk, DiskRate};
use crate::cli::bench::reads::{OpenLoop, Rate, Uncached};
use crate::cli::bench::schedule::Pace;
use crate::cli::output::or_none;
use colestore_text::Size;
use colestore_workload::Workload;

pub(in crate::cli::bench) struct Run {
    pub(in crate::cli::bench) name: String,
    pub(in crate::cli::bench) workload: Workload,
    /// The workload and the flags, as JSON.
    pub(in crate::cli::bench) settings: Value,
    pub(in crate::cli::bench) disk: Option<BareDisk>,
    pub(in crate::cli::bench) timed: Timed,
    /// Open-loop gets on the idle store, and beside the blocks.
    pub(in crate::cli::bench) gets: Option<[OpenLoop; 2]>,
    pub(in crate::cli::bench) uncached: Option<Uncached>,
    pub(in crate::cli::bench) batched: Rate,
    pub(in crate::cli::bench) single: Rate,
    pub(in crate::cli::bench) cached: Rate,
    pub(in crate::cli::bench) cached_batched: Rate,
    /// The store's status after all merges have finished.
    pub(in crate::cli::bench) status: Status,
    pub(in crate::cli::bench) peak_rss_bytes: Option<u64>,
}

impl Run {
    fn per_s(&self, count: u64) -> f64 {
        count as f64 / self.timed.seconds
    }

    /// The bare disk by the method of the store's log.
    fn bare_disk(&self) -> Option<&DiskRate> {
        self.disk.as_ref()?.small.first()
    }

    fn bare_block(&self) -> Option<&DiskRate> {
        self.disk.as_ref()?.block_sized.as_ref()
    }

    fn idle_gets(&self) -> Option<&OpenLoop> {
        self.gets.as_ref().map(|[idle, _]| idle)
    }

    fn loaded_gets(&self) -> Option<&OpenLoop> {
        self.gets.as_ref().map(|[_, loaded]| loaded)
    }

    fn share_of_disk(&self) -> Option<f64> {
        self.bare_disk().map(|disk| self.per_s(self.workload.blocks()) / disk.syncs_per_s)
    }

    /// The share of the time that went to the blocks' reads.
    fn share_of_reads(&self) -> Option<f64> {
        self.timed.read_first.as_ref().map(|reads| reads.seconds / self.timed.seconds)
    }

    fn write_amplification(&self) -> Option<f64> {
        let committed = Some(self.timed.counts.committed_bytes).filter(|bytes| *bytes > 0)?;
        Some(self.timed.written_bytes? as f64 / committed as f64)
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let blocks = self.timed.pace.as_ref().and_then(|pace| pace.warning("blocks", "--rate"));
        let idle = self.idle_gets().and_then(|gets| gets.pace.warning("idle gets", "--read-rate"));
        let loaded = self.loaded_gets().and_then(|gets| gets.pace.warning("gets", "--read-rate"));
        [blocks, loaded.or(idle)].into_iter().flatten()
    }

    /// `last` is the store's status after the last run.
    pub(super) fn rows(&self, last: &Status) -> Vec<(&'static str, String)> {
        let Self { name, workload, timed, status, .. } = self;
        let keys = workload.keys;
        let blocks = workload.blocks();
        let size = workload.block_size;
        let rate = |rate: &Rate| format!("{:.0}/s, {:.2} page reads each", rate.keys_per_s, rate.page_reads_per_key);
        let read_first = timed.read_first.as_ref();
        let syncs = |disk: &DiskRate| format!("{:.0} syncs/s ({})", disk.syncs_per_s, disk.method);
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
            ("commit call", timed.pace.as_ref().map(|_| timed.commit_call.to_string())),
            ("bare disk", self.bare_disk().map(syncs)),
            ("bare disk sync", self.bare_disk().map(|disk| disk.latency.to_string())),
            ("bare disk, other", self.disk.as_ref().and_then(|disk| disk.small.get(1)).map(syncs)),
            ("bare block", self.bare_block().map(|disk| format!("{}; {}", Size(disk.write_len as u64), disk.latency))),
            ("share of disk", self.share_of_disk().map(|share| format!("{:.1}% of its syncs", share * 100.0))),
            ("get, idle", self.idle_gets().map(|gets| gets.latency.to_string())),
            ("get, under load", self.loaded_gets().map(|gets| gets.latency.to_string())),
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
            ("height", Some(or_none(last.height))),
            ("digest", Some(last.digest.to_string())),
        ];
        rows.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    /// The latencies to plot, by the kind of request.
    pub(super) fn curves(&self) -> Value {
        let latencies = [
            ("commit", Some(&self.timed.commit)),
            ("block", self.timed.read_first.as_ref().map(|times| &times.block)),
            ("bare_disk", self.bare_disk().map(|disk| &disk.latency)),
            ("bare_disk_block", self.bare_block().map(|disk| &disk.latency)),
            ("get", self.loaded_gets().map(|gets| &gets.latency)),
            ("get_idle", self.idle_gets().map(|gets| &gets.latency)),
            ("get_uncached", self.uncached.as_ref().map(|gets| &gets.latency)),
        ];
        latencies.into_iter().map(|(name, latency)| (name, latency.map(Summary::curves))).collect()
    }

    pub(super) fn json(&self) -> Value {
        let Self { workload, timed, status, .. } = self;
        let rate = |rate: &Rate| json!({"per_s": rate.keys_per_s, "page_reads_per_get": rate.page_reads_per_key});
        let gets = json!({
            "single": rate(&self.single),
            "batched": rate(&self.batched),
            "cached": rate(&self.cached),
            "cached_batched": rate(&self.cached_batched),
            "uncached": self.uncached.as_ref().map(|it| {
                json!({"count": it.gets, "page_reads_per_get": it.page_reads_per_get, "us": it.latency.json()})
            }),
            "idle_us": self.idle_gets().map(|gets| gets.latency.json()),
            "loaded_us": self.loaded_gets().map(|gets| gets.latency.json()),
        });
        let disk = |it: &DiskRate| json!({"method": it.method, "write_bytes": it.write_len, "syncs_per_s": it.syncs_per_s, "us": it.latency.json()});
        let pace = json!({
            "blocks": timed.pace.as_ref().map(Pace::json),
            "gets_idle": self.idle_gets().map(|gets| gets.pace.json()),
            "gets": self.loaded_gets().map(|gets| gets.pace.json()),
        });
        json!({
            "workload": self.settings,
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
            "pace": pace,
            "bare_disk": self.bare_disk().map(disk),
            "bare_disk_methods": self.disk.as_ref().map(|it| it.small.iter().map(disk).collect::<Value>()),
            "bare_disk_block": self.bare_block().map(disk),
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
