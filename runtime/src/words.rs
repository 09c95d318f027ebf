//! A large array of atomic words, whose memory is taken from the kernel only where it is written.

#![allow(unsafe_code)]

use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::PAGE;

const HUGE_PAGE: usize = 2 << 20;

/// Words that start as zeros. Making them takes no time, however many they are.
pub struct Words {
    first: NonNull<AtomicU64>,
    count: usize,
    /// The whole mapping, which may begin before `first`.
    mapping: (NonNull<u8>, usize),
}

// SAFETY: the mapping belongs to no thread, and is reached only through atomics.
unsafe impl Send for Words {}
// SAFETY: as above.
unsafe impl Sync for Words {}

impl Words {
    /// Gives `None` if the kernel refuses that much address space.
    pub fn reserve(count: usize) -> Option<Self> {
        let bytes = count.max(1).checked_mul(size_of::<u64>())?;
        let alignment = if bytes > HUGE_PAGE { HUGE_PAGE } else { 1 };
        let len = bytes.checked_add(alignment - 1)?;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let base = unsafe { mm::mmap_anonymous(ptr::null_mut(), len, ProtFlags::READ | ProtFlags::WRITE, flags) };
        let base = NonNull::new(base.ok()?.cast::<u8>())?;
        // SAFETY: the mapping has room for this padding.
        let first = unsafe { base.add(base.addr().get().wrapping_neg() % alignment) };
        // Huge pages spare each access a TLB miss. The first goes without, so that little data takes little memory.
        if bytes > HUGE_PAGE {
            // SAFETY: the range is ours, and this advice leaves its contents alone.
            let _ =
                unsafe { mm::madvise(first.add(HUGE_PAGE).as_ptr().cast(), bytes - HUGE_PAGE, Advice::LinuxHugepage) };
        }
        Some(Self { first: first.cast(), count, mapping: (base, len) })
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
        unsafe { std::slice::from_raw_parts(self.first.as_ptr(), self.count) }
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the words any more.
        let _ = unsafe { mm::munmap(self.mapping.0.as_ptr().cast(), self.mapping.1) };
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
