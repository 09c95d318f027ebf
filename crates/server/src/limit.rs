//! Refusals, and the accounts that keep clients' messages within a fixed amount of memory.
//!
//! Each connection has an allowance of its own and borrows the rest from a shared pool, half of it at most. So slow
//! clients can deny others large replies until they are cut off, but never small ones.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tonic::Status;

use crate::metrics;

/// What a connection may hold without borrowing.
const ALLOWANCE: usize = 512 << 10;

/// Messages up to this size are not counted: the limit on calls bounds them.
pub(super) const UNCOUNTED_BYTES: usize = 1 << 10;

/// Refuses a call because of the setting `limits.<limit>`.
pub(super) fn refuse(limit: &'static str, cause: impl Display) -> Status {
    Status::resource_exhausted(hit(limit, cause))
}

/// Ends a call that outlasted the setting `limits.<limit>`.
pub(super) fn expire(limit: &'static str, cause: impl Display) -> Status {
    Status::deadline_exceeded(hit(limit, cause))
}

fn hit(limit: &'static str, cause: impl Display) -> String {
    metrics::limit_hit(limit);
    format!("{cause} (the server's limits.{limit})")
}

/// A number of bytes that many borrow from.
pub(super) struct Pool {
    size: usize,
    lent: AtomicUsize,
}

impl Pool {
    pub fn new(size: usize) -> Arc<Self> {
        Arc::new(Self { size, lent: AtomicUsize::new(0) })
    }

    /// Borrows for a block on its way to the writer.
    pub fn charge_write(self: &Arc<Self>, bytes: usize) -> Result<Charge, Status> {
        if !self.take(bytes) {
            return Err(refuse("write_buffer_bytes", "too many bytes of blocks are waiting; try again"));
        }
        Ok(Charge { bytes, lender: Lender::Pool(self.clone()) })
    }

    fn take(&self, bytes: usize) -> bool {
        let add = |lent: usize| lent.checked_add(bytes).filter(|&lent| lent <= self.size);
        bytes == 0 || self.lent.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    fn give(&self, bytes: usize) {
        if bytes > 0 {
            self.lent.fetch_sub(bytes, Relaxed);
        }
    }
}

/// What one connection holds: read requests, and replies not yet sent.
pub(super) struct Account {
    pool: Arc<Pool>,
    balance: Mutex<Balance>,
    /// Calls in progress.
    pub calls: AtomicUsize,
}

#[derive(Default)]
struct Balance {
    held: usize,
    /// The part of `held` that was charged before this period began.
    old: usize,
    period: u64,
}

fn borrowed(held: usize) -> usize {
    held.saturating_sub(ALLOWANCE)
}

impl Account {
    pub fn new(pool: Arc<Pool>) -> Arc<Self> {
        Arc::new(Self { pool, balance: Mutex::default(), calls: AtomicUsize::new(0) })
    }

    pub fn charge(self: &Arc<Self>, bytes: usize) -> Result<Charge, Status> {
        if bytes <= UNCOUNTED_BYTES {
            return Ok(Charge { bytes, lender: Lender::Nobody });
        }
        let mut balance = self.balance.lock();
        let (before, after) = (borrowed(balance.held), borrowed(balance.held + bytes));
        if after > self.pool.size / 2 || !self.pool.take(after - before) {
            let cause = format_args!("no room for {bytes} bytes while other replies wait to be read; try again");
            return Err(refuse("read_buffer_bytes", cause));
        }
        balance.held += bytes;
        Ok(Charge { bytes, lender: Lender::Account(self.clone(), balance.period) })
    }

    /// Starts a new period, and tells whether more than the allowance was held through the whole of the last.
    pub fn hoarded(&self) -> bool {
        let mut balance = self.balance.lock();
        let hoarded = balance.old > ALLOWANCE;
        balance.old = balance.held;
        balance.period += 1;
        hoarded
    }

    pub fn is_idle(&self) -> bool {
        self.calls.load(Relaxed) == 0 && self.balance.lock().held == 0
    }
}

/// Bytes that are given back when this is dropped.
#[must_use]
pub(super) struct Charge {
    bytes: usize,
    lender: Lender,
}

enum Lender {
    Nobody,
    Pool(Arc<Pool>),
    Account(Arc<Account>, u64),
}

impl Drop for Charge {
    fn drop(&mut self) {
        match &self.lender {
            Lender::Nobody => {}
            Lender::Pool(pool) => pool.give(self.bytes),
            Lender::Account(account, period) => {
                let mut balance = account.balance.lock();
                account.pool.give(borrowed(balance.held) - borrowed(balance.held - self.bytes));
                balance.held -= self.bytes;
                if *period < balance.period {
                    balance.old -= self.bytes;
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
        let pool = Pool::new(4 * MIB);
        let [first, second, third] = [(); 3].map(|()| Account::new(pool.clone()));
        let held = first.charge(2 * MIB + ALLOWANCE).unwrap();
        assert!(first.charge(2 * UNCOUNTED_BYTES).is_err(), "one connection gets half at most");
        let more = second.charge(2 * MIB + ALLOWANCE).unwrap();
        assert!(third.charge(ALLOWANCE + 1).is_err());
        assert!(third.charge(ALLOWANCE).is_ok());
        drop((held, more));
        assert_eq!(pool.lent.load(Relaxed), 0);
    }

    #[test]
    fn only_bytes_held_through_a_whole_period_are_hoarded() {
        let account = Account::new(Pool::new(8 * MIB));
        let first = account.charge(MIB).unwrap();
        assert!(!account.hoarded());
        let _second = account.charge(MIB).unwrap();
        drop(first);
        assert!(!account.hoarded());
        drop(account.charge(MIB));
        assert!(account.hoarded(), "other traffic is no excuse");
    }
}
