//! A ring that reads for the pool. It owns each load, and so its buffer, for as long as the kernel has it.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use io_uring::opcode;
use io_uring::types::Fd;
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use super::Pool;
use super::frames::Frames;
use super::load::Load;
use crate::disk::descriptors::Descriptor;
use crate::ring::{Ring, request_len};

/// A load that has been read or has failed, and is yet to be finished.
pub(super) type Arrival = (Load, io::Result<()>);

pub(super) struct Reader {
    /// First, because dropping it waits for the kernel to let go of the buffers below.
    ring: Ring,
    /// Indexed by a request's tag.
    flying: Vec<Option<(Load, Arc<Descriptor>)>>,
    free_tags: Vec<usize>,
    waiting: VecDeque<Load>,
    registry: Registry,
}

impl Reader {
    pub(super) const DEPTH: usize = 128;

    pub(super) fn new(pool: &Pool, waited_on: bool) -> Option<Reader> {
        let ring = pool.0.disk.ring(Self::DEPTH, waited_on)?;
        Some(Reader {
            registry: Registry::new(&ring, &pool.0.frames),
            ring,
            flying: (0..Self::DEPTH).map(|_| None).collect(),
            free_tags: (0..Self::DEPTH).collect(),
            waiting: VecDeque::new(),
        })
    }

    pub(super) fn signal_completions(&self, event: BorrowedFd<'_>) -> io::Result<()> {
        self.ring.submitter().register_eventfd(event.as_raw_fd())
    }

    /// The loads that have been added and have not arrived.
    pub(super) fn len(&self) -> usize {
        self.waiting.len() + Self::DEPTH - self.free_tags.len()
    }

    pub(super) fn add(&mut self, load: Load) {
        self.waiting.push_back(load);
    }

    /// Submits all it can and collects what has arrived. With `wait`, returns only once something has.
    pub(super) fn turn(&mut self, wait: bool, arrivals: &mut VecDeque<Arrival>) {
        loop {
            self.push_waiting(arrivals);
            self.ring.enter(usize::from(wait && arrivals.is_empty()));
            let mut completed = false;
            while let Some((tag, result)) = self.ring.take() {
                completed = true;
                let (mut load, _) = self.flying[tag as usize].take().expect("a tag is completed once");
                self.free_tags.push(tag as usize);
                let result = if self.ring.is_broken() { load.read_now() } else { load.progress.advance(result) };
                if result.is_ok() && !load.progress.is_complete() {
                    self.waiting.push_front(load);
                } else {
                    arrivals.push_back((load, result));
                }
            }
            // Whatever still waits after a round without completions has a read in flight to wake us.
            if !completed || self.waiting.is_empty() {
                return;
            }
        }
    }

    fn push_waiting(&mut self, arrivals: &mut VecDeque<Arrival>) {
        while let Some(&tag) = self.free_tags.last()
            && let Some(mut load) = self.waiting.pop_front()
        {
            let descriptor = match load.file().real() {
                Some(file) if self.free_tags.len() < Self::DEPTH && !file.fits_budget() => {
                    return self.waiting.push_front(load);
                }
                Some(file) => file.descriptor(),
                None => Err(io::Error::other("a simulated file cannot be read through a real disk's pool")),
            };
            let descriptor = match descriptor {
                Ok(descriptor) => descriptor,
                Err(error) => {
                    arrivals.push_back((load, Err(error)));
                    continue;
                }
            };
            let fixed = load.slab().and_then(|slab| self.registry.index(&self.ring, slab));
            let (offset, buffer) = load.remainder();
            let (fd, len, buffer) = (Fd(descriptor.0.as_raw_fd()), request_len(buffer.len()), buffer.as_mut_ptr());
            let request = match fixed {
                Some(index) => opcode::ReadFixed::new(fd, buffer, len, index).offset(offset).build(),
                None => opcode::Read::new(fd, buffer, len).offset(offset).build(),
            };
            self.free_tags.pop();
            self.flying[tag] = Some((load, descriptor));
            // SAFETY: `flying` holds the buffer and the descriptor, untouched, until the completion is taken or the
            // ring has been dropped.
            unsafe { self.ring.push(request, tag as u64) };
        }
    }
}

/// The bytes that all rings of this process have registered.
static LOCKED: AtomicU64 = AtomicU64::new(0);

/// The slabs that one ring has registered, each when it is first read into.
struct Registry {
    frames: Arc<Frames>,
    registered: Vec<bool>,
    locked: u64,
    /// The limit on [`LOCKED`]; zero once the kernel has refused.
    allowance: u64,
}

impl Registry {
    /// The kernel's limit on a ring's buffers.
    const MAX_SLABS: usize = 1 << 14;

    fn new(ring: &Ring, frames: &Arc<Frames>) -> Registry {
        let slabs = frames.max_slabs().min(Self::MAX_SLABS);
        let has_table = slabs > 0 && ring.submitter().register_buffers_sparse(slabs as u32).is_ok();
        let exempt = capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
        // Rings count against the same limit, those of the user's other processes too, so most of it is left alone.
        let allowance = getrlimit(Resource::Memlock).current.filter(|_| !exempt).map_or(u64::MAX, |limit| limit / 4);
        let registered = vec![false; if has_table { slabs } else { 0 }];
        Registry { frames: frames.clone(), registered, locked: 0, allowance }
    }

    /// The buffer index of `slab`, if it is or can be registered.
    fn index(&mut self, ring: &Ring, slab: usize) -> Option<u16> {
        if !*self.registered.get(slab)? {
            if LOCKED.load(Relaxed) >= self.allowance {
                return None;
            }
            let memory = self.frames.slab(slab);
            let len = memory.iov_len as u64;
            let fits = LOCKED.fetch_add(len, Relaxed) + len <= self.allowance;
            // SAFETY: `frames` keeps the slab mapped until after the ring has been dropped.
            if !fits || unsafe { ring.submitter().register_buffers_update(slab as u32, &[memory], None) }.is_err() {
                LOCKED.fetch_sub(len, Relaxed);
                self.allowance = 0;
                return None;
            }
            self.locked += len;
            self.registered[slab] = true;
        }
        Some(slab as u16)
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        LOCKED.fetch_sub(self.locked, Relaxed);
    }
}
