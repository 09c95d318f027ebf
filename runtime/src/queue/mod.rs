//! Reads, writes and syncs that bypass the buffer pool. Each call in this file returns only when its requests have
//! ended; `transfer.rs` has those that go on in the background.

#![allow(unsafe_code)]

mod transfer;

use std::cell::OnceCell;
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread::ThreadId;
use std::{fmt, io};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use parking_lot::Mutex;

pub use self::transfer::Transfer;
use self::transfer::TransferRing;
use crate::disk::descriptors::Descriptor;
use crate::disk::progress::Progress;
use crate::ring::{BROKEN, Ring, request_len};
use crate::{Backend, Disk, File, Op, PAGE, Result};

/// One ring, or `pread` and `pwrite` where there is none. Buffers and offsets are aligned, whole pages.
pub struct Queue {
    ring: Option<Ring>,
    disk: Disk,
    /// A second ring for transfers, made when the first one starts.
    transfer_ring: OnceCell<Option<Arc<Mutex<TransferRing>>>>,
    worker_cpus: Vec<usize>,
    /// The thread whose kernel workers were last confined.
    confined: Option<ThreadId>,
}

impl Disk {
    /// A queue with its own ring. The kernel's workers for it run on `worker_cpus`, unless that is empty.
    pub fn queue(&self, worker_cpus: &[usize]) -> Queue {
        Queue::new(self, worker_cpus)
    }
}

impl Queue {
    const DEPTH: usize = 8;

    fn new(disk: &Disk, worker_cpus: &[usize]) -> Queue {
        let ring = disk.ring(Self::DEPTH, true);
        Queue {
            ring,
            disk: disk.clone(),
            transfer_ring: OnceCell::new(),
            worker_cpus: worker_cpus.to_vec(),
            confined: None,
        }
    }

    fn transfer_ring(&mut self) -> Option<&Arc<Mutex<TransferRing>>> {
        // This confines the thread's kernel workers, which all its rings share.
        self.ring()?;
        self.transfer_ring.get_or_init(|| self.disk.ring(TransferRing::DEPTH, false).map(TransferRing::new)).as_ref()
    }

    fn ring(&mut self) -> Option<&mut Ring> {
        if self.ring.as_ref()?.is_broken() {
            self.disk.give_up_rings(BROKEN);
        }
        self.ring.take_if(|_| self.disk.backend() != Backend::Uring);
        let ring = self.ring.as_mut()?;
        if !self.worker_cpus.is_empty() {
            let thread = Some(std::thread::current().id());
            if std::mem::replace(&mut self.confined, thread) != thread
                && let Err(error) = ring.confine_workers(&self.worker_cpus)
            {
                tracing::debug!(%error, "cannot set the CPUs of io_uring's workers");
            }
        }
        Some(ring)
    }

    /// Fills `buffer` from `offset`.
    pub fn read(&mut self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let started = file.start_timer();
        let result = check_alignment(offset, buffer).and_then(|()| {
            Progress::new(Op::Read, buffer.len())
                .finish(|done| self.read_once(file, offset + done as u64, &mut buffer[done..]))
        });
        file.observe(Op::Read, buffer.len(), started);
        result.map_err(|source| file.error(Op::Read, source))
    }

    fn read_once(&mut self, file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let (Some(real), Some(ring)) = (file.real(), self.ring()) else { return file.read_once(offset, buffer) };
        let descriptor = real.descriptor()?;
        let request = opcode::Read::new(fd(&descriptor), buffer.as_mut_ptr(), request_len(buffer.len()));
        // SAFETY: the buffer and the descriptor are held until the next line has the completion.
        unsafe { ring.push(request.offset(offset).build(), 0) };
        let (_, result) = ring.wait();
        self.repeat_if_cancelled(result)
    }

    /// Turns a cancelled request into an interrupted one, which `Progress` tries again. By then the ring is gone.
    fn repeat_if_cancelled(&self, result: io::Result<usize>) -> io::Result<usize> {
        if self.disk.falls_back_after(&result) { Err(io::Error::from_raw_os_error(libc::EINTR)) } else { result }
    }

    /// Writes `buffer` at `offset`. It is durable only after [`Queue::sync`].
    pub fn write(&mut self, file: &File, offset: u64, buffer: &[u8]) -> Result<()> {
        let started = file.start_timer();
        let result = check_alignment(offset, buffer)
            .and_then(|()| file.check_writable())
            .and_then(|()| self.write_rest(file, offset, buffer, Progress::new(Op::Write, buffer.len())));
        file.observe(Op::Write, buffer.len(), started);
        result.map_err(|source| file.error(Op::Write, source))
    }

    fn write_rest(&mut self, file: &File, offset: u64, buffer: &[u8], mut progress: Progress) -> io::Result<()> {
        progress.finish(|done| {
            let offset = offset + done as u64;
            let buffer = &buffer[done..];
            let (Some(real), Some(ring)) = (file.real(), self.ring()) else { return file.write_once(offset, buffer) };
            let descriptor = real.descriptor()?;
            // SAFETY: the buffer and the descriptor are held until the next line has the completion.
            unsafe { ring.push(write_request(&descriptor, offset, buffer, 0), 0) };
            let (_, result) = ring.wait();
            real.note_write();
            self.repeat_if_cancelled(result)
        })
    }

