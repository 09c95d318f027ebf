//! The paper's mixes of reads and writes.

use anyhow::Result;

use crate::report::{Report, Table};
use crate::run::{Execute, Run, directly};
use crate::settings::Settings;
use crate::subject::Kind;
use colestore_workload::{Distribution, Mix, Workload};

const EXECUTORS: &[(&str, &str, Execute)] = &[
    ("", "without the EVM", directly),
    #[cfg(feature = "evm")]
    ("-evm", "through the EVM", crate::evm::execute),
];

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let blocks = settings.pick(20, 500, 20_000);
    report.note(format!("{blocks} blocks of 100 operations. A block that only reads is committed too."));
    if !cfg!(feature = "evm") {
        report.note("This build has no EVM; run with --evm.");
    }
    // There are so many runs here that each gets a share of the limit.
    let limit = settings.limit() / 6;
    for &(suffix, how, execute) in EXECUTORS {
        for (name, distribution) in [("uniform", Distribution::Uniform), ("Zipfian", Distribution::Zipfian)] {
            let file = format!("{}{suffix}", name.to_lowercase());
            let mut table = Table::bars(&file, &format!("Throughput with {name} keys, {how}"), "operations a second");
            for round in 0..settings.runs() {
                for (mix, reads) in [("read-only", 1.0), ("read-write", 0.5), ("write-only", 0.0)] {
                    let workload =
                        Workload { operations: blocks * 100, mix: Mix::reads(reads), distribution, ..settings.paper() };
                    for kind in settings.lineup(&Kind::MAIN, round) {
                        let mut run = Run::new(settings, kind, &workload)?;
                        run.execute = execute;
                        if kind.is_peer() {
                            run.limit = limit;
                        }
                        let done = run.finish()?.progress;
                        table.add(kind, mix, done.rate()).extrapolated |= done.stopped;
                    }
                }
            }
            report.tables([table]);
        }
    }
    Ok(())
}
