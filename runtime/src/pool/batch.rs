//! Many requests on one thread, whose reads overlap with each other and with the requests' own work.
//!
//! Keeping the device busy comes first: arrived pages are verified and used only while the ring is full, or once every
//! request has started.

use std::collections::VecDeque;
use std::sync::Arc;

use super::key::Key;
use super::load::{Claim, Flight, Load};
use super::reader::{Arrival, Reader};
use super::{Pages, Pool};
use crate::Error;

/// Reads go to the kernel this many at a time: soon enough for the device, and seldom enough for the CPU.
const STRIDE: usize = 8;

impl Pool {
    /// Calls `attempt` with each number below `count` until it returns true. It returns false after an [`Error::Miss`],
    /// and is called again once that page is there. All pages that were read are held until the end.
    pub fn batch<E: From<Error>>(
        &self,
        count: usize,
        mut attempt: impl FnMut(&mut Pages<'_>, usize) -> Result<bool, E>,
    ) -> Result<(), E> {
        let (mut pages, mut reads) = (Pages::deferred(self), Reads::new(self));
        let (mut fresh, mut parked) = (0..count, VecDeque::<(usize, Key, Arc<Flight>)>::new());
        loop {
            let request = match reads.has_room().then(|| fresh.next()).flatten() {
                Some(request) => request,
                None => {
                    let Some((request, key, flight)) = parked.pop_front() else { return Ok(()) };
                    reads.submit();
                    // Another thread's flight is awaited only once ours have landed, so two batches cannot wait for
                    // each other.
                    if !flight.has_landed() && reads.advance() {
                        parked.push_front((request, key, flight));
                        continue;
                    }
                    pages.hold(key, flight.wait()?);
                    request
                }
            };
            while !attempt(&mut pages, request)? {
                let want = pages.take_miss().expect("a request fails only by a miss");
                let key = want.key;
                match self.claim(want, false) {
                    Claim::Cached(bytes) => pages.hold(key, bytes),
                    Claim::Flying(flight, load) => {
                        load.into_iter().for_each(|load| reads.add(load));
                        parked.push_back((request, key, flight));
                        break;
                    }
                }
            }
        }
    }
}

/// The loads that one thread leads. Dropping this lands them all, since other threads may be following.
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
        if self.unsubmitted >= STRIDE {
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

    /// Lands one load, or waits for some to arrive. Returns false if none is left.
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
