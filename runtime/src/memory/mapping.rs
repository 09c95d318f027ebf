//! Anonymous memory, which starts as zeros and is taken from the kernel only where it is written.

#![allow(unsafe_code)]

use std::ptr::{self, NonNull};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

const HUGE_PAGE: usize = 2 << 20;

pub(super) struct Mapping {
    /// The first of the bytes that were asked for. It lies on a page boundary.
    pub(super) first: NonNull<u8>,
    /// The whole mapping, which may begin before `first`.
    base: NonNull<u8>,
    len: usize,
}

impl Mapping {
    /// Gives `None` if the kernel refuses that much address space.
    pub(super) fn new(bytes: usize) -> Option<Self> {
        let alignment = if bytes > HUGE_PAGE { HUGE_PAGE } else { 1 };
        let len = bytes.max(1).checked_add(alignment - 1)?;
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
        Some(Self { first, base, len })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: whatever borrowed the memory borrowed its owner, which is being dropped.
        let _ = unsafe { mm::munmap(self.base.as_ptr().cast(), self.len) };
    }
}
