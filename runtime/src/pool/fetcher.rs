//! Reads pages for an event loop. A miss suspends only its own request, and never blocks the thread.
//!
//! Once a read has started, the fetcher owns it, so the request may be dropped at any time. The number of reads
//! outstanding is bounded, and further requests wait for a free slot.

use std::collections::VecDeque;
use std::fmt;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crossbeam_channel::Sender;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use super::Pool;
use super::load::{Load, enlist};
use super::reader::Reader;
use crate::disk::descriptors::with_room;
use crate::{Backend, cores};

/// How many threads make the reads where there is no ring.
const HELPERS: usize = 4;

/// Makes the reads of [`Pages::fetch_async`](crate::Pages::fetch_async). One for each serving core.
pub struct Fetcher {
    pool: Pool,
    driver: Driver,
    slots: Arc<ReadSlots>,
}

enum Driver {
    Ring {
        reader: Box<Mutex<Reader>>,
        event: OwnedFd,
    },
    /// The helpers finish what is queued and exit when this is dropped.
    Helpers(Sender<Load>),
    /// For the simulated disk, which has no threads.
    Inline,
}

/// The number of reads outstanding, and the requests that wait for it to fall.
#[derive(Default)]
struct ReadSlots(Mutex<(usize, Vec<Waker>)>);

impl ReadSlots {
    fn reserve(&self) -> bool {
        let mut state = self.0.lock();
        let has_room = state.0 < Reader::DEPTH;
        state.0 += usize::from(has_room);
        has_room
    }

    fn release(&self, reads: usize) {
        let mut state = self.0.lock();
        state.0 -= reads;
        let wakers = if reads > 0 { std::mem::take(&mut state.1) } else { Vec::new() };
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Fetcher {
    /// A fetcher with its own ring or, without io_uring, its own few threads.
    pub fn new(pool: &Pool) -> Fetcher {
        Self::with_driver(pool, |slots| ring(pool).or_else(|| helpers(slots)))
    }

    /// A fetcher with its own few threads. Any thread can use it, and nobody has to call [`Fetcher::complete`].
    pub fn with_threads(pool: &Pool) -> Fetcher {
        Self::with_driver(pool, helpers)
    }

    fn with_driver(pool: &Pool, start: impl FnOnce(&Arc<ReadSlots>) -> Option<Driver>) -> Fetcher {
        let slots = Arc::default();
        let driver = match pool.0.disk.backend() {
            Backend::Simulated => None,
            _ => start(&slots),
        };
        Fetcher { pool: pool.clone(), driver: driver.unwrap_or(Driver::Inline), slots }
    }

    /// A descriptor that becomes readable when [`Fetcher::complete`] has work. `None` if that is never needed.
    pub fn event_fd(&self) -> Option<BorrowedFd<'_>> {
        match &self.driver {
            Driver::Ring { event, .. } => Some(event.as_fd()),
            _ => None,
        }
    }

    /// Empties the event descriptor, takes in the reads that have finished and wakes their requests. Never blocks.
    pub fn complete(&self) {
        if let Driver::Ring { event, .. } = &self.driver {
            // Emptied first, so that a completion from here on signals again.
            let _ = rustix::io::read(event, &mut [0; 8]);
            self.turn(false);
        }
    }

    fn turn(&self, wait: bool) {
        let Driver::Ring { reader, .. } = &self.driver else { return };
        let mut arrivals = VecDeque::new();
        reader.lock().turn(wait, &mut arrivals);
        let reads = arrivals.len();
        arrivals.into_iter().for_each(|(load, read)| load.finish(read));
        self.slots.release(reads);
    }

    /// The pool that it reads into.
    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(super) fn poll_room(&self, context: &Context<'_>) -> Poll<()> {
        let mut state = self.slots.0.lock();
        if state.0 < Reader::DEPTH {
            return Poll::Ready(());
        }
        enlist(&mut state.1, context.waker());
        Poll::Pending
    }

    /// Starts as many of `loads` as there is room for, and leaves the rest in the iterator.
    pub(super) fn start(&self, mut loads: impl Iterator<Item = Load>) {
        while self.slots.reserve() {
            let Some(load) = loads.next() else {
                self.slots.release(1);
                break;
            };
            let left_over = match &self.driver {
                Driver::Ring { reader, .. } => {
                    reader.lock().add(load);
                    None
                }
                Driver::Helpers(queue) => queue.send(load).err().map(|refused| refused.0),
                Driver::Inline => Some(load),
            };
            if let Some(load) = left_over {
                load.run();
                self.slots.release(1);
            }
        }
        self.turn(false);
    }
}

fn ring(pool: &Pool) -> Option<Driver> {
    let reader = Reader::new(pool, false)?;
    let event = with_room(|| Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)).ok()?;
    reader.signal_completions(event.as_fd()).ok()?;
    Some(Driver::Ring { reader: Box::new(Mutex::new(reader)), event })
}

fn helpers(slots: &Arc<ReadSlots>) -> Option<Driver> {
    let (sender, receiver) = crossbeam_channel::bounded::<Load>(Reader::DEPTH);
    let spawn = |_| {
        let receiver = receiver.clone();
        let slots = slots.clone();
        let work = move || {
            for load in receiver {
                load.run();
                slots.release(1);
            }
        };
        cores::spawn("colestore-read", None, work).ok()
    };
    ((0..HELPERS).filter_map(spawn).count() > 0).then_some(Driver::Helpers(sender))
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        // Requests on other cores may be waiting for these reads.
        while matches!(&self.driver, Driver::Ring { reader, .. } if reader.lock().len() > 0) {
            self.turn(true);
        }
    }
}

impl fmt::Debug for Fetcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fetcher").field("has_ring", &self.event_fd().is_some()).finish_non_exhaustive()
    }
}
