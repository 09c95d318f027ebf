//! One io_uring, with retries for the errors that only mean "try again later".
//!
//! Invariants:
//!
//! - Every request that is pushed gets exactly one completion, even if the ring stops working.
//! - Dropping a ring waits until the kernel can no longer touch any of its buffers.
//!
//! Rings move between threads, so they are not set up with `SINGLE_ISSUER`.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use io_uring::{IoUring, Probe, Submitter, opcode, squeue};

/// What the operator is told when `io_uring_enter` has failed for good.
pub(crate) const BROKEN: &str = "an io_uring stopped working; falling back to pread and pwrite, which is slower";

/// The most that one request transfers. The caller goes on as after any short transfer.
const MAX_TRANSFER: usize = 1 << 30;

pub(crate) fn request_len(len: usize) -> u32 {
    len.min(MAX_TRANSFER) as u32
}

pub(crate) struct Ring {
    uring: IoUring,
    /// The tags of the requests that the kernel has not taken yet, oldest first.
    unsubmitted: VecDeque<u64>,
    in_kernel: usize,
    completed: VecDeque<(u64, i32)>,
    /// The error that `io_uring_enter` failed with. It is never called again, so what is left queued never starts.
    broken: Option<i32>,
}

impl Ring {
    /// `waited_on` promises that the caller waits for completions in [`Ring::enter`]. The kernel then need not
    /// interrupt the thread to deliver them.
    pub(crate) fn new(depth: usize, waited_on: bool) -> io::Result<Ring> {
        let cooperative = waited_on.then(|| IoUring::builder().setup_coop_taskrun().build(depth as u32));
        let uring = match cooperative {
            Some(Ok(uring)) => uring,
            // Kernels before 5.19 lack the flag.
            _ => IoUring::new(depth as u32)?,
        };
        Ok(Ring { uring, unsubmitted: VecDeque::new(), in_kernel: 0, completed: VecDeque::new(), broken: None })
    }

    /// Checks that a ring can be set up and entered, and that it has the operations we use.
    pub(crate) fn probe() -> io::Result<()> {
        let mut ring = Ring::new(2, false)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if ![opcode::Read::CODE, opcode::Write::CODE, opcode::Fsync::CODE].iter().all(|&op| probe.is_supported(op)) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        ring.nop()
    }

    fn nop(&mut self) -> io::Result<()> {
        // SAFETY: the request refers to nothing.
        unsafe { self.push(opcode::Nop::new().build(), 0) };
        self.wait().1.map(drop)
    }

    pub(crate) fn submitter(&self) -> Submitter<'_> {
        self.uring.submitter()
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.broken.is_some()
    }

    /// Keeps the kernel's I/O workers for the calling thread on `cpus`. They do not inherit the thread's own affinity.
    /// The ring must be idle.
    pub(crate) fn confine_workers(&mut self, cpus: &[usize]) -> io::Result<()> {
        // A thread has no workers to configure until it has submitted something.
        self.nop()?;
        // SAFETY: a CPU set is a plain array of bits, and all zeros is the empty set.
        let mut set: libc::cpu_set_t = unsafe { std::mem::zeroed() };
        for &cpu in cpus.iter().filter(|&&cpu| cpu < libc::CPU_SETSIZE as usize) {
            // SAFETY: `cpu` is within the set.
            unsafe { libc::CPU_SET(cpu, &mut set) };
        }
        self.submitter().register_iowq_aff(&set)
    }

    /// Queues a request.
    ///
    /// # Safety
    ///
    /// Its buffer and descriptor must stay valid, and the buffer otherwise unused, until its completion has been
    /// taken or the ring dropped.
    pub(crate) unsafe fn push(&mut self, request: squeue::Entry, tag: u64) {
        let request = request.user_data(tag);
        loop {
            if let Some(code) = self.broken {
                return self.completed.push_back((tag, -code));
            }
            // SAFETY: the caller keeps the buffer and the descriptor valid.
            if unsafe { self.uring.submission().push(&request) }.is_ok() {
                return self.unsubmitted.push_back(tag);
            }
            self.enter(0);
        }
    }

    /// Submits all that is queued, and waits until `want` completions can be taken or nothing is outstanding.
    pub(crate) fn enter(&mut self, want: usize) {
        loop {
            for completion in self.uring.completion() {
                self.completed.push_back((completion.user_data(), completion.result()));
                self.in_kernel -= 1;
            }
            let missing = want.saturating_sub(self.completed.len()).min(self.in_kernel + self.unsubmitted.len());
            if missing == 0 && self.unsubmitted.is_empty() {
                return;
            }
            if self.is_broken() {
                std::thread::sleep(Duration::from_micros(100));
                continue;
            }
            let result = self.uring.submit_and_wait(missing);
            let taken = self.unsubmitted.len() - self.uring.submission().len();
            self.unsubmitted.drain(..taken);
            self.in_kernel += taken;
            match result.map_err(|error| error.raw_os_error().unwrap_or(libc::EIO)) {
                Ok(_) | Err(libc::EINTR) => {}
                // The kernel is short of memory, or of room for completions. The next round of the loop takes
                // completions, which makes room.
                Err(libc::EAGAIN | libc::EBUSY | libc::ENOMEM) => std::thread::sleep(Duration::from_micros(50)),
                Err(code) => {
                    let error = io::Error::from_raw_os_error(code);
                    tracing::warn!(%error, "io_uring_enter failed");
                    self.broken = Some(code);
                    self.completed.extend(self.unsubmitted.drain(..).map(|tag| (tag, -code)));
                }
            }
        }
    }

    /// The tag and result of a request that [`Ring::enter`] has seen complete.
    pub(crate) fn take(&mut self) -> Option<(u64, io::Result<usize>)> {
        let (tag, result) = self.completed.pop_front()?;
        Some((tag, usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))))
    }

    /// Submits, and waits for the next completion.
    pub(crate) fn wait(&mut self) -> (u64, io::Result<usize>) {
        self.enter(1);
        self.take().expect("a request was pushed, and each yields a completion")
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.enter(usize::MAX);
    }
}
