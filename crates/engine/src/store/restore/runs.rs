//! Takes the runs of a snapshot file to disk, and builds the store's own runs from them.
//!
//! The digest binds a run's entries through its root, and its block table through the digests that lead from there to
//! the newest. A pruned run lacks its oldest records, which breaks that line: nothing binds the block tables of the runs
//! before it. Those runs lie wholly below the floor, so they are pruned too, which drops the tables that cannot be checked.

use std::io::Read;
use std::sync::Arc;

use colestore_runtime::{FileKind, Queue};

use crate::context::StoreContext;
use crate::merge::{Progress, Task};
use crate::run::{Body, Run, RunFilesGuard, RunMetadata, StreamWriter, audit};
use crate::store::snapshot_file::SnapshotReader;
use crate::{Height, Result};

/// A run's state and version files, as they arrived. Dropping it queues them for deletion.
pub(super) struct ReceivedRun {
    body: Body,
    _files: RunFilesGuard,
}

impl ReceivedRun {
    pub(super) fn read(
        context: &Arc<StoreContext>,
        meta: RunMetadata,
        input: &mut SnapshotReader<impl Read>,
        queue: &mut Queue,
    ) -> Result<Self> {
        let files = RunFilesGuard::fresh(context);
        let mut receive = |kind, pages| -> Result<_> {
            let mut writer = StreamWriter::create(&files, kind)?;
            input.file(pages, |bytes| context.check_running().and_then(|()| writer.write(queue, bytes)))?;
            writer.finish(queue)?;
            Ok(writer.file)
        };
        let state = receive(FileKind::State, meta.state_pages)?;
        let version = receive(FileKind::Version, meta.version_pages)?;
        // A file with unsynced writes keeps its descriptor, and there may be more runs than descriptors.
        queue.sync(&[state.file(), version.file()])?;
        Ok(Self { body: Body { meta, state, version }, _files: files })
    }

    /// Audits the run, and writes it anew without what lies below `floor`.
    fn rebuild(self, context: &Arc<StoreContext>, floor: Height, queue: &mut Queue) -> Result<Arc<Run>> {
        audit(&self.body, None, context, queue)?;
        let mut task = Task::merge(context, self.body.meta.spec.clone(), &[&self.body], floor, queue)?;
        loop {
            context.check_running()?;
            match task.step(queue)? {
                Progress::Working(rest) => task = rest,
                Progress::Done(run) => return Ok(run),
            }
        }
    }
}

/// Takes and returns runs from oldest to newest. Only one run at a time is on disk twice.
pub(super) fn rebuild_runs(
    context: &Arc<StoreContext>,
    received: Vec<ReceivedRun>,
    queue: &mut Queue,
) -> Result<Vec<Arc<Run>>> {
    let mut runs = Vec::<Arc<Run>>::new();
    let mut floor = 0;
    for run in received.into_iter().rev() {
        // A newer run that is whole must follow this one, which recovery checks.
        if let Some(newer) = runs.last().filter(|newer| newer.body.meta.table.parent != run.body.meta.spec.key.digest) {
            floor = floor.max(newer.spec().floor);
        }
        runs.push(run.rebuild(context, floor, queue)?);
        while context.delete_slice()? {}
    }
    runs.reverse();
    Ok(runs)
}
