//! The leader's events that a follower has received and cannot apply yet, in a file.
//!
//! A download of a snapshot may take hours, and a pruned leader may by then have dropped the blocks after it. So the
//! follower subscribes as the download begins, and keeps the events here until the new store can take them.
//!
//! The file has no name, so a crash leaves nothing behind. One thread appends to it while another reads.

use std::convert::Infallible;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use colestore_engine::{Bytes, Error, Result};
use prost::Message;

use super::interruption::Interruption;
use super::leader::Leader;
use super::store_dir::StoreDir;
use crate::wire::pb::{self, subscribe_response::Event};

/// Each event is stored as its length, in this many bytes, and its message.
const LENGTH_BYTES: u64 = 8;
const RESUBSCRIBE_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Backlog {
    file: File,
    dir: PathBuf,
    /// The end of the last whole event.
    len: AtomicU64,
}

impl Backlog {
    pub fn create(dir: &StoreDir) -> Result<Self> {
        let file =
            tempfile::tempfile_in(dir.route()).map_err(|error| Error::io("create a file in", dir.name(), error))?;
        Ok(Self { file, dir: dir.name().to_owned(), len: AtomicU64::new(0) })
    }

    pub fn len(&self) -> u64 {
        self.len.load(Ordering::Acquire)
    }

    /// Appends the leader's events after block `newest`, across broken connections, up to `max_bytes`. If it must give
    /// up, it returns why, and the events that it has stay usable.
    pub async fn record(&self, leader: &Leader, mut newest: pb::BlockInfo, max_bytes: u64) -> String {
        loop {
            let Err(interruption) = self.record_subscription(leader, &mut newest, max_bytes).await;
            match interruption {
                Interruption::Retry(_) => tokio::time::sleep(RESUBSCRIBE_PAUSE).await,
                Interruption::Behind(cause) | Interruption::NeedsSnapshot(cause) | Interruption::Stop(cause) => {
                    return cause;
                }
            }
        }
    }

    async fn record_subscription(
        &self,
        leader: &Leader,
        newest: &mut pb::BlockInfo,
        max_bytes: u64,
    ) -> Result<Infallible, Interruption> {
        let mut events = leader.subscribe(std::slice::from_ref(newest)).await?;
        loop {
            let event = leader.next_event(&mut events).await?;
            if self.len() + LENGTH_BYTES + event.encoded_len() as u64 > max_bytes {
                return Err(Interruption::Stop(format!("they exceed follow.backlog_bytes, which is {max_bytes}")));
            }
            self.append(&event).map_err(|error| Interruption::Stop(error.to_string()))?;
            if let Some(Event::Committed(info) | Event::Rewound(info)) = event.event {
                *newest = info;
            }
        }
    }

    pub fn append(&self, event: &pb::SubscribeResponse) -> Result<()> {
        let mut record = (event.encoded_len() as u64).to_le_bytes().to_vec();
        event.encode(&mut record).map_err(|error| self.failed("write", std::io::Error::other(error)))?;
        let start = self.len();
        self.file.write_all_at(&record, start).map_err(|error| self.failed("write", error))?;
        self.len.store(start + record.len() as u64, Ordering::Release);
        Ok(())
    }

    /// The event at `offset`, which then moves past it. Returns `None` if there is none yet.
    pub fn read(&self, offset: &mut u64) -> Result<Option<pb::SubscribeResponse>> {
        if *offset == self.len() {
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
