//! How much of a commit, a compaction, a restore and a check can be shared among cores, and what follows for 16 of them.
//!
//! The stores get the default threads of such a machine. Only CPU time counts, so any machine can make this estimate.

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::time::Duration;

use anyhow::{Result, ensure};
use colestore_runtime::forecast::{Forecast, thread_cpu_time};
use colestore_workload::Generator;

use crate::machine::process_cpu_time;
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::subject::Kind;

const CORES: usize = 16;
const COMMIT: &str = "commit";
const SERIAL: &str = "serial";

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let mut meter = Meter {
        forecast: Forecast::start(CORES),
        times: Table::bars("times", "CPU time", "ms"),
        shares: Table::bars("shares", "CPU time, as a share of all", "shares"),
    };
    for _ in 0..settings.runs() {
        measure_commits(settings, &mut meter)?;
        measure_jobs(settings, &mut meter)?;
    }
    report.note(format!("The critical path is an estimate for {CORES} cores."));
    report.target("serial share of a commit", meter.shares.get(SERIAL, COMMIT), AtMost(0.25));
    report.tables([meter.times, meter.shares]);
    Ok(())
}

struct Meter {
    forecast: Forecast,
    times: Table,
    shares: Table,
}

impl Meter {
    /// Notes the mean of `count` calls. They have used `cpu_time`, and done all the sharing since the last look at it.
    fn add(&mut self, name: &str, cpu_time: Duration, count: u64) {
        let sharing = self.forecast.take();
        for (what, off) in [("in all", Duration::ZERO), (SERIAL, sharing.shared), ("critical path", sharing.saved)] {
            let time = cpu_time.saturating_sub(off);
            self.times.add(what, name, time.as_secs_f64() * 1e3 / count as f64);
            self.shares.add(what, name, time.div_duration_f64(cpu_time));
        }
    }

    /// Measures work that has the whole process to itself.
    fn measure<T>(&mut self, name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.forecast.take();
        let before = process_cpu_time();
        let result = work()?;
        self.add(name, process_cpu_time() - before, 1);
        Ok(result)
    }
}

/// Both presets commit in the same way. Under `classic`, nothing else shares its work.
fn measure_commits(settings: &Settings, meter: &mut Meter) -> Result<()> {
    let dir = settings.scratch()?;
    let store = Kind::Pruned.options(settings).create(dir.path().join("store"))?;
    let mut generator = Generator::new(&settings.validator(), 1);
    let blocks = settings.pick(3, 50, 200);
    // The heap grows during the first blocks, so those are not timed.
    for height in 1..=blocks {
        store.commit(&generator.write_block(height))?;
    }
    store.wait_for_merges()?;
    let mut cpu_time = Duration::ZERO;
    meter.forecast.take();
    for height in blocks + 1..=2 * blocks {
        let block = generator.write_block(height);
        let before = thread_cpu_time();
        store.commit(&block)?;
        cpu_time += thread_cpu_time() - before;
        // A writer that is ahead of the merges would do some of their work.
        store.wait_for_merges()?;
    }
    meter.add(COMMIT, cpu_time, blocks);
    Ok(())
}

fn measure_jobs(settings: &Settings, meter: &mut Meter) -> Result<()> {
    let options = Kind::CompactPruned.options(settings);
    let mut run = Run::with(settings, &options, &settings.validator())?;
    run.run_to(settings, None, |now| now.is_before_large_job())?;
    run.subject.settle()?;
    run.finish_era()?;
    meter.measure("compaction", || run.subject.settle())?;

    let dir = settings.scratch()?;
    let [snapshot, restored] = ["snapshot", "restored"].map(|name| dir.path().join(name));
    let mut output = BufWriter::new(File::create(&snapshot)?);
    let block = run.store().export(&mut output)?;
    output.into_inner()?;
    drop(run);
    meter.measure("restore", || {
        options.restore(BufReader::new(File::open(&snapshot)?), &restored, &block.digest)?;
        Ok(())
    })?;
    let found = meter.measure("check", || Ok(options.check(&restored)?))?;
    ensure!(found.damage.is_empty(), "the restored store is damaged");
    Ok(())
}
