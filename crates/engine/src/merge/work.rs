//! What a job makes, from what, and how far it has got.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use colestore_runtime::Queue;
use xxhash_rust::xxh3::Xxh3Default;

use super::task::{Progress, Task};
use crate::context::StoreContext;
use crate::directory::{Directory, DirectoryTask, Update};
use crate::group::Group;
use crate::run::{Run, RunSpec};
use crate::{Height, Result};

/// All that a job needs in order to start, or to start again after a failure.
pub(crate) enum Source {
    Flush(RunSpec, Arc<Group>),
    Merge(RunSpec, Vec<Arc<Run>>),
    Compaction(RunSpec, Vec<Arc<Run>>),
    /// A copy of a run, pruned to this floor.
    Prune(Arc<Run>, Height),
    Directory(Update),
}

/// What a job has made.
#[derive(Clone)]
pub(crate) enum Product {
    Run(Arc<Run>),
    Directory(Arc<Directory>),
}

/// A job's work so far. Dropping it deletes the files that it has written.
pub(super) enum Started {
    Run(Box<Task>),
    Directory(Box<DirectoryTask>),
}

pub(super) enum Step {
    Working(Started),
    Done(Product),
}

impl Source {
    /// Tells apart the sources of one key. The digest does not, since it leaves out the blocks' metadata.
    pub(super) fn identity(&self) -> u128 {
        let mut hasher = Xxh3Default::new();
        match self {
            Self::Flush(_, group) => group.records().for_each(|record| {
                hasher.update([record.height, record.metadata.len() as u64].map(u64::to_le_bytes).as_flattened());
                hasher.update(&record.metadata);
            }),
            Self::Merge(_, runs) | Self::Compaction(_, runs) => {
                runs.iter().for_each(|run| hasher.update(&run.id().0.to_le_bytes()));
            }
            Self::Prune(run, _) => hasher.update(&run.id().0.to_le_bytes()),
            // A directory holds no metadata.
            Self::Directory(_) => {}
        }
        hasher.digest128()
    }

    /// About the size of the inputs, which the result seldom exceeds.
    pub(super) fn bytes(&self) -> u64 {
        match self {
            Self::Flush(_, group) => 2 * group.log_bytes(),
            Self::Merge(_, runs) | Self::Compaction(_, runs) => runs.iter().map(|run| run.disk_bytes()).sum(),
            Self::Prune(run, _) => run.disk_bytes(),
            Self::Directory(update) => update.parent.checkpoint.as_ref().map_or(0, |run| run.disk_bytes()),
        }
    }

    /// Lets go of each input that has a pruned copy, and takes that copy.
    pub(super) fn use_newest_copies(&mut self) {
        if let Self::Merge(_, runs) | Self::Compaction(_, runs) = self {
            runs.iter_mut().for_each(|run| *run = run.newest());
        }
    }

    pub(super) fn start(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> Result<Started> {
        let bodies = |runs| <[Arc<Run>]>::iter(runs).map(|run| &run.body).collect::<Vec<_>>();
        Ok(match self {
            Self::Flush(spec, group) => Started::Run(Task::flush(context, spec.clone(), group)?),
            Self::Merge(spec, runs) => {
                Started::Run(Task::merge(context, spec.clone(), &bodies(runs), context.floor.load(Relaxed), queue)?)
            }
            Self::Compaction(spec, runs) => {
                Started::Run(Task::compaction(context, spec.clone(), &bodies(runs), queue)?)
            }
            Self::Prune(run, floor) => {
                Started::Run(Task::merge(context, run.spec().clone(), &[&run.body], *floor, queue)?)
            }
            Self::Directory(update) => Started::Directory(DirectoryTask::new(context, update.clone())),
        })
    }
}

impl Product {
    /// The run that was made, or a directory's newest checkpoint.
    pub(super) fn run(self) -> Option<Arc<Run>> {
        match self {
            Self::Run(run) => Some(run),
            Self::Directory(directory) => directory.checkpoint.clone(),
        }
    }
}

impl Started {
    /// Does one slice.
    pub(super) fn step(self, queue: &mut Queue) -> Result<Step> {
        Ok(match self {
            Self::Run(task) => match task.step(queue)? {
                Progress::Working(task) => Step::Working(Self::Run(task)),
                Progress::Done(run) => Step::Done(Product::Run(run)),
            },
            Self::Directory(mut task) => match task.step(queue)? {
                None => Step::Working(Self::Directory(task)),
                Some(directory) => Step::Done(Product::Directory(directory)),
            },
        })
    }

    /// From 0 to 1.
    pub(super) fn progress(&self) -> f64 {
        match self {
            Self::Run(task) => task.progress(),
            Self::Directory(task) => task.progress(),
        }
    }
}
