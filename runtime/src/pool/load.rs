//! One read on its way into the cache, and the requests that wait for it.
//!
//! The first request that misses a key gets a `Load`, and makes the read. That request and all later ones for the key
//! wait on one `PendingRead`.
//!
//! Invariants:
//!
//! - Every pending read completes, with bytes or with an error, even if its `Load` is dropped.
//! - A blocking request never waits for a read that a `Fetcher` started, since that fetcher may need the blocked thread
//!   to complete it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::frames::Frame;
use super::key::Key;
use super::{PagedFile, Pool};
use crate::disk::progress::Progress;
use crate::{AlignedBuf, Error, File, Op, PAGE, PAYLOAD, Result, page_is_intact};

/// A page or span that was not in the cache, and the pages to read for it.
pub(super) struct MissedRead {
    pub(super) file: PagedFile,
    pub(super) key: Key,
    pub(super) first: u64,
    pub(super) count: usize,
}

/// What requests wait on: the result once there is one, and the tasks to wake then.
pub(super) struct PendingRead {
    started_by_fetcher: bool,
    state: Mutex<(Option<Result<Bytes>>, Vec<Waker>)>,
    completed: Condvar,
}

fn share(result: &Result<Bytes>) -> Result<Bytes> {
    result.as_ref().cloned().map_err(Error::duplicate)
}

impl PendingRead {
    pub(super) fn is_complete(&self) -> bool {
        self.state.lock().0.is_some()
    }

    pub(super) fn wait(&self) -> Result<Bytes> {
        let mut state = self.state.lock();
        loop {
            match &state.0 {
                Some(result) => return share(result),
                None => self.completed.wait(&mut state),
            }
        }
    }

    pub(super) fn poll(&self, context: &Context<'_>) -> Poll<Result<Bytes>> {
        let mut state = self.state.lock();
        if let Some(result) = &state.0 {
            return Poll::Ready(share(result));
        }
        enlist(&mut state.1, context.waker());
        Poll::Pending
    }
}

pub(super) fn enlist(wakers: &mut Vec<Waker>, waker: &Waker) {
    if !wakers.iter().any(|known| known.will_wake(waker)) {
        wakers.push(waker.clone());
    }
}

pub(super) enum MissOutcome {
    /// Another request has cached it since the miss.
    Cached(Bytes),
    /// What to wait for. If the read is new, also the load, which the caller must run.
    Pending(Arc<PendingRead>, Option<Load>),
}

impl Pool {
    /// Joins the read that is under way for this key, or else starts one.
    pub(super) fn start_or_join(&self, missed: MissedRead, by_fetcher: bool) -> MissOutcome {
        let mut shard = self.shard(&missed.key).lock();
        if let Some(bytes) = shard.cache.get(&missed.key, false) {
            return MissOutcome::Cached(bytes);
        }
        if let Some(pending) =
            shard.pending.get(&missed.key).filter(|pending| by_fetcher || !pending.started_by_fetcher)
        {
            return MissOutcome::Pending(pending.clone(), None);
        }
        let pending = Arc::new(PendingRead {
            started_by_fetcher: by_fetcher,
            state: Mutex::default(),
            completed: Condvar::new(),
        });
        shard.pending.insert(missed.key, pending.clone());
        drop(shard);
        let len = missed.count * PAGE;
        let load = Load {
            buffer: if len == PAGE {
                Buffer::Frame(self.0.frames.take())
            } else {
                Buffer::Pages(AlignedBuf::zeroed(len))
            },
            progress: Progress::new(Op::Read, len),
            started: missed.file.file().start_timer(),
            pool: self.clone(),
            pending: Some(pending.clone()),
            missed,
        };
        MissOutcome::Pending(pending, Some(load))
    }
}

/// A read that owns its buffer. Moving it does not move the buffer.
pub(super) struct Load {
    pool: Pool,
    missed: MissedRead,
    buffer: Buffer,
    pub(super) progress: Progress,
    started: Option<Instant>,
    /// `None` once the waiting requests have their result.
    pending: Option<Arc<PendingRead>>,
}

enum Buffer {
    Frame(Frame),
    Pages(AlignedBuf),
}

