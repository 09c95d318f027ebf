//! The leader's events that arrive while a snapshot is being downloaded.
//!
//! A download may take hours, and the leader can send only the blocks of its reorg window. A follower that asked for the
//! later blocks afterwards would be too far behind again. So it subscribes as the download begins, and keeps the events
//! in a file until the new store can take them.
//!
//! The file has no name, so a crash leaves nothing behind. One thread appends to it while another reads.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use colestore_engine::{Bytes, Error, Result};
use prost::Message;

use super::interruption::Interruption;
use super::leader::Leader;
use crate::wire::pb::{self, subscribe_response::Event};

/// Each event is stored as its length, in this many bytes, and its message.
const LENGTH_BYTES: u64 = 8;
const RESUBSCRIBE_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Backlog {
    file: File,
    dir: PathBuf,
    max_bytes: u64,
    /// The end of the last whole event.
    len: AtomicU64,
}

impl Backlog {
    pub fn create(dir: &Path, max_bytes: u64) -> Result<Self> {
        let file = tempfile::tempfile_in(dir).map_err(|error| Error::io("create a file in", dir, error))?;
        Ok(Self { file, dir: dir.to_owned(), max_bytes, len: AtomicU64::new(0) })
    }

    /// Appends the leader's events after block `newest`, across broken connections. If it must give up, it returns why,
    /// and the events that it has stay usable.
    pub async fn record(&self, leader: &Leader, mut newest: pb::BlockInfo) -> String {
        loop {
            match self.record_subscription(leader, &mut newest).await {
                Interruption::Retry(_) => tokio::time::sleep(RESUBSCRIBE_PAUSE).await,
                Interruption::NeedsSnapshot(cause) | Interruption::Stop(cause) => return cause,
            }
        }
    }

    async fn record_subscription(&self, leader: &Leader, newest: &mut pb::BlockInfo) -> Interruption {
        let record = async {
            let mut events = leader.subscribe(std::slice::from_ref(newest)).await?;
            loop {
                let event = leader.next_event(&mut events).await?;
                self.append(&event).map_err(Interruption::Stop)?;
                if let Some(Event::Committed(info) | Event::Rewound(info)) = event.event {
                    *newest = info;
                }
            }
        };
        let Err::<std::convert::Infallible, _>(interruption) = record.await;
        interruption
    }

    fn append(&self, event: &pb::SubscribeResponse) -> Result<(), String> {
        let mut record = (event.encoded_len() as u64).to_le_bytes().to_vec();
        event.encode(&mut record).map_err(|error| error.to_string())?;
        let start = self.len.load(Ordering::Relaxed);
        let end = start + record.len() as u64;
        if end > self.max_bytes {
            return Err(format!("they exceed follow.backlog_bytes, which is {}", self.max_bytes));
        }
        self.file.write_all_at(&record, start).map_err(|error| self.failed("write", error).to_string())?;
        self.len.store(end, Ordering::Release);
        Ok(())
    }

    /// The event at `offset`, which then moves past it. Returns `None` if there is none yet.
    pub fn read(&self, offset: &mut u64) -> Result<Option<pb::SubscribeResponse>> {
        if *offset == self.len.load(Ordering::Acquire) {
            return Ok(None);
        }
        let mut read = || {
            let mut length = [0; LENGTH_BYTES as usize];
            self.file.read_exact_at(&mut length, *offset)?;
            let mut message = vec![0; u64::from_le_bytes(length) as usize];
            self.file.read_exact_at(&mut message, *offset + LENGTH_BYTES)?;
            *offset += LENGTH_BYTES + message.len() as u64;
            pb::SubscribeResponse::decode(Bytes::from(message)).map_err(std::io::Error::other)
        };
        read().map(Some).map_err(|error| self.failed("read", error))
    }

    fn failed(&self, action: &str, error: std::io::Error) -> Error {
        Error::io(format_args!("{action} the follower's backlog in"), &self.dir, error)
    }
}
