//! Exports that are kept after their stream has ended, so that a broken download can go on where it stopped.
//!
//! A kept export holds its runs on disk, however far the chain moves meanwhile. So those without a stream are limited in
//! number (`limits.exports`) and in time (`limits.export_resume_time`), and none outlives `limits.export_age`.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Instant;

use colestore_engine::internal::Export;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::config::Limits;

/// Exports are dropped outside the lock, which serving cores take.
pub(crate) struct KeptExports {
    limits: Limits,
    entries: Mutex<Vec<Entry>>,
}

/// An export, and when it was made.
#[derive(Clone)]
pub(crate) struct Kept {
    pub export: Arc<Export>,
    pub made: Instant,
}

/// Sending on this ends the stream that is serving an export. It is closed once that stream has ended.
pub(crate) type StreamHandle = oneshot::Sender<()>;

struct Entry {
    /// Random, so that only the client that was given it can take the export over or release it.
    ticket: u64,
    kept: Kept,
    stream: StreamHandle,
    /// When its stream was first seen to have ended.
    idle_since: Option<Instant>,
}

impl KeptExports {
    pub fn new(limits: Limits) -> Self {
        Self { limits, entries: Mutex::default() }
    }

    /// Keeps an export that `stream` serves, and returns its ticket.
    pub fn keep(&self, kept: Kept, stream: StreamHandle) -> u64 {
        // Zero is what a request holds when its sender left the field out.
        let ticket = RandomState::new().hash_one(()).max(1);
        self.entries.lock().push(Entry { ticket, kept, stream, idle_since: None });
        self.expire();
        ticket
    }

    /// Hands an export to a new stream, and ends the old one, whose connection may be dead without the server knowing.
    /// Gives `stream` back if the ticket is unknown.
    pub fn take_over(&self, ticket: u64, stream: StreamHandle) -> Result<Kept, StreamHandle> {
        let mut entries = self.entries.lock();
        let Some(entry) = entries.iter_mut().find(|entry| entry.ticket == ticket) else { return Err(stream) };
        let _ = std::mem::replace(&mut entry.stream, stream).send(());
        entry.idle_since = None;
        Ok(entry.kept.clone())
    }

    /// Forgets an export and ends its stream. An unknown ticket is no error, since its export may have expired.
    pub fn release(&self, ticket: u64) {
        let released = self.entries.lock().extract_if(.., |entry| entry.ticket == ticket).next();
        if let Some(entry) = released {
            let _ = entry.stream.send(());
        }
    }

    /// Drops the exports that are too old, and the oldest of those without a stream if there are too many.
    pub fn expire(&self) {
        let mut entries = self.entries.lock();
        for entry in entries.iter_mut().filter(|entry| entry.stream.is_closed()) {
            entry.idle_since.get_or_insert_with(Instant::now);
        }
        let idle = entries.iter().filter(|entry| entry.idle_since.is_some()).count();
        let mut surplus = idle.saturating_sub(self.limits.exports);
        let has_expired = |entry: &mut Entry| {
            let Some(idle_since) = entry.idle_since else { return false };
            let expired = surplus > 0
                || idle_since.elapsed() >= self.limits.export_resume_time
                || entry.kept.made.elapsed() >= self.limits.export_age;
            surplus = surplus.saturating_sub(expired.into());
            expired
        };
        let expired: Vec<Entry> = entries.extract_if(.., has_expired).collect();
        drop(entries);
        drop(expired);
    }
}
