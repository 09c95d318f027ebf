//! Checks a store that is open, while it takes blocks and answers reads.
//!
//! It holds one run or one era at a time, so a check that takes days keeps little else from being deleted. It works in
//! slices between the commits, as a merge does.

use std::sync::Arc;
use std::time::Duration;

use colestore_runtime::{Backend, FileKind, PAGE, Queue, Workers};
use parking_lot::Mutex;

use super::check::CheckReport;
use crate::context::StoreContext;
use crate::manifest::Manifest;
use crate::merge::{Due, Pacer, Turn};
use crate::run::{KINDS, Pause, Run, RunId, audit_run};
use crate::store::{Shared, Store};
use crate::{Error, Result};

/// The check asks whether it should rest after working for this long.
const SLICE: Duration = Duration::from_micros(800);

impl Store {
    /// Does what [`Options::check`](crate::Options::check) does, while the store stays in use. It gives way to commits and
    /// reads as a merge does. Damage is in the report, and from then on in [`Status::damage`](crate::Status::damage).
    ///
    /// The report has the block that was the newest when the check began.
    pub fn check(&self) -> Result<CheckReport> {
        self.check_with(&mut |_| Ok(()))
    }

    /// Like `check`. Between slices it gives `watch` the bytes read so far, which come to about twice the store's size.
    /// `watch` may sleep, and ends the check by failing. Not part of the stable API.
    #[doc(hidden)]
    pub fn check_with(&self, watch: &mut (dyn FnMut(u64) -> Result<()> + Send)) -> Result<CheckReport> {
        let shared = &*self.shared;
        let context = &shared.context;
        let pace = Mutex::new(Pace { context, pacer: Pacer::default(), started: context.disk.now(), bytes: 0, watch });
        let pause = &|bytes| pace.lock().after(bytes);
        let queue = &mut context.disk.queue(&[]);
        let mut report = CheckReport::of(&self.snapshot());

        shared.check_manifest_and_log(&mut report, queue, pause)?;
        let tables = shared.durable.lock().tables.clone();
        for table in tables.iter() {
            report.check_file(context, &context.dir, (table.spec.id, FileKind::Version), queue, pause)?;
        }
        drop(tables);
        // The second round takes the runs that merges have made from those which the first had not reached.
        let mut checked = RunId(0);
        for _ in 0..2 {
            let Some(newest) = shared.durable.lock().runs.iter().map(|run| run.id()).max() else { break };
            while let Some(run) = shared.run_after(checked).filter(|run| run.id() <= newest) {
                checked = run.id();
                check_run(&mut report, context, &run, queue, pause)?;
            }
        }
        report.check_eras(shared, true, &alone(), queue, pause)?;
        Ok(report)
    }
}

impl Shared {
    /// The manifest's run with the next higher number.
    fn run_after(&self, id: RunId) -> Option<Arc<Run>> {
        self.durable.lock().runs.iter().filter(|run| run.id() > id).min_by_key(|run| run.id()).cloned()
    }

    fn check_manifest_and_log(&self, report: &mut CheckReport, queue: &mut Queue, pause: &Pause<'_>) -> Result<()> {
        let context = &*self.context;
        let durable = self.durable.lock();
        let manifest = Manifest::read(&context.disk, &context.dir, queue);
        let segments = self.segments.records_between(durable.manifest.log_start, self.tip.load().log);
        drop(durable);
        report.note_in(context, manifest)?;
        report.add_file(PAGE as u64);

        for mut records in segments {
            let audited = records.audit(queue, pause);
            let manifest = &self.durable.lock().manifest;
            if manifest.log_end.salt == records.salt && manifest.log_start <= records.numbers.start {
                let bytes = report.note_in(context, audited)?;
                report.add_file(bytes.unwrap_or(0));
            }
        }
        Ok(())
    }
}

/// A check that gives way to others takes no helpers.
fn alone() -> Workers {
    Workers::new("colestore-check", 0)
}

/// Checks a run's four files, and hashes it again if they are intact. It gives up on a run that has been replaced.
fn check_run(
    report: &mut CheckReport,
    context: &StoreContext,
    run: &Arc<Run>,
    queue: &mut Queue,
    pause: &Pause<'_>,
) -> Result<()> {
    let is_replaced = || Arc::strong_count(run) == 1;
    let pause = &|bytes| match is_replaced() {
        true => Err(Error::Halted { cause: "the run has been replaced".to_owned() }),
        false => pause(bytes),
    };
    let mut check = || {
        let known = report.damage.len();
        for (kind, ..) in KINDS {
            report.check_file(context, &context.dir, (run.id(), kind), queue, pause)?;
        }
        if report.damage.len() > known {
            return Ok(());
        }
        let audited = match run.lost_file()? {
            Some(path) => Err(Error::damaged(&path, 0, "the file was replaced, or is shorter than it was written")),
            None => audit_run(run, &alone(), queue, pause),
        };
        report.note_in(context, audited).map(drop)
    };
    check().or_else(|error| if is_replaced() { Ok(()) } else { Err(error) })
}

/// Makes the check rest between its slices, by the rules that a merge thread follows.
struct Pace<'a> {
    context: &'a StoreContext,
    pacer: Pacer,
    /// When this slice began.
    started: Duration,
    bytes: u64,
    watch: &'a mut (dyn FnMut(u64) -> Result<()> + Send),
}

impl Pace<'_> {
    /// Notes that `bytes` more were read, and rests if the slice is over.
    fn after(&mut self, bytes: u64) -> Result<()> {
        let StoreContext { disk, activity, pool, .. } = self.context;
        self.bytes += bytes;
        // The simulator's clock does not move while a thread works or rests.
        if disk.backend() == Backend::Simulated {
            return (self.watch)(self.bytes);
        }
        let ended = disk.now();
        if ended - self.started < SLICE {
            return Ok(());
        }
        self.pacer.worked(self.started, ended);
        loop {
            (self.watch)(self.bytes)?;
            let now = disk.now();
            let turn = self.pacer.turn(activity.records(), pool.page_reads(), now);
            // A check has no share that is due with each block. So in a live chain's pause it takes half of the time.
            let is_rested = now - ended >= ended - self.started;
            match turn {
                Turn { jobs: Due::All, .. } => break,
                Turn { jobs: Due::InStep(_), is_gentle: true, .. } if is_rested => break,
                #[expect(clippy::disallowed_methods, reason = "the time itself is what it waits for")]
                _ => std::thread::sleep(SLICE),
            }
        }
        self.started = disk.now();
        Ok(())
    }
}
