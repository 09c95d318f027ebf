//! `Store::commit_many` against single commits on `paper`: on this disk, and where a sync takes 2 ms.
//!
//! For the slow syncs, the store runs under strace, which holds back the return of every `fsync` and `fdatasync`. It
//! cannot see into io_uring, so those runs use the other back end.

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use colestore::IoBackend;

use crate::disk::{Probe, block_bytes};
use crate::part;
use crate::report::Bound::AtLeast;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::{Settings, this_command};
use crate::subject::Kind;

const KINDS: [Kind; 2] = [Kind::Pruned, Kind::CompactPruned];
/// The blocks in one call of `commit_many`.
const BATCH: u64 = 1_000;
const SLOW_SYNC_MICROS: f64 = 2_000.0;

const HERE: &str = "this disk";
const SLOW: &str = "syncs of 2 ms";
const SINGLE: &str = "single commits";
const MANY: &str = "commit_many";

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    report.note(format!("{} blocks, {BATCH} in each call of commit_many.", settings.paper().blocks()));
    let has_strace = Command::new("strace").arg("-V").output().is_ok();
    if !has_strace {
        ensure!(std::env::var("CI").as_deref() != Ok("true"), "strace is missing");
        report.note("Slow syncs are skipped: strace is missing.");
    }
    let mut tables = new_tables();
    for round in 0..settings.runs() {
        for kind in settings.lineup(&KINDS, round) {
            let sync_micros = measure(settings, kind, HERE, &mut tables)?;
            if has_strace {
                let slow: [Table; 2] = part::run(delaying_syncs(SLOW_SYNC_MICROS - sync_micros)?, kind, round)?;
                tables.iter_mut().zip(slow).for_each(|(table, part)| table.merge(part));
            }
        }
    }
    for kind in KINDS {
        for (disk, least) in [(HERE, 1.5), (SLOW, 10.0)] {
            let [many, single] = [MANY, SINGLE].map(|how| tables[0].get(kind, format!("{how}, {disk}")));
            report.target(format!("{MANY} / {SINGLE}, {disk}, {kind}"), many.over(&single), AtLeast(least));
        }
    }
    report.tables(tables);
    Ok(())
}

/// What the process under strace does.
pub fn run_part(settings: &Settings, kind: Kind) -> Result<()> {
    let mut tables = new_tables();
    measure(settings, kind, SLOW, &mut tables)?;
    part::answer(&tables)
}

fn new_tables() -> [Table; 2] {
    [
        Table::bars("blocks", "Durable blocks", "blocks a second"),
        Table::bars("sync", "One synced write without colestore, just before the run", "µs"),
    ]
}

/// This program under strace. With `--seccomp-bpf`, no other system call is stopped.
fn delaying_syncs(micros: f64) -> Result<Command> {
    let this = this_command()?;
    let mut strace = Command::new("strace");
    strace.args(["-f", "--seccomp-bpf", "-qq", "-o", "/dev/null", "-e", "trace=fsync,fdatasync", "-e"]);
    strace.arg(format!("inject=fsync,fdatasync:delay_exit={:.0}", micros.max(1.0)));
    strace.arg(this.get_program()).args(this.get_args());
    Ok(strace)
}

/// Returns the microseconds of one synced write on the bare disk.
fn measure(settings: &Settings, kind: Kind, disk: &str, [blocks, sync]: &mut [Table; 2]) -> Result<f64> {
    let workload = settings.paper();
    let sync_micros = 1e6 / Probe::for_syncs(settings)?.sync_rate(block_bytes(&workload))?;
    sync.add(kind, disk, sync_micros);
    let mut options = kind.options(settings);
    let mut limit = settings.given_limit();
    if disk == SLOW {
        options = options.io_backend(IoBackend::Sync);
        // The syncs alone set this rate, so a part of the workload shows it.
        limit = limit.min(Duration::from_secs(settings.pick(1, 1, 5)));
    }

    let mut single = Run::with(settings, &options, &workload)?;
    single.limit = limit;
    let single = single.finish()?;
    let done = &single.progress;
    blocks.add(kind, format!("{SINGLE}, {disk}"), done.block_rate()).extrapolated |= done.stopped;
    let (last, digest) = (done.blocks as usize - 1, single.store().snapshot().digest());
    drop(single);

    let mut many = Run::with(settings, &options, &workload)?;
    let digests = many.finish_in_batches(BATCH)?;
    ensure!(digests[last] == digest, "commit_many gives another digest than single commits");
    blocks.add(kind, format!("{MANY}, {disk}"), many.progress.block_rate());
    Ok(sync_micros)
}
