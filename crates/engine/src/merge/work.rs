//! The two kinds of work that a job can do: make a run, or make a key directory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use colestore_runtime::Queue;
use xxhash_rust::xxh3::Xxh3Default;

use super::task::{Progress, Task};
use crate::context::StoreContext;
use crate::directory::{Directory, DirectoryTask, Update};
use crate::group::Group;
use crate::run::{Run, RunSpec, UnfinishedRun};
use crate::{Height, Result};

/// What a job makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    /// A run from the waiting group.
    Flush,
    /// A run of this level, from the oldest runs of the level before, or from a copy that is not pruned.
    Merge(u8),
    /// The next bottom run.
    Compaction,
    /// The key directory that covers the waiting group too, or a checkpoint of a directory.
    Directory,
}

/// All that a job needs in order to start, or to start again after a failure.
pub(crate) trait Work: Send + 'static {
    /// The work so far. Dropping it deletes the files that it has written.
    type Task: Send;
    type Product: Send + Sync;
    /// Whether it takes something that the same work of other forks needs too.
    const IS_EXCLUSIVE: bool = false;

    fn kind(&self) -> JobKind;
    /// Tells apart the inputs that jobs with one key can have.
    fn identity(&self) -> u128;
    /// About the size of the inputs, which the product's files seldom exceed.
    fn input_bytes(&self) -> u64;
    /// Lets go of each input that has a pruned copy, and takes that copy.
    fn use_newest_copies(&mut self) {}
    fn start(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> Result<Self::Task>;
    /// Goes on from the files of an earlier process, if they are of use.
    fn resume(&self, _: UnfinishedRun, _: &StoreContext, _: &mut Queue) -> Option<Self::Task> {
        None
    }
    /// Whether the next process could go on from the task's files.
    fn can_resume(_: &Self::Task) -> bool {
        false
    }
    /// Does one slice.
    fn step(task: Self::Task, queue: &mut Queue) -> Result<Progress<Self::Task, Self::Product>>;
    /// From 0 to 1.
    fn progress(task: &Self::Task) -> f64;
    /// The run that the manifest should name, so that a restart need not make the product again.
    fn stored_run(product: &Arc<Self::Product>) -> Option<&Arc<Run>>;
}

/// What a run is made from.
pub(crate) enum RunSource {
    Flush(RunSpec, Arc<Group>),
    Merge(RunSpec, Vec<Arc<Run>>),
    Compaction(RunSpec, Vec<Arc<Run>>),
    Checkpoint(RunSpec, Arc<Directory>),
    /// A copy of a run, pruned to this floor.
    Prune(Arc<Run>, Height),
}

impl RunSource {
    fn input_runs(&self) -> &[Arc<Run>] {
        match self {
            Self::Flush(..) | Self::Checkpoint(..) => &[],
            Self::Merge(_, runs) | Self::Compaction(_, runs) => runs,
            Self::Prune(run, _) => std::slice::from_ref(run),
        }
    }
}

impl Work for RunSource {
    type Task = Box<Task>;
    type Product = Run;

    fn kind(&self) -> JobKind {
        match self {
            Self::Flush(..) => JobKind::Flush,
            Self::Merge(spec, _) => JobKind::Merge(spec.key.position.level),
            Self::Compaction(..) => JobKind::Compaction,
            Self::Checkpoint(..) => JobKind::Directory,
            Self::Prune(run, _) => JobKind::Merge(run.position().level),
        }
    }

    /// A run's key has a digest, but that leaves out the blocks' metadata.
    fn identity(&self) -> u128 {
        let mut hasher = Xxh3Default::new();
        if let Self::Flush(_, group) = self {
            for record in group.records() {
                hasher.update([record.height, record.metadata.len() as u64].map(u64::to_le_bytes).as_flattened());
                hasher.update(&record.metadata);
            }
        }
        self.input_runs().iter().for_each(|run| hasher.update(&run.id().0.to_le_bytes()));
        hasher.digest128()
    }

    fn input_bytes(&self) -> u64 {
        match self {
            Self::Flush(_, group) => 2 * group.log_bytes(),
            Self::Checkpoint(_, directory) => directory.checkpoint_bytes(),
            _ => self.input_runs().iter().map(|run| run.disk_bytes()).sum(),
        }
    }

    fn use_newest_copies(&mut self) {
        if let Self::Merge(_, runs) | Self::Compaction(_, runs) = self {
            runs.iter_mut().for_each(|run| *run = run.newest());
        }
    }

    fn start(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> Result<Box<Task>> {
        let bodies: Vec<_> = self.input_runs().iter().map(|run| &run.body).collect();
        match self {
            Self::Flush(spec, group) => Task::flush(context, spec.clone(), group),
            Self::Merge(spec, _) => Task::merge(context, spec.clone(), &bodies, context.floor.load(Relaxed), queue)
                .map(|task| task.resumable()),
            Self::Compaction(spec, _) => {
                Task::compaction(context, spec.clone(), &bodies, &context.helpers.for_jobs, queue)
                    .map(|task| task.resumable())
            }
            Self::Checkpoint(spec, directory) => Task::checkpoint(context, spec.clone(), directory),
            Self::Prune(run, floor) => Task::merge(context, run.spec().clone(), &bodies, *floor, queue),
        }
    }

    fn resume(&self, unfinished: UnfinishedRun, context: &StoreContext, queue: &mut Queue) -> Option<Box<Task>> {
        let (spec, runs) = match self {
            // It must have dropped all that its inputs lack, and nothing that the store still needs.
            Self::Merge(_, runs) if runs.iter().any(|run| run.spec().floor > unfinished.floor) => return None,
            Self::Merge(spec, runs) if unfinished.floor <= context.floor.load(Relaxed) => (spec, runs),
            Self::Compaction(spec, runs) => (spec, runs),
            _ => return None,
        };
        let task = Task::resume(unfinished, spec.clone(), runs, queue);
        task.inspect_err(|error| tracing::info!(%error, "a merge or compaction starts again from its beginning")).ok()
    }

    fn can_resume(task: &Box<Task>) -> bool {
        task.can_resume()
    }

    fn step(task: Box<Task>, queue: &mut Queue) -> Result<Progress<Box<Task>, Run>> {
        task.step(queue)
    }

    fn progress(task: &Box<Task>) -> f64 {
        task.progress()
    }

    fn stored_run(run: &Arc<Run>) -> Option<&Arc<Run>> {
        Some(run)
    }
}

impl Work for Update {
    type Task = Box<DirectoryTask>;
    type Product = Directory;
    /// An era's directories share one table.
    const IS_EXCLUSIVE: bool = true;

    fn kind(&self) -> JobKind {
        JobKind::Directory
    }

    /// A directory holds no metadata, so its key says all.
    fn identity(&self) -> u128 {
        0
    }

    fn input_bytes(&self) -> u64 {
        0
    }

    fn start(&self, context: &Arc<StoreContext>, _: &mut Queue) -> Result<Self::Task> {
        Ok(DirectoryTask::new(context, self.clone()))
    }

    fn step(mut task: Self::Task, queue: &mut Queue) -> Result<Progress<Self::Task, Directory>> {
        Ok(task.step(queue)?.map_or(Progress::Working(task), Progress::Done))
    }

    fn progress(task: &Self::Task) -> f64 {
        task.progress()
    }

    fn stored_run(_: &Arc<Directory>) -> Option<&Arc<Run>> {
        None
    }
}
