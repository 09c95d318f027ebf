//! Adds up runs and eras for a store's status.

use std::sync::Arc;

use super::Eras;
use crate::directory::Directory;
use crate::run::Run;
use crate::{EraStatus, Params, RunsStatus};

impl RunsStatus {
    pub(crate) fn of<'a>(runs: impl IntoIterator<Item = &'a Arc<Run>>) -> Self {
        let add = |sum: Self, run: &Arc<Run>| Self {
            runs: sum.runs + 1,
            keys: sum.keys + run.body.meta.leaves,
            bytes: sum.bytes + run.disk_bytes(),
        };
        runs.into_iter().fold(Self::default(), add)
    }
}

impl EraStatus {
    pub(super) fn of<'a>(eras: &Eras, window: impl Iterator<Item = &'a Eras>, params: &Params) -> Self {
        let retired = &eras.ended[..eras.ended.len().saturating_sub(1)];
        let directories = |eras: &'a Eras| {
            eras.closed().map(|closed| &closed.era.directory).into_iter().chain([&eras.open.directory])
        };
        Self {
            open_index: eras.open.plan.index,
            open_groups: eras.open.directory.groups,
            expected_groups: eras.open.plan.expected_groups(params, eras.open.group_sizes()),
            open: RunsStatus::of(&eras.open.runs),
            closed: RunsStatus::of(eras.closed().into_iter().flat_map(|closed| &closed.era.runs)),
            bottom: RunsStatus::of(eras.closed().and_then(|closed| closed.bottom.as_ref())),
            retired_eras: eras.retired_count(),
            kept_eras: eras.retired_count() - eras.archive.spec.start,
            kept_bytes: eras.archive.disk_bytes()
                + RunsStatus::of(retired.iter().flat_map(|ended| ended.stored_runs())).bytes,
            directory_memory_bytes: Directory::memory(window.flat_map(directories)),
        }
    }
}
