//! Storage and throughput as the chain grows.

use anyhow::Result;

use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::stats::mib;
use crate::subject::Kind;

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let lengths = [20_000, 60_000, 200_000, 600_000].map(|blocks| blocks / settings.pick(2_000, 50, 1));
    let mut space = Table::lines("space", "Storage", "MiB", "blocks");
    let mut writes = Table::lines("writes", "Throughput from the first block on", "writes a second", "blocks");
    let mut peak = Table::lines("peak", "Peak storage since the length before", "MiB", "blocks");
    let mut mean = Table::lines("mean", "Mean storage since the length before", "MiB", "blocks");
    let kinds = [Kind::Archive, Kind::Pruned, Kind::CompactPruned, Kind::CompactArchive, Kind::Nomt, Kind::Trie];
    for round in 0..settings.runs() {
        for kind in settings.lineup(&kinds, round) {
            let mut run = Run::new(settings, kind, &settings.paper())?;
            let loaded = mib(run.disk_bytes());
            for blocks in lengths {
                let sampler = run.sample_usage();
                run.advance(blocks, None)?;
                let usage = sampler.stop()?;
                let done = &run.progress;
                if !done.stopped {
                    peak.add(kind, blocks, usage.peak_disk());
                    mean.add(kind, blocks, usage.mean_disk());
                }
                let size = mib(run.disk_bytes());
                // After a stop the trie is taken to grow as it has so far. NOMT keeps no history, and stays as it is.
                let grows = done.stopped && kind == Kind::Trie;
                let size = if grows { loaded + (size - loaded) * blocks as f64 / done.blocks as f64 } else { size };
                space.add(kind, blocks, size).extrapolated |= done.stopped;
                writes.add(kind, blocks, done.rate()).extrapolated |= done.stopped;
            }
            if run.progress.stopped {
                report.note(format!("{kind} was stopped after {} blocks.", run.progress.blocks));
            }
        }
    }
    let ratio = space.get(Kind::Trie, lengths[3]).over(&space.get(Kind::Pruned, lengths[3]));
    report.target(format!("disk at {} blocks, trie / colestore pruned", lengths[3]), ratio, AtLeast(200.0));
    let compact = space.get(Kind::CompactPruned, lengths[3]);
    report.target(format!("disk at {} blocks, compact pruned, MiB", lengths[3]), compact, AtMost(65.0));
    report.tables([space, peak, mean, writes]);
    Ok(())
}
