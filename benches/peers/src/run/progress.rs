//! What a run has measured.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::machine::Traffic;

/// The timed part of a run so far.
#[derive(Default)]
pub struct Progress {
    pub blocks: u64,
    pub operations: u64,
    pub elapsed: Duration,
    /// Bytes of keys and values committed, and bytes that reached the disk.
    pub committed: u64,
    pub written: u64,
    /// Bytes that came from the disk.
    pub read: u64,
    /// The keys that blocks have read first, and the part of `elapsed` that this took.
    pub reads: u64,
    pub reading: Duration,
    /// For each commit, the microseconds in the call.
    pub calls: Vec<f64>,
    /// In an open loop, the microseconds from when each commit was due.
    pub latencies: Vec<f64>,
    /// The time limit or a full disk ended the run.
    pub stopped: bool,
}

impl Progress {
    /// Adds the time and the disk's traffic since an earlier moment.
    pub(super) fn add_since(&mut self, start: Instant, before: Traffic) -> Result<()> {
        self.elapsed += start.elapsed();
        let now = Traffic::so_far()?;
        self.written += now.written - before.written;
        self.read += now.read - before.read;
        Ok(())
    }

    pub fn rate(&self) -> f64 {
        self.operations as f64 / self.elapsed.as_secs_f64()
    }

    pub fn block_rate(&self) -> f64 {
        self.blocks as f64 / self.elapsed.as_secs_f64()
    }
}
