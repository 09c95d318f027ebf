//! A large array of atomic words, whose memory is taken from the kernel only where it is written.

#![allow(unsafe_code)]

use std::ops::Deref;
use std::sync::atomic::AtomicU64;

use rustix::mm::{self, Advice};

use super::mapping::Mapping;
use crate::PAGE;

/// Words that start as zeros. Making them takes no time, however many they are.
pub struct Words {
    mapping: Mapping,
    count: usize,
}

// SAFETY: the mapping belongs to no thread, and is reached only through atomics.
unsafe impl Send for Words {}
// SAFETY: as above.
unsafe impl Sync for Words {}

impl Words {
    /// Gives `None` if the kernel refuses that much address space.
    pub fn reserve(count: usize) -> Option<Self> {
        Some(Self { mapping: Mapping::new(count.checked_mul(size_of::<u64>())?)?, count })
    }

    /// Gives back to the kernel the memory of the words from `start` on. Each then holds its old value or zero.
    pub fn release_from(&self, start: usize) {
        let page = rustix::param::page_size().max(PAGE);
        let Some(words) = self.get(start.next_multiple_of(page / size_of::<u64>())..) else { return };
        // SAFETY: the range is ours. To a thread that reads these atomics, the call is like a store of zero to each.
        let _ = unsafe { mm::madvise(words.as_ptr().cast_mut().cast(), size_of_val(words), Advice::LinuxDontNeed) };
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping holds this many aligned words until `self` is dropped, and any bits are a valid word.
        unsafe { std::slice::from_raw_parts(self.mapping.first.as_ptr().cast(), self.count) }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[test]
    fn words_start_as_zeros_and_those_before_a_release_keep_their_values() {
        for count in [0, 1, 100_000, 1 << 20] {
            let words = Words::reserve(count).unwrap();
            assert!(words.len() == count && words.iter().all(|word| word.swap(7, Relaxed) == 0));
            words.release_from(count / 3);
            assert!(words[..count / 3].iter().all(|word| word.load(Relaxed) == 7));
            assert!(words[count / 2 + count.min(1)..].iter().all(|word| word.load(Relaxed) == 0));
        }
        assert!(Words::reserve(usize::MAX / 16).is_none());
    }
}
