//! The marks that the newest groups have added to a table.
//!
//! After a rewind they say which pages must lose those groups, so that the table need not be copied. A directory of the
//! abandoned fork keeps its own journal, and with that puts the marks back into each page that it reads.
//!
//! Invariant: a journal has every mark of the groups from its `floor` on, and the floor never falls. So whatever is
//! undone later, each earlier copy of the journal has it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::buckets::Mark;

/// Sorted marks of one group. Most groups make one batch.
pub(super) struct Batch {
    pub(super) group: u16,
    pub(super) marks: Arc<[Mark]>,
    is_undone: AtomicBool,
}

impl Batch {
    pub(super) fn marks_of_page(&self, number: u64) -> &[Mark] {
        let from_page = &self.marks[self.marks.partition_point(|mark| mark.page() < number)..];
        &from_page[..from_page.partition_point(|mark| mark.page() == number)]
    }
}

#[derive(Clone)]
pub(super) struct Journal {
    /// Oldest first.
    pub(super) batches: VecDeque<Arc<Batch>>,
    most_batches: usize,
    /// The table cannot go back to fewer groups than this.
    pub(super) floor: u64,
}

impl Journal {
    /// The journal of a table that starts with `groups` groups.
    pub(super) fn new(groups: u64, most_batches: usize) -> Self {
        Self { batches: VecDeque::new(), most_batches, floor: groups }
    }

    /// Call this before the marks go into the table.
    pub(super) fn push(&mut self, group: u16, marks: Arc<[Mark]>) {
        self.batches.push_back(Arc::new(Batch { group, marks, is_undone: AtomicBool::new(false) }));
        if self.batches.len() > self.most_batches
            && let Some(oldest) = self.batches.pop_front()
        {
            self.floor = u64::from(oldest.group) + 1;
        }
    }

    /// Takes out the batches of all but the first `groups` groups, and marks them as undone. Gives `None` if the journal does
    /// not reach back so far.
    pub(super) fn undo_after(&mut self, groups: u64) -> Option<VecDeque<Arc<Batch>>> {
        (groups >= self.floor).then(|| {
            let undone = self.batches.split_off(self.batches.partition_point(|batch| u64::from(batch.group) < groups));
            undone.iter().for_each(|batch| batch.is_undone.store(true, Relaxed));
            undone
        })
    }

    /// The oldest of its groups that the table has lost, or is about to lose.
    pub(super) fn first_undone_group(&self) -> Option<u16> {
        self.batches.iter().find(|batch| batch.is_undone.load(Relaxed)).map(|batch| batch.group)
    }

    pub(super) fn batches_from(&self, group: u16) -> impl Iterator<Item = &Arc<Batch>> {
        self.batches.iter().filter(move |batch| batch.group >= group)
    }
}
