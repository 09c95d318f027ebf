//! A read or write that goes on while its caller computes. It owns its buffer, and any thread may finish it.
//!
//! Starting it early only saves time. If it has not fully succeeded when the caller finishes it, for lack of a ring or
//! for any other reason, it is repeated from its start as a plain read or write. That call also reports any error.

use std::collections::HashMap;
use std::sync::Arc;

use io_uring::{opcode, squeue};
use parking_lot::Mutex;

use super::{Queue, check_alignment, fd, write_request};
use crate::disk::descriptors::Descriptor;
use crate::ring::{Ring, request_len};
use crate::{AlignedBuf, File, Op, Result};

/// The ring for the transfers that one queue starts.
pub(super) struct TransferRing {
    ring: Ring,
    next_tag: u64,
    /// For each request that has ended but has not been waited for, the bytes that it moved, or `None` if it failed.
    ended: HashMap<u64, Option<usize>>,
}

impl TransferRing {
    pub(super) const DEPTH: usize = 64;

    pub(super) fn new(ring: Ring) -> Arc<Mutex<TransferRing>> {
        Arc::new(Mutex::new(TransferRing { ring, next_tag: 0, ended: HashMap::new() }))
    }

    fn wait_for(&mut self, tag: u64) -> Option<usize> {
        loop {
            if let Some(moved) = self.ended.remove(&tag) {
                return moved;
            }
            let (tag, result) = self.ring.wait();
            self.ended.insert(tag, result.ok());
        }
    }
}

/// A read or write that has been started. Dropping it waits for the kernel, and a write may or may not have happened.
#[must_use = "a transfer may not happen until it is finished"]
pub struct Transfer {
    op: Op,
    file: File,
    offset: u64,
    buffer: AlignedBuf,
    in_flight: Option<(Arc<Mutex<TransferRing>>, u64, Arc<Descriptor>)>,
}

impl Queue {
    /// Starts to fill `buffer` from `offset`.
    pub fn start_read(&mut self, file: &File, offset: u64, buffer: AlignedBuf) -> Transfer {
        Transfer { op: Op::Read, file: file.clone(), offset, buffer, in_flight: None }.started(self)
    }

    /// Starts to write `buffer` at `offset`. Finish it before [`Queue::sync`].
    pub fn start_write(&mut self, file: &File, offset: u64, buffer: AlignedBuf) -> Transfer {
        Transfer { op: Op::Write, file: file.clone(), offset, buffer, in_flight: None }.started(self)
    }
}

impl Transfer {
    fn started(mut self, queue: &mut Queue) -> Self {
        let is_valid = check_alignment(self.offset, &self.buffer).is_ok() && self.file.check_writable().is_ok();
        // A transfer holds its descriptor for a long time, so it starts early only if that fits the budget of
        // descriptors.
        if let Some(Ok(descriptor)) =
            self.file.real().filter(|real| is_valid && real.fits_budget()).map(|real| real.descriptor())
            && let Some(shared) = queue.transfer_ring()
        {
            let request = self.request(&descriptor);
            let mut transfer_ring = shared.lock();
            let tag = transfer_ring.next_tag;
            transfer_ring.next_tag += 1;
            // SAFETY: the buffer's bytes are on the heap. Neither they nor the descriptor are touched or freed before
            // `wait` has the completion, and dropping a transfer waits too.
            unsafe { transfer_ring.ring.push(request, tag) };
            self.in_flight = Some((shared.clone(), tag, descriptor));
            transfer_ring.ring.enter(0);
        }
        self
    }

    fn request(&mut self, descriptor: &Descriptor) -> squeue::Entry {
        if self.op == Op::Write {
            return write_request(descriptor, self.offset, &self.buffer, 0);
        }
        let len = request_len(self.buffer.len());
        opcode::Read::new(fd(descriptor), self.buffer.as_mut_ptr(), len).offset(self.offset).build()
    }

    /// Returns whether all the bytes were moved.
    fn wait(&mut self) -> bool {
        let Some((transfer_ring, tag, _descriptor)) = self.in_flight.take() else { return false };
        let moved = transfer_ring.lock().wait_for(tag);
        if let (Op::Write, Some(real)) = (self.op, self.file.real()) {
            real.note_write();
        }
        moved == Some(self.buffer.len())
    }

    /// Waits for the end, and gives the buffer back. The observer is told the time spent waiting here.
    pub fn finish(mut self, queue: &mut Queue) -> Result<AlignedBuf> {
        let started = self.file.start_timer();
        match (self.wait(), self.op) {
            (true, op) => self.file.observe(op, self.buffer.len(), started),
            (false, Op::Write) => queue.write(&self.file, self.offset, &self.buffer)?,
            (false, _) => queue.read(&self.file, self.offset, &mut self.buffer)?,
        }
        Ok(std::mem::take(&mut self.buffer))
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.wait();
    }
}
