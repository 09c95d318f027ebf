//! The statuses for calls that meet a limit, and the budgets that keep clients' messages within a fixed amount of memory.
//!
//! Each connection may hold a small allowance of bytes. For more it borrows from a pool that all connections share, and
//! it may take at most half of that pool. So clients that read slowly can keep others from getting large replies until
//! they are cut off, but never from getting small ones.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tonic::Status;

use crate::metrics;

/// What a connection may hold without borrowing from the pool.
const ALLOWANCE: usize = 512 << 10;

/// Messages up to this size are not counted, because the limit on calls already bounds their total.
pub(crate) const UNCOUNTED_BYTES: usize = 1 << 10;

/// Refuses a call because of the setting `limits.<limit>`.
pub(crate) fn refuse(limit: &'static str, cause: impl Display) -> Status {
    Status::resource_exhausted(hit(limit, cause))
}

/// Ends a call that outlasted the setting `limits.<limit>`.
pub(crate) fn expire(limit: &'static str, cause: impl Display) -> Status {
    Status::deadline_exceeded(hit(limit, cause))
}

fn hit(limit: &'static str, cause: impl Display) -> String {
    metrics::limit_hit(limit);
    format!("{cause} (the server's limits.{limit})")
}

/// A fixed number of bytes that all connections share.
pub(crate) struct BytePool {
    size: usize,
    used: AtomicUsize,
}

impl BytePool {
    pub fn new(size: usize) -> Arc<Self> {
        Arc::new(Self { size, used: AtomicUsize::new(0) })
    }

    /// Reserves room for a block on its way to the writer thread.
    pub fn reserve_write(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Status> {
        if !self.take(bytes) {
            return Err(refuse("write_buffer_bytes", "too many bytes of blocks are waiting; try again"));
        }
        Ok(Reservation { bytes, source: Source::Pool(self.clone()) })
    }

    fn take(&self, bytes: usize) -> bool {
        let add = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.size);
        bytes == 0 || self.used.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    fn release(&self, bytes: usize) {
        if bytes > 0 {
            let used = self.used.fetch_sub(bytes, Relaxed);
            debug_assert!(used >= bytes, "only bytes that were taken are released");
        }
    }
}

/// Counts the bytes that one connection holds: its read requests, and its replies that are not yet sent.
pub(crate) struct ConnectionBudget {
    pool: Arc<BytePool>,
    usage: Mutex<Usage>,
    /// Calls in progress.
    pub calls: AtomicUsize,
}

#[derive(Default)]
struct Usage {
    held: usize,
    /// The part of `held` that was reserved before this period began.
    old: usize,
    /// Counts the calls of [`ConnectionBudget::end_period`].
    period: u64,
}

/// The part of a connection's bytes that comes from the pool.
fn borrowed(held: usize) -> usize {
    held.saturating_sub(ALLOWANCE)
}

impl ConnectionBudget {
    pub fn new(pool: Arc<BytePool>) -> Arc<Self> {
        Arc::new(Self { pool, usage: Mutex::default(), calls: AtomicUsize::new(0) })
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Status> {
        if bytes <= UNCOUNTED_BYTES {
            return Ok(Reservation { bytes, source: Source::Uncounted });
        }
        let mut usage = self.usage.lock();
        let before = borrowed(usage.held);
        let after = borrowed(usage.held + bytes);
        if after > self.pool.size / 2 || !self.pool.take(after - before) {
            let cause = format_args!("no room for {bytes} bytes while other replies wait to be read; try again");
            return Err(refuse("read_buffer_bytes", cause));
        }
        usage.held += bytes;
        Ok(Reservation { bytes, source: Source::Connection { budget: self.clone(), period: usage.period } })
    }

    /// Starts a new period. Returns true if the client has stalled, which means that more than the allowance stayed
    /// unread from the start of the last period to its end.
    pub fn end_period(&self) -> bool {
        let mut usage = self.usage.lock();
        debug_assert!(usage.old <= usage.held);
        let stalled = usage.old > ALLOWANCE;
        usage.old = usage.held;
        usage.period += 1;
        stalled
    }

    pub fn is_idle(&self) -> bool {
        self.calls.load(Relaxed) == 0 && self.usage.lock().held == 0
    }
}

/// Bytes that are released when this is dropped.
#[must_use]
pub(crate) struct Reservation {
    bytes: usize,
    source: Source,
}

enum Source {
    Uncounted,
    Pool(Arc<BytePool>),
    Connection { budget: Arc<ConnectionBudget>, period: u64 },
}

impl Drop for Reservation {
    fn drop(&mut self) {
        match &self.source {
            Source::Uncounted => {}
            Source::Pool(pool) => pool.release(self.bytes),
            Source::Connection { budget, period } => {
                let mut usage = budget.usage.lock();
                budget.pool.release(borrowed(usage.held) - borrowed(usage.held - self.bytes));
                usage.held -= self.bytes;
                if *period < usage.period {
                    usage.old -= self.bytes;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn an_empty_pool_leaves_each_connection_its_allowance() {
        let pool = BytePool::new(4 * MIB);
        let [first, second, third] = [(); 3].map(|()| ConnectionBudget::new(pool.clone()));
        let held = first.reserve(2 * MIB + ALLOWANCE).unwrap();
        assert!(first.reserve(2 * UNCOUNTED_BYTES).is_err(), "one connection gets half at most");
        let more = second.reserve(2 * MIB + ALLOWANCE).unwrap();
        assert!(third.reserve(ALLOWANCE + 1).is_err());
        assert!(third.reserve(ALLOWANCE).is_ok());
        drop((held, more));
        assert_eq!(pool.used.load(Relaxed), 0);
    }

    #[test]
    fn only_bytes_held_through_a_whole_period_are_a_stall() {
        let budget = ConnectionBudget::new(BytePool::new(8 * MIB));
        let first = budget.reserve(MIB).unwrap();
        assert!(!budget.end_period());
        let _second = budget.reserve(MIB).unwrap();
        drop(first);
        assert!(!budget.end_period());
        drop(budget.reserve(MIB));
        assert!(budget.end_period(), "other traffic is no excuse");
    }
}
