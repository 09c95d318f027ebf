//! Whether an archive's retired eras cost it anything before they are read.
//!
//! The parameters make each block of `paper` an era, so that thousands retire within a minute.

use anyhow::Result;
use colestore_workload::Workload;

use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::subject::Kind;

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let counts = settings.pick([10, 30], [50, 500], [50, 5_000]);
    let workload = Workload { keys: 1_000, ..settings.paper() };
    let mut params = settings.compact_params();
    params.group_size = 50;
    let eras = params.eras.as_mut().expect("`compact` has eras");
    eras.ratio = 64;
    eras.min_length = 1;
    // The reorg window keeps the layouts of its blocks, and must be as full at the first count as at the second.
    let options = settings.options().params(params).reorg_window(8);
    report.note(format!("{} keys, an era for each block, and a reorg window of 8 blocks.", workload.keys));

    let mut time = Table::lines("time", "Time to open", "ms", "retired eras");
    let mut memory = Table::lines("memory", "Peak memory of the process that opens", "MiB", "retired eras");
    let mut files = Table::lines("files", "Open files of that process", "files", "retired eras");
    let kind = Kind::CompactArchive;
    for _ in 0..settings.runs() {
        let mut run = Run::with(settings, &options, &workload)?;
        for retired in counts {
            // All eras before the closed one are retired.
            run.run_until(None, |run| run.open_era() > Some(retired))?;
            run.settle()?;
            let opening;
            (run, opening) = run.measure_opening(settings)?;
            time.add(kind, retired, opening.millis);
            memory.add(kind, retired, opening.mib);
            files.add(kind, retired, opening.files);
        }
    }
    let [few, many] = counts;
    for table in [&time, &memory, &files] {
        let growth = table.get(kind, many).over(&table.get(kind, few));
        report.target(format!("{} at {many} retired eras / at {few}", table.name), growth, AtMost(1.1));
    }
    report.tables([time, memory, files]);
    Ok(())
}
