//! The memory that pages are read into. It is mapped in *slabs* as it is needed, and each slab is cut into *frames* of
//! one page.
//!
//! A frame has one owner, and returns to the free list when that owner drops it. If callers hold every frame, further
//! ones come from the heap and go back to it. So holding pages costs memory, but never blocks a read.
//!
//! The limit can be lowered. The slabs above it then give their memory back to the kernel, as their frames return.
//!
//! Invariant: a slab that a ring may register never does that. The ring would go on reading into the old memory.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::{PAGE, PAYLOAD};

/// A slab is the size of one huge page, or smaller in a small pool.
const MOST_SLAB_FRAMES: usize = 512;
const LEAST_SLAB_FRAMES: usize = 4;
const HEAP_FRAME: Layout = match Layout::from_size_align(PAGE, PAGE) {
    Ok(layout) => layout,
    Err(_) => panic!("a page is a power of two"),
};

pub(super) struct Frames {
    slab_frames: usize,
    /// The limit never falls below this many slabs.
    permanent_slabs: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// In slabs.
    limit: usize,
    slabs: Vec<(Address, usize)>,
    /// Each with the index of its slab.
    free: Vec<(Address, u32)>,
    /// The free frames above the limit that still have their memory, and those that have given it back.
    surplus: Vec<(Address, u32)>,
    released: Vec<(Address, u32)>,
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
    /// The limit will never be below `least` frames.
    pub(super) fn new(least: usize) -> Arc<Frames> {
        let slab_frames = (least / 4 + 1).next_power_of_two().clamp(LEAST_SLAB_FRAMES, MOST_SLAB_FRAMES);
        Arc::new(Frames { slab_frames, permanent_slabs: least / slab_frames, state: Mutex::default() })
    }

    /// How many slabs, from the first on, keep their memory whatever the limit is.
    pub(super) fn permanent_slabs(&self) -> usize {
        self.permanent_slabs
    }

    /// Allows at most this many frames. Returns how many that comes to in whole slabs, and the addresses of the slabs that
    /// must now be emptied, in order.
    pub(super) fn set_limit(&self, frames: usize) -> (usize, Vec<Range<usize>>) {
        let state = &mut *self.state.lock();
        let limit = (frames / self.slab_frames).max(self.permanent_slabs);
        let before = std::mem::replace(&mut state.limit, limit);
        let is_allowed = |&mut (_, slab): &mut (Address, u32)| (slab as usize) < limit;
        if limit >= before {
            state.free.extend(state.released.extract_if(.., is_allowed));
            state.free.extend(state.surplus.extract_if(.., is_allowed));
        } else if limit < state.slabs.len() {
            state.surplus.extend(state.free.extract_if(.., |frame| !is_allowed(frame)));
        }
        let emptied = state.slabs.iter().take(before).skip(limit);
        let mut emptied: Vec<_> = emptied.map(|&(base, len)| base.0.addr().get()..base.0.addr().get() + len).collect();
        emptied.sort_unstable_by_key(|range| range.start);
        (limit * self.slab_frames, emptied)
    }

    /// Gives the memory of the free frames above the limit back to the kernel.
    pub(super) fn release_surplus(&self) {
        let mut surplus = std::mem::take(&mut self.state.lock().surplus);
        surplus.sort_unstable_by_key(|&(address, _)| address.0);
        // With larger pages, the kernel would also clear the neighbours of a frame.
        if rustix::param::page_size() == PAGE {
            for adjacent in surplus.chunk_by(|a, b| a.0.0.addr().get() + PAGE == b.0.0.addr().get()) {
                let start = adjacent[0].0.0.as_ptr().cast();
                // SAFETY: these frames are in no list and have no owner, and no ring has registered their slabs.
                let _ = unsafe { mm::madvise(start, adjacent.len() * PAGE, Advice::LinuxDontNeed) };
            }
        }
        let state = &mut *self.state.lock();
        for frame in surplus {
            if (frame.1 as usize) < state.limit { &mut state.free } else { &mut state.released }.push(frame);
        }
    }

    /// The memory of a slab, valid for as long as `self` is.
    pub(super) fn slab(&self, index: usize) -> libc::iovec {
        let (address, len) = self.state.lock().slabs[index];
        libc::iovec { iov_base: address.0.as_ptr().cast(), iov_len: len }
    }

    pub(super) fn take(self: &Arc<Self>) -> Frame {
        let mut state = self.state.lock();
        if state.free.is_empty() && state.slabs.len() < state.limit {
            state.map_slab(self.slab_frames);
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
            Some((frames, slab)) => {
                let state = &mut *frames.state.lock();
                let list = if (*slab as usize) < state.limit { &mut state.free } else { &mut state.surplus };
                list.push((self.address, *slab));
            }
            // SAFETY: `take` allocated it with this layout.
            None => unsafe { alloc::dealloc(self.address.0.as_ptr(), HEAP_FRAME) },
        }
    }
}
