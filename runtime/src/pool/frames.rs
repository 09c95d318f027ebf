//! The memory that pages are read into. It is mapped in *slabs* as it is needed, and each slab is cut into *frames* of
//! one page.
//!
//! A frame has one owner, and returns to the free list when that owner drops it. If callers hold every frame, further
//! ones come from the heap and go back to it. So holding pages costs memory, but never blocks a read.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::{PAGE, PAYLOAD};

/// A slab is the size of one huge page.
const SLAB_FRAMES: usize = 512;
const HEAP_FRAME: Layout = match Layout::from_size_align(PAGE, PAGE) {
    Ok(layout) => layout,
    Err(_) => panic!("a page is a power of two"),
};

pub(super) struct Frames {
    limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    slabs: Vec<(Address, usize)>,
    /// Each with the index of its slab.
    free: Vec<(Address, u32)>,
}

#[derive(Clone, Copy)]
struct Address(NonNull<u8>);

// SAFETY: an address is plain memory that belongs to no thread. `Frame` decides who may touch it.
unsafe impl Send for Address {}
// SAFETY: as above.
unsafe impl Sync for Address {}

/// One page of initialised, aligned memory.
pub(super) struct Frame {
    address: Address,
    /// Where it returns to, and its slab there. `None` for a frame from the heap.
    origin: Option<(Arc<Frames>, u32)>,
}

impl Frames {
    pub(super) fn new(limit: usize) -> Arc<Frames> {
        Arc::new(Frames { limit, state: Mutex::default() })
    }

    pub(super) fn max_slabs(&self) -> usize {
        self.limit.div_ceil(SLAB_FRAMES)
    }

    /// The memory of a slab, valid for as long as `self` is.
    pub(super) fn slab(&self, index: usize) -> libc::iovec {
        let (address, len) = self.state.lock().slabs[index];
        libc::iovec { iov_base: address.0.as_ptr().cast(), iov_len: len }
    }

    pub(super) fn take(self: &Arc<Self>) -> Frame {
        let mut state = self.state.lock();
        if state.free.is_empty() && state.slabs.len() < self.max_slabs() {
            let frames = (self.limit - state.slabs.len() * SLAB_FRAMES).min(SLAB_FRAMES);
            state.map_slab(frames);
        }
        if let Some((address, slab)) = state.free.pop() {
            return Frame { address, origin: Some((self.clone(), slab)) };
        }
        drop(state);
        // SAFETY: the layout is not empty.
        let address = NonNull::new(unsafe { alloc::alloc_zeroed(HEAP_FRAME) });
        Frame { address: Address(address.unwrap_or_else(|| alloc::handle_alloc_error(HEAP_FRAME))), origin: None }
    }
}

impl State {
    fn map_slab(&mut self, frames: usize) {
        let len = frames * PAGE;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let mapped = unsafe { mm::mmap_anonymous(ptr::null_mut(), len, access, MapFlags::PRIVATE) };
        let Some(base) = mapped.ok().and_then(|base| NonNull::new(base.cast::<u8>())) else { return };
        // Huge pages spare cached reads a TLB miss. The first slab goes without, so that a small store stays small.
        if !self.slabs.is_empty() {
            // SAFETY: the range is ours, and this advice leaves its contents alone.
            let _ = unsafe { mm::madvise(base.as_ptr().cast(), len, Advice::LinuxHugepage) };
        }
        let slab = self.slabs.len() as u32;
        self.slabs.push((Address(base), len));
        // SAFETY: every frame lies within the mapping.
        self.free.extend((0..frames).rev().map(|frame| (Address(unsafe { base.add(frame * PAGE) }), slab)));
    }
}

impl Drop for State {
    fn drop(&mut self) {
        for &(address, len) in &self.slabs {
            // SAFETY: each frame keeps its `Frames` alive, so none is left.
            let _ = unsafe { mm::munmap(address.0.as_ptr().cast(), len) };
        }
    }
}

impl Frame {
    pub(super) fn slab(&self) -> Option<usize> {
        self.origin.as_ref().map(|&(_, slab)| slab as usize)
    }

    pub(super) fn page(&mut self) -> &mut [u8] {
        // SAFETY: the frame alone owns this page, which was zeroed when it was allocated.
        unsafe { std::slice::from_raw_parts_mut(self.address.0.as_ptr(), PAGE) }
    }
}

/// The payload, which is what readers see.
impl AsRef<[u8]> for Frame {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: as in `page`, and nobody can write while `self` is borrowed.
        unsafe { std::slice::from_raw_parts(self.address.0.as_ptr(), PAYLOAD) }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        match &self.origin {
            Some((frames, slab)) => frames.state.lock().free.push((self.address, *slab)),
            // SAFETY: `take` allocated it with this layout.
            None => unsafe { alloc::dealloc(self.address.0.as_ptr(), HEAP_FRAME) },
        }
    }
}
