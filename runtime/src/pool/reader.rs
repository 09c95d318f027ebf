//! A ring that reads pages for the pool.
//!
//! Invariant: it owns each load, and so that load's buffer, for as long as the kernel may write to the buffer.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use io_uring::opcode;
use io_uring::types::Fd;

use super::Pool;
use super::load::Load;
use super::registry::Registry;
use crate::Disk;
use crate::disk::descriptors::Descriptor;
use crate::ring::{BROKEN, Ring, request_len};

/// A load that has been read or has failed, and is yet to be finished.
pub(super) type Arrival = (Load, io::Result<()>);

pub(super) struct Reader {
    /// First, because dropping it waits for the kernel to let go of the buffers below.
    ring: Ring,
    /// Indexed by a request's tag.
    in_flight: Vec<Option<(Load, Arc<Descriptor>)>>,
    free_tags: Vec<usize>,
    waiting: VecDeque<Load>,
    registry: Registry,
    disk: Disk,
    /// Whether the ring has cancelled a read. Reads then go through `pread`, since each would wait to be cancelled too.
    lacks_workers: bool,
}

impl Reader {
    pub(super) const DEPTH: usize = 128;

    pub(super) fn new(pool: &Pool, waited_on: bool) -> Option<Reader> {
        let ring = pool.0.disk.ring(Self::DEPTH, waited_on)?;
        Some(Reader {
            registry: Registry::new(&ring, &pool.0.frames, &pool.0.disk),
            ring,
            in_flight: (0..Self::DEPTH).map(|_| None).collect(),
            free_tags: (0..Self::DEPTH).collect(),
            waiting: VecDeque::new(),
            disk: pool.0.disk.clone(),
            lacks_workers: false,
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
                let (mut load, _) = self.in_flight[tag as usize].take().expect("a tag is completed once");
                self.free_tags.push(tag as usize);
                let result = if self.ring.is_broken() {
                    self.disk.give_up_rings(BROKEN);
                    load.read_now()
                } else if self.disk.falls_back_after(&result) {
                    self.lacks_workers = true;
                    load.read_now()
                } else {
                    load.progress.advance(result)
                };
                if result.is_ok() && !load.progress.is_complete() {
                    self.waiting.push_front(load);
                } else {
                    arrivals.push_back((load, result));
                }
            }
            // If loads are still waiting after a round without completions, some read is in flight, and its completion
            // brings the caller back.
            if !completed || self.waiting.is_empty() {
                return;
            }
        }
    }

    fn push_waiting(&mut self, arrivals: &mut VecDeque<Arrival>) {
        while let Some(&tag) = self.free_tags.last()
            && let Some(mut load) = self.waiting.pop_front()
        {
            if self.lacks_workers {
                let result = load.read_now();
                arrivals.push_back((load, result));
                continue;
            }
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
            let fd = Fd(descriptor.0.as_raw_fd());
            let len = request_len(buffer.len());
            let buffer = buffer.as_mut_ptr();
            let request = match fixed {
                Some(index) => opcode::ReadFixed::new(fd, buffer, len, index).offset(offset).build(),
                None => opcode::Read::new(fd, buffer, len).offset(offset).build(),
            };
            self.free_tags.pop();
            self.in_flight[tag] = Some((load, descriptor));
            // SAFETY: `in_flight` holds the buffer and the descriptor, untouched, until the completion is taken or the
            // ring has been dropped.
            unsafe { self.ring.push(request, tag as u64) };
        }
    }
}
