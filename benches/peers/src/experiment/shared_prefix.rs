//! Writes whose keys all begin alike, as the slots of one contract do, against random keys of the same length.

use anyhow::Result;

use crate::report::Bound::AtLeast;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::subject::Kind;

const KINDS: [Kind; 2] = [Kind::Pruned, Kind::CompactPruned];
/// Of a key's 32 bytes. The rest are random.
const PREFIX_LEN: usize = 24;
const RANDOM: &str = "random keys";
const SHARED: &str = "a shared prefix";

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    report.note(format!("The shared prefix has {PREFIX_LEN} of a key's 32 bytes."));
    for (name, workload) in [("paper", settings.paper()), ("validator", settings.validator())] {
        let mut table = Table::bars(name, &format!("Durable writes on {name}"), "writes a second");
        for round in 0..settings.runs() {
            let mut shapes = [(RANDOM, 0), (SHARED, PREFIX_LEN)];
            shapes.rotate_left(round as usize % 2);
            for kind in settings.lineup(&KINDS, round) {
                for (shape, prefix_len) in shapes {
                    let mut run = Run::with_prefix(settings, kind, &workload, prefix_len)?;
                    run.limit = settings.given_limit();
                    let done = run.finish()?.progress;
                    table.add(kind, shape, done.rate()).extrapolated |= done.stopped;
                }
            }
        }
        for kind in KINDS {
            let share = table.get(kind, SHARED).over(&table.get(kind, RANDOM));
            report.target(format!("writes on {name}, shared prefix / random keys, {kind}"), share, AtLeast(0.9));
        }
        report.tables([table]);
    }
    Ok(())
}
