//! The time to open a store whose writer was killed at full speed.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::Stdio;

use anyhow::{Result, ensure};
use colestore::{Height, Options};

use super::rewind::block_at;
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::store_path;
use crate::settings::{Settings, this_command};
use crate::stats::timed;

/// The process that gets killed. It prints each height that it commits, and ends if nobody reads them.
pub fn feed(settings: &Settings, name: &str, dir: &Path) -> Result<()> {
    let workload = settings.workload(name);
    // A store that exists keeps its own parameters.
    let options = if dir.exists() { Options::new().cache_bytes(settings.cache_bytes()) } else { settings.options() };
    let store = options.open_or_create(dir)?;
    for height in store.snapshot().height().unwrap_or(0) + 1.. {
        store.commit(&block_at(&workload, height))?;
        writeln!(std::io::stdout(), "{height}")?;
    }
    Ok(())
}

/// Kills a writer once it has reached `height`, and returns the last height that it acknowledged.
pub fn write_and_kill(name: &str, dir: &Path, height: Height) -> Result<Height> {
    let mut child = this_command()?.args(["--feed", name]).arg(dir).stdout(Stdio::piped()).spawn()?;
    let mut acknowledged = 0;
    for line in BufReader::new(child.stdout.take().expect("it is piped")).lines() {
        acknowledged = line?.parse()?;
        if acknowledged >= height {
            child.kill()?;
        }
    }
    child.wait()?;
    ensure!(acknowledged >= height, "the writer failed");
    Ok(acknowledged)
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    for (name, tenths) in [("paper", [1, 10, 30]), ("validator", [1, 5, 10])] {
        let (workload, dir) = (settings.workload(name), settings.scratch()?);
        let mut table = Table::lines(name, &format!("Opening after a kill, on {name}"), "ms", "blocks after loading");
        let lengths = tenths.map(|tenths| workload.blocks() * tenths / 10);
        // The runs are killed at different fills of the group, since the replay depends on that.
        let stride = (u64::from(settings.params().group_size) / workload.block_size / settings.runs()).max(1);
        for (blocks, run) in lengths.into_iter().flat_map(|blocks| (0..settings.runs()).map(move |run| (blocks, run))) {
            let (path, height) = (store_path(dir.path()), workload.load_ranges().len() as u64 + blocks + run * stride);
            let acknowledged = write_and_kill(name, &path, height)?;
            let (store, micros) = timed(|| settings.options().open(&path));
            ensure!(store?.snapshot().height() >= Some(acknowledged), "block {acknowledged} was lost");
            table.add("open", blocks, micros / 1e3);
        }
        report.target(format!("{name} at {} blocks, ms", lengths[2]), table.get("open", lengths[2]), AtMost(1_000.0));
        report.tables([table]);
    }
    Ok(())
}