impl Buffer {
    fn bytes(&mut self) -> &mut [u8] {
        match self {
            Buffer::Frame(frame) => frame.page(),
            Buffer::Pages(pages) => pages,
        }
    }
}

impl Load {
    pub(super) fn file(&self) -> &File {
        self.missed.file.file()
    }

    pub(super) fn slab(&self) -> Option<usize> {
        match &self.buffer {
            Buffer::Frame(frame) => frame.slab(),
            Buffer::Pages(_) => None,
        }
    }

    /// The offset and the buffer of what is still to be read.
    pub(super) fn remainder(&mut self) -> (u64, &mut [u8]) {
        let done = self.progress.done();
        (self.missed.first * PAGE as u64 + done as u64, &mut self.buffer.bytes()[done..])
    }

    /// Reads the remainder without a ring.
    pub(super) fn read_now(&mut self) -> io::Result<()> {
        let file = self.missed.file.file();
        let offset = self.missed.first * PAGE as u64;
        let buffer = self.buffer.bytes();
        self.progress.finish(|done| file.read_once(offset + done as u64, &mut buffer[done..]))
    }

    pub(super) fn run(mut self) {
        let read = self.read_now();
        self.finish(read);
    }

    /// Verifies what was read, caches it, and wakes those who wait.
    pub(super) fn finish(mut self, read: io::Result<()>) {
        self.file().observe(Op::Read, self.progress.done(), self.started);
        self.pool.0.page_reads.fetch_add((self.progress.done() / PAGE) as u64, Relaxed);
        let result = self.verify(read);
        self.complete(result);
    }

    fn verify(&mut self, read: io::Result<()>) -> Result<Bytes> {
        let MissedRead { file, key, first, count } = &self.missed;
        let mut buffer = std::mem::replace(&mut self.buffer, Buffer::Pages(AlignedBuf::default()));
        let pages = buffer.bytes()[..self.progress.done()].chunks(PAGE).zip(*first..);
        let intact = pages.take_while(|(page, number)| page_is_intact(page, file.salt(), *number)).count();
        // A fault in a page that was only read ahead is ignored here. The request that asks for that page will meet it.
        if intact < if key.is_span() { *count } else { 1 } {
            return Err(match read {
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => file.file().error(Op::Read, error),
                _ => Error::Damaged { path: file.file().path().into(), offset: (first + intact as u64) * PAGE as u64 },
            });
        }
        let pages = match buffer {
            Buffer::Frame(frame) => return Ok(Bytes::from_owner(frame)),
            Buffer::Pages(pages) => pages,
        };
        if key.is_span() {
            let mut span = Vec::with_capacity(key.len);
            let mut skip = (key.at % PAYLOAD as u64) as usize;
            for page in pages.chunks(PAGE) {
                let payload = &page[std::mem::take(&mut skip)..PAYLOAD];
                span.extend_from_slice(&payload[..payload.len().min(key.len - span.len())]);
            }
            return Ok(span.into());
        }
        let framed = |page: &[u8]| {
            let mut frame = self.pool.0.frames.take();
            frame.page().copy_from_slice(page);
            Bytes::from_owner(frame)
        };
        for (page, number) in pages.chunks(PAGE).zip(*first..).take(intact).skip(1) {
            let key = file.page_key(number);
            let bytes = framed(page);
            file.note_cached(&key);
            self.pool.shard(&key).lock().cache.insert(key, bytes);
        }
        Ok(framed(&pages[..PAGE]))
    }

    fn complete(&mut self, result: Result<Bytes>) {
        let Some(pending) = self.pending.take() else { return };
        let key = self.missed.key;
        let mut shard = self.pool.shard(&key).lock();
        if let Ok(bytes) = &result {
            self.missed.file.note_cached(&key);
            shard.cache.insert(key, bytes.clone());
        }
        if shard.pending.get(&key).is_some_and(|listed| Arc::ptr_eq(listed, &pending)) {
            shard.pending.remove(&key);
        }
        drop(shard);
        let (_, wakers) = std::mem::replace(&mut *pending.state.lock(), (Some(result), Vec::new()));
        pending.completed.notify_all();
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        if self.pending.is_some() {
            self.complete(Err(self.file().error(Op::Read, io::Error::other("the read was abandoned"))));
        }
    }
}
