//! Ordered scans of a view or of a batch.

use std::sync::Arc;

use bytes::Bytes;
use colestore::BufferScan;

use super::Value;
use super::view::Backend;
use crate::Result;
use crate::threads::Threads;

/// The keys of a range, as their bytes, with their values. It can be read from both ends.
pub struct Scan<'a, V: Value> {
    source: Source<'a>,
    backend: Arc<Backend<V>>,
}

enum Source<'a> {
    Stored(Box<colestore::Scan>),
    Buffered(Box<BufferScan<'a>>),
}

impl<'a, V: Value> Scan<'a, V> {
    pub(super) fn stored(scan: colestore::Scan, backend: &Arc<Backend<V>>) -> Self {
        Self { source: Source::Stored(Box::new(scan)), backend: backend.clone() }
    }

    pub(super) fn buffered(scan: BufferScan<'a>, backend: &Arc<Backend<V>>) -> Self {
        Self { source: Source::Buffered(Box::new(scan)), backend: backend.clone() }
    }

    /// Takes the lowest key that is left. Dropping the future skips no key.
    pub async fn next(&mut self) -> Result<Option<(Bytes, V)>> {
        let found = match (&mut self.source, self.backend.threads) {
            (Source::Stored(scan), Threads::Pool) => scan.next_async().await,
            (Source::Stored(scan), Threads::Caller) => scan.next(),
            (Source::Buffered(scan), Threads::Pool) => scan.next_async().await,
            (Source::Buffered(scan), Threads::Caller) => scan.next(),
        };
        self.decode(found.transpose()?)
    }

    /// Takes the highest key that is left. Dropping the future skips no key.
    pub async fn next_back(&mut self) -> Result<Option<(Bytes, V)>> {
        let found = match (&mut self.source, self.backend.threads) {
            (Source::Stored(scan), Threads::Pool) => scan.next_back_async().await,
            (Source::Stored(scan), Threads::Caller) => scan.next_back(),
            (Source::Buffered(scan), Threads::Pool) => scan.next_back_async().await,
            (Source::Buffered(scan), Threads::Caller) => scan.next_back(),
        };
        self.decode(found.transpose()?)
    }

    fn decode(&self, found: Option<(Bytes, Bytes)>) -> Result<Option<(Bytes, V)>> {
        found.map(|(key, value)| Ok((key, self.backend.decode(value)?))).transpose()
    }
}