    /// Makes the contents and lengths of `files` durable, with one submission for up to eight.
    #[track_caller]
    pub fn sync(&mut self, files: &[&File]) -> Result<()> {
        self.disk.announce_sync();
        for files in files.chunks(Self::DEPTH) {
            let started = files[0].start_timer();
            let results = self.sync_together(files);
            // Every file must learn its result before the first error is returned.
            let mut outcome = Ok(());
            for (file, result) in files.iter().zip(results) {
                file.observe(Op::Sync, 0, started);
                outcome = outcome.and(file.settle_sync(result));
            }
            outcome?;
        }
        Ok(())
    }

    fn sync_together(&mut self, files: &[&File]) -> Vec<io::Result<()>> {
        let mut ring = self.ring();
        let mut results = Vec::with_capacity(files.len());
        let mut submitted = Vec::new();
        for (index, file) in files.iter().enumerate() {
            results.push(file.check_writable().and_then(|()| {
                let (Some(real), Some(ring)) = (file.real(), &mut ring) else { return file.sync_once() };
                let descriptor = real.descriptor()?;
                let request = opcode::Fsync::new(fd(&descriptor)).flags(FsyncFlags::DATASYNC).build();
                submitted.push((index, real, real.writes(), descriptor));
                // SAFETY: there is no buffer, and `submitted` holds the descriptor until all have completed.
                unsafe { ring.push(request, submitted.len() as u64 - 1) };
                Ok(())
            }));
        }
        if let Some(ring) = ring {
            ring.enter(submitted.len());
            while let Some((tag, result)) = ring.take() {
                let (index, real, writes, _) = &submitted[tag as usize];
                results[*index] = result.map(|_| real.note_sync(*writes));
            }
        }
        // A cancelled sync never reached the file, so this is its first attempt and not the retry of a failed one.
        for (file, result) in files.iter().zip(&mut results) {
            if self.disk.falls_back_after(result) {
                *result = file.sync_once();
            }
        }
        results
    }

    /// Writes `buffer` and makes the whole file durable, running `meanwhile` while the device works.
    ///
    /// `meanwhile` runs exactly once, whatever happens to the write. Every error is one of [`Op::Sync`].
    #[track_caller]
    pub fn write_durable<R>(
        &mut self,
        file: &File,
        offset: u64,
        buffer: &[u8],
        meanwhile: impl FnOnce() -> R,
    ) -> (Result<()>, R) {
        self.disk.announce_sync();
        let started = file.start_timer();
        let mut outcome = None;
        let mut meanwhile = Some(meanwhile);
        // A panic is held back until the kernel has finished with the buffer.
        let mut run = || {
            if let Some(meanwhile) = meanwhile.take() {
                outcome = Some(catch_unwind(AssertUnwindSafe(meanwhile)));
            }
        };
        let result = check_alignment(offset, buffer)
            .and_then(|()| file.check_writable())
            .and_then(|()| self.write_and_sync(file, offset, buffer, &mut run));
        file.observe(Op::Write, buffer.len(), None);
        file.observe(Op::Sync, 0, started);
        let result = file.settle_sync(result);
        run();
        (result, outcome.expect("it has just run").unwrap_or_else(|panic| resume_unwind(panic)))
    }

    /// The work of `write_durable`. `meanwhile` must not unwind, since the kernel is using the buffer while it runs.
    fn write_and_sync(
        &mut self,
        file: &File,
        offset: u64,
        buffer: &[u8],
        meanwhile: &mut dyn FnMut(),
    ) -> io::Result<()> {
        let mut progress = Progress::new(Op::Write, buffer.len());
        if let (Some(real), Some(ring), false) = (file.real(), self.ring(), buffer.is_empty()) {
            let descriptor = real.descriptor()?;
            // With `RWF_DSYNC` the kernel goes from the write to the flush by itself, and uses FUA where the device
            // has it. A linked fsync would need this thread, then a worker, in between.
            // SAFETY: the buffer and the descriptor are held until `wait` has the completion; nothing unwinds.
            unsafe { ring.push(write_request(&descriptor, offset, buffer, libc::RWF_DSYNC), 0) };
            ring.enter(0);
            meanwhile();
            // Sleep rather than spin: the kernel thread that issues the flush may need this very CPU.
            let (_, result) = ring.wait();
            progress.advance(self.repeat_if_cancelled(result))?;
            // `RWF_DSYNC` makes only this write durable. If the file may have earlier unsynced writes, it needs a full
            // sync too.
            if progress.is_complete() && file.is_synced() {
                return Ok(());
            }
        }
        self.write_rest(file, offset, buffer, progress)?;
        self.sync_together(&[file]).into_iter().collect()
    }
}

fn fd(descriptor: &Descriptor) -> Fd {
    Fd(descriptor.0.as_raw_fd())
}

fn write_request(descriptor: &Descriptor, offset: u64, buffer: &[u8], flags: i32) -> squeue::Entry {
    opcode::Write::new(fd(descriptor), buffer.as_ptr(), request_len(buffer.len()))
        .offset(offset)
        .rw_flags(flags)
        .build()
}

/// Refuses I/O that is not in whole, aligned pages. Every back end checks this, so that the simulator refuses what
/// `O_DIRECT` would.
fn check_alignment(offset: u64, buffer: &[u8]) -> io::Result<()> {
    let aligned = (offset as usize | buffer.len() | buffer.as_ptr().addr()).is_multiple_of(PAGE);
    if buffer.is_empty() || (aligned && offset <= i64::MAX as u64) {
        return Ok(());
    }
    Err(io::Error::new(io::ErrorKind::InvalidInput, "the buffer or the offset is not whole, aligned pages"))
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("has_ring", &self.ring.is_some()).finish_non_exhaustive()
    }
}
