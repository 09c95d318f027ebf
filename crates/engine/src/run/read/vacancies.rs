//! The ranges of keys in which scans have found only deleted keys. They are kept in memory, for later scans to skip.
//!
//! A queue in the state leaves such a range before its head. Without this, each look at the head would pass every key that
//! the queue has ever had.
//!
//! Invariant: at the end of a run's last block, no key in any of that run's *vacancies* has a value. That is a fact about
//! the block's digest, so no rewind, merge or prune makes it untrue.

use std::ops::RangeInclusive;

use bytes::Bytes;
use parking_lot::Mutex;

/// When a run has more, the one that was noted longest ago is forgotten.
const MAX_VACANCIES: usize = 32;

/// No two of them overlap.
#[derive(Default)]
pub(crate) struct Vacancies(Mutex<Vec<RangeInclusive<Bytes>>>);

impl Vacancies {
    /// Notes that no key from `a` to `b` has a value. The two may come in either order.
    pub(crate) fn note(&self, a: &Bytes, b: &Bytes) {
        let mut low = a.min(b).clone();
        let mut high = a.max(b).clone();
        let mut ranges = self.0.lock();
        ranges.retain(|range| {
            let overlaps = *range.start() <= high && low <= *range.end();
            if overlaps {
                low = range.start().min(&low).clone();
                high = range.end().max(&high).clone();
            }
            !overlaps
        });
        if ranges.len() == MAX_VACANCIES {
            ranges.remove(0);
        }
        ranges.push(low..=high);
    }

    /// The vacancy that `key` lies in.
    pub(crate) fn around(&self, key: &Bytes) -> Option<RangeInclusive<Bytes>> {
        self.0.lock().iter().find(|range| range.contains(key)).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u8) -> Bytes {
        vec![number].into()
    }

    #[test]
    fn overlapping_ranges_join_and_the_oldest_is_forgotten() {
        let vacancies = Vacancies::default();
        for (a, b) in [(1, 3), (8, 6), (9, 10), (3, 7)] {
            vacancies.note(&key(a), &key(b));
        }
        assert_eq!(vacancies.around(&key(2)), Some(key(1)..=key(8)));
        assert_eq!(vacancies.around(&key(9)), Some(key(9)..=key(10)));
        assert_eq!(vacancies.around(&key(0)), None);

        (1..MAX_VACANCIES as u8).for_each(|number| vacancies.note(&key(20 + number), &key(20 + number)));
        assert_eq!(vacancies.around(&key(9)), None);
        assert!(vacancies.around(&key(2)).is_some());
    }
}
