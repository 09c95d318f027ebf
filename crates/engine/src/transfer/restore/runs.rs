//! Takes the runs of a snapshot file to disk, and builds the store's own runs from them.
//!
//! The digest binds a run's entries through its root, and its block table through the digests that lead from there to
//! the newest. A pruned run lacks its oldest records, which breaks that sequence of digests: nothing binds the block
//! tables of the runs before it. Those runs lie wholly below the floor, so they are pruned too, which drops the tables
//! that cannot be checked.

use std::io::Read;
use std::sync::Arc;

use colestore_runtime::{FileKind, Queue, Workers};

use crate::context::StoreContext;
use crate::merge::Task;
use crate::run::{Body, Position, Run, RunFilesGuard, RunMetadata, StreamWriter, audit_body};
use crate::transfer::snapshot_file::SnapshotReader;
use crate::{Height, Result};

/// A run's state and version files, as they arrived. They are closed, since an archive may have very many.
pub(crate) struct ReceivedRun {
    meta: RunMetadata,
    /// The floor that it is rebuilt with, if that is above its own.
    floor: Height,
    files: RunFilesGuard,
}

/// Writes all runs of a file to disk, and returns them in the file's order.
pub(crate) fn receive_runs(
    context: &Arc<StoreContext>,
    input: &mut SnapshotReader<impl Read>,
    queue: &mut Queue,
) -> Result<Vec<ReceivedRun>> {
    let mut runs = Vec::new();
    while let Some(meta) = input.next_run()? {
        let files = RunFilesGuard::fresh(context);
        for (kind, pages) in [(FileKind::State, meta.state_pages), (FileKind::Version, meta.version_pages)] {
            let mut writer = StreamWriter::create(&files, kind)?;
            input.file(pages, |bytes| context.check_running().and_then(|()| writer.write(queue, bytes)))?;
            writer.finish(queue)?;
            // A write that failed later would otherwise look like a forged run.
            queue.sync(&[writer.file.file()])?;
        }
        runs.push(ReceivedRun { meta, floor: 0, files });
    }
    if let Some(unlinked) = &input.newest_unlinked {
        let unbound = runs.iter_mut().filter(|run| run.meta.spec.last() < unlinked.first);
        unbound.for_each(|run| run.floor = unlinked.floor);
    }
    Ok(runs)
}

/// Builds the store's own runs, in the same order. Each thread has one run at a time on disk twice.
pub(crate) fn rebuild_runs(context: &Arc<StoreContext>, received: Vec<ReceivedRun>) -> Result<Vec<Arc<Run>>> {
    let workers = context.helpers.for_waiting_caller();
    workers.map(received, |run| run.rebuild(context, &workers)).into_iter().collect()
}

impl ReceivedRun {
    pub(crate) fn position(&self) -> Position {
        self.meta.spec.key.position
    }

    /// The floor that it states. No height below that can be read.
    pub(crate) fn stated_floor(&self) -> Height {
        self.meta.spec.floor
    }

    /// Audits the run, writes it anew, and deletes the files that arrived.
    fn rebuild(self, context: &Arc<StoreContext>, workers: &Arc<Workers>) -> Result<Arc<Run>> {
        let queue = &mut context.disk.queue(&[]);
        let Self { meta, floor, files } = self;
        let state = files.id.open(context, FileKind::State)?;
        let version = files.id.open(context, FileKind::Version)?;
        let body = Body { meta, state, version };
        let spec = body.meta.spec.clone();
        // All that a compaction takes from a leaf goes into the root. Only long values come with a hash that it trusts.
        let is_bottom = spec.key.position.is_bottom();
        if !is_bottom || body.meta.version_pages > 1 {
            audit_body(&body, context, queue)?;
        }
        let task = match is_bottom {
            true => Task::compaction(context, spec, &[&body], workers, queue)?,
            false => Task::merge(context, spec, &[&body], floor, queue)?,
        };
        let run = task.complete(queue)?;
        drop(body);
        drop(files);
        while context.delete_slice()? {}
        Ok(run)
    }
}
