//! Runs many requests on one thread, so that their reads overlap with each other and with the requests' own work.
//!
//! Keeping the device busy comes first. So pages that have arrived are verified and used only while the ring is full,
//! while many requests are waiting, or once every request has started.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::key::{Key, KeyMap};
use super::load::{Load, MissOutcome, PendingRead};
use super::reader::{Arrival, Reader};
use super::{Pages, Pool};
use crate::Error;

/// Reads are submitted a few at a time while the device could fall idle. With many in flight, more share a system call.
const FEWEST_SUBMITTED: usize = 8;
const MOST_SUBMITTED: usize = 32;
/// This bounds the pages that a batch holds, however many requests it has.
const MOST_PARKED: usize = 2 * Reader::DEPTH;

/// A request that waits for a page.
struct Parked {
    request: usize,
    key: Key,
    pending: Arc<PendingRead>,
    held: KeyMap<Bytes>,
}

impl Pool {
    /// Calls `attempt` with each number below `count` until it returns true. It returns false after an [`Error::Miss`],
    /// and is called again once that page is there. A request holds the pages that it has waited for until it is done.
    pub fn batch<E: From<Error>>(
        &self,
        count: usize,
        mut attempt: impl FnMut(&mut Pages<'_>, usize) -> Result<bool, E>,
    ) -> Result<(), E> {
        let mut pages = Pages::deferred(self);
        let mut reads = Reads::new(self);
        let mut unstarted = 0..count;
        let mut parked = VecDeque::<Parked>::new();
        loop {
            let request = match (reads.has_room() && parked.len() < MOST_PARKED).then(|| unstarted.next()).flatten() {
                Some(request) => request,
                None => {
                    let Some(next) = parked.pop_front() else { return Ok(()) };
                    if unstarted.is_empty() || !reads.has_room() {
                        reads.submit();
                    }
                    // Wait for another thread's read only once all of ours have completed. So two batches cannot wait
                    // for each other.
                    if !next.pending.is_complete() && reads.advance() {
                        parked.push_front(next);
                        continue;
                    }
                    pages.swap_held(next.held);
                    pages.hold(next.key, next.pending.wait()?);
                    next.request
                }
            };
            while !attempt(&mut pages, request)? {
                let missed = pages.take_miss().expect("a request fails only by a miss");
                let key = missed.key;
                match self.start_or_join(missed, false) {
                    MissOutcome::Cached(bytes) => pages.hold(key, bytes),
                    MissOutcome::Pending(pending, load) => {
                        load.into_iter().for_each(|load| reads.add(load));
                        parked.push_back(Parked { request, key, pending, held: pages.swap_held(KeyMap::default()) });
                        break;
                    }
                }
            }
            pages.release();
        }
    }
}

/// The loads that one thread has started. Dropping this completes them all, since other threads may be waiting for
/// them.
pub(super) struct Reads<'a> {
    pool: &'a Pool,
    /// Borrowed for the first load. Without io_uring there is none, and each load is read at once.
    reader: Option<Reader>,
    unsubmitted: usize,
    arrivals: VecDeque<Arrival>,
}

impl<'a> Reads<'a> {
    pub(super) fn new(pool: &'a Pool) -> Self {
        Self { pool, reader: None, unsubmitted: 0, arrivals: VecDeque::new() }
    }

    fn in_ring(&self) -> usize {
        self.reader.as_ref().map_or(0, Reader::len)
    }

    fn has_room(&self) -> bool {
        self.in_ring() < Reader::DEPTH
    }

    pub(super) fn add(&mut self, load: Load) {
        if self.reader.is_none() {
            self.reader = self.pool.borrow_reader();
        }
        let Some(reader) = &mut self.reader else { return load.run() };
        reader.add(load);
        self.unsubmitted += 1;
        if self.unsubmitted >= (self.in_ring() / 2).clamp(FEWEST_SUBMITTED, MOST_SUBMITTED) {
            self.turn(false);
        }
    }

    fn submit(&mut self) {
        if self.unsubmitted > 0 {
            self.turn(false);
        }
    }

    fn turn(&mut self, wait: bool) {
        self.unsubmitted = 0;
        self.reader.iter_mut().for_each(|reader| reader.turn(wait, &mut self.arrivals));
    }

    /// Completes one load, or waits for some to arrive. Returns false if none is left.
    fn advance(&mut self) -> bool {
        match self.arrivals.pop_front() {
            Some((load, read)) => load.finish(read),
            None if self.in_ring() > 0 => self.turn(true),
            None => return false,
        }
        true
    }
}

impl Drop for Reads<'_> {
    fn drop(&mut self) {
        while self.advance() {}
        self.reader.take().into_iter().for_each(|reader| self.pool.return_reader(reader));
    }
}
