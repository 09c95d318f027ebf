//! The limits on what clients may hold or ask for.

use std::time::Duration;

use colestore_engine::{MAX_BLOCK_BYTES, MAX_PROOF_KEYS};
use serde::Deserialize;

use super::values;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Limits {
    #[serde(deserialize_with = "values::count")]
    pub connections: usize,
    #[serde(deserialize_with = "values::count")]
    pub calls_per_connection: usize,
    #[serde(deserialize_with = "values::count")]
    pub streams: usize,
    #[serde(deserialize_with = "values::size")]
    pub message_bytes: usize,
    #[serde(deserialize_with = "values::count")]
    pub batch_keys: usize,
    #[serde(deserialize_with = "values::count")]
    pub proof_keys: usize,
    #[serde(deserialize_with = "values::count")]
    pub range_keys: usize,
    #[serde(deserialize_with = "values::size")]
    pub read_buffer_bytes: usize,
    #[serde(deserialize_with = "values::size")]
    pub write_buffer_bytes: usize,
    #[serde(deserialize_with = "values::count")]
    pub write_queue: usize,
    #[serde(deserialize_with = "values::count")]
    pub proposals: usize,
    #[serde(deserialize_with = "values::count")]
    pub pins: usize,
    #[serde(deserialize_with = "values::count")]
    pub exports: usize,
    #[serde(deserialize_with = "values::duration")]
    pub snapshot_age: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub export_age: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub export_resume_time: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub stall_time: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub drain_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 512,
            calls_per_connection: 128,
            streams: 256,
            message_bytes: 64 << 20,
            batch_keys: 16_384,
            proof_keys: MAX_PROOF_KEYS,
            range_keys: 65_536,
            read_buffer_bytes: 256 << 20,
            write_buffer_bytes: 256 << 20,
            write_queue: 64,
            proposals: 64,
            pins: 256,
            exports: 2,
            snapshot_age: Duration::from_secs(600),
            export_age: Duration::from_secs(6 * 3600),
            export_resume_time: Duration::from_secs(120),
            stall_time: Duration::from_secs(60),
            drain_time: Duration::from_secs(10),
        }
    }
}

impl Limits {
    pub(super) fn validate(&self) -> Result<(), String> {
        const MANY: usize = 1 << 20;
        const TEBIBYTE: usize = 1 << 40;
        let ranges = [
            ("connections", self.connections, 1, MANY),
            ("calls_per_connection", self.calls_per_connection, 1, MANY),
            ("streams", self.streams, 1, MANY),
            ("message_bytes", self.message_bytes, 1 << 20, 4 * MAX_BLOCK_BYTES),
            ("batch_keys", self.batch_keys, 1, MANY),
            ("proof_keys", self.proof_keys, 1, MAX_PROOF_KEYS),
            ("range_keys", self.range_keys, 1, MANY),
            // One connection may take half of it, and must be able to get the largest reply.
            ("read_buffer_bytes", self.read_buffer_bytes, self.message_bytes.saturating_mul(2), TEBIBYTE),
            ("write_buffer_bytes", self.write_buffer_bytes, self.message_bytes, TEBIBYTE),
            ("write_queue", self.write_queue, 1, MANY),
            ("proposals", self.proposals, 1, MANY),
            ("pins", self.pins, 1, MANY),
            ("exports", self.exports, 1, 64),
        ];
        match ranges.into_iter().find(|&(_, value, min, max)| !(min..=max).contains(&value)) {
            Some((name, value, min, max)) => {
                let why = if name.ends_with("buffer_bytes") { ", to suit limits.message_bytes" } else { "" };
                Err(format!("limits.{name} is {value}, but must be from {min} to {max}{why}"))
            }
            None => Ok(()),
        }
    }
}
