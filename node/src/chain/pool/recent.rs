//! The newest of a series of events, for clients that ask later.

use std::collections::VecDeque;

const KEPT: usize = 16_384;

#[derive(Default)]
pub struct Recent<T> {
    kept: VecDeque<T>,
    total: u64,
}

impl<T> Recent<T> {
    pub fn push(&mut self, event: T) {
        if self.kept.len() == KEPT {
            self.kept.pop_front();
        }
        self.kept.push_back(event);
        self.total += 1;
    }

    /// How many events there have ever been.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The events after the first `seen`, as far as they are kept.
    pub fn after(&self, seen: u64) -> impl DoubleEndedIterator<Item = &T> {
        self.kept.range(self.kept.len().saturating_sub((self.total - seen) as usize)..)
    }
}
