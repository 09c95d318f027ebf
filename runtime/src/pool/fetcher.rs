//! Reads for an event loop: a miss parks its request and never its core.
//!
//! The fetcher, not the request, owns a read once it has started, so a request may be dropped at any time. A bounded
//! number of reads is outstanding; further requests wait for room.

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

/// The threads that stand in for a ring.
const HELPERS: usize = 4;

/// Makes the reads of [`Pages::fetch_async`](crate::Pages::fetch_async). One for each serving core.
pub struct Fetcher {
    pool: Pool,
    engine: Engine,
    room: Arc<Room>,
}

enum Engine {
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
struct Room(Mutex<(usize, Vec<Waker>)>);

impl Room {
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
        Self::with_engine(pool, |room| ring(pool).or_else(|| helpers(room)))
    }

    /// A fetcher with its own few threads. Any thread can use it, and nobody has to call [`Fetcher::complete`].
    pub fn with_threads(pool: &Pool) -> Fetcher {
        Self::with_engine(pool, helpers)
    }

    fn with_engine(pool: &Pool, start: impl FnOnce(&Arc<Room>) -> Option<Engine>) -> Fetcher {
        let room = Arc::default();
        let engine = match pool.0.disk.backend() {
            Backend::Simulated => None,
            _ => start(&room),
        };
        Fetcher { pool: pool.clone(), engine: engine.unwrap_or(Engine::Inline), room }
    }

    /// A descriptor that becomes readable when [`Fetcher::complete`] has work. `None` if that is never needed.
    pub fn event_fd(&self) -> Option<BorrowedFd<'_>> {
        match &self.engine {
            Engine::Ring { event, .. } => Some(event.as_fd()),
            _ => None,
        }
    }

    /// Empties the event descriptor, takes in the reads that have finished and wakes their requests. Never blocks.
    pub fn complete(&self) {
        if let Engine::Ring { event, .. } = &self.engine {
            // Emptied first, so that a completion from here on signals again.
            let _ = rustix::io::read(event, &mut [0; 8]);
            self.turn(false);
        }
    }

    fn turn(&self, wait: bool) {
        let Engine::Ring { reader, .. } = &self.engine else { return };
        let mut arrivals = VecDeque::new();
        reader.lock().turn(wait, &mut arrivals);
        let reads = arrivals.len();
        arrivals.into_iter().for_each(|(load, read)| load.finish(read));
        self.room.release(reads);
    }

    /// The pool that it reads into.
    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(super) fn poll_room(&self, context: &Context<'_>) -> Poll<()> {
        let mut state = self.room.0.lock();
        if state.0 < Reader::DEPTH {
            return Poll::Ready(());
        }
        enlist(&mut state.1, context.waker());
        Poll::Pending
    }

    /// Starts as many of `loads` as there is room for, and leaves the rest in the iterator.
    pub(super) fn start(&self, mut loads: impl Iterator<Item = Load>) {
        while self.room.reserve() {
            let Some(load) = loads.next() else {
                self.room.release(1);
                break;
            };
            let left_over = match &self.engine {
                Engine::Ring { reader, .. } => {
                    reader.lock().add(load);
                    None
                }
                Engine::Helpers(queue) => queue.send(load).err().map(|refused| refused.0),
                Engine::Inline => Some(load),
            };
            if let Some(load) = left_over {
                load.run();
                self.room.release(1);
            }
        }
        self.turn(false);
    }
}

fn ring(pool: &Pool) -> Option<Engine> {
    let reader = Reader::new(pool, false)?;
    let event = with_room(|| Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)).ok()?;
    reader.signal_completions(event.as_fd()).ok()?;
    Some(Engine::Ring { reader: Box::new(Mutex::new(reader)), event })
}

fn helpers(room: &Arc<Room>) -> Option<Engine> {
    let (sender, receiver) = crossbeam_channel::bounded::<Load>(Reader::DEPTH);
    let spawn = |_| {
        let (receiver, room) = (receiver.clone(), room.clone());
        let work = move || {
            for load in receiver {
                load.run();
                room.release(1);
            }
        };
        cores::spawn("colestore-read", None, work).ok()
    };
    ((0..HELPERS).filter_map(spawn).count() > 0).then_some(Engine::Helpers(sender))
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        // Requests on other cores may be following these reads.
        while matches!(&self.engine, Engine::Ring { reader, .. } if reader.lock().len() > 0) {
            self.turn(true);
        }
    }
}

impl fmt::Debug for Fetcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fetcher").field("has_ring", &self.event_fd().is_some()).finish_non_exhaustive()
    }
}
