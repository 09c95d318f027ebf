//! What a writer can be told.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::layout::MAX_PIECE_LEN;

const MAX_NAME_LEN: usize = 1024;

/// The settings of [`create`](super::create) and of [`Continuous`](super::Continuous).
#[derive(Clone, Debug)]
pub struct Settings {
    /// Names the source to other writers, and to later ones. It should be the same each time that one store is backed
    /// up, and differ between stores: a host's name and the store's absolute path, or a server's URL.
    pub name: String,
    /// Take a full snapshot even if none is due. A continuous backup ignores this, and `force`.
    pub full: bool,
    /// Go on where the source is probably of the target's chain, but a writer would not rely on it: after a gap or
    /// a fork that another source meets, or after a very deep fork.
    pub force: bool,
    /// A full snapshot is due when the last one is this old, and there are new blocks. A week by default.
    pub snapshot_interval: Duration,
    /// It is also due when the last one is this old, and the blocks since have more bytes than it. An hour by default.
    pub min_snapshot_interval: Duration,
    /// How far a continuous backup may be behind while the target keeps up. Ten seconds by default.
    pub max_lag: Duration,
    /// A continuous backup prunes to this many full snapshots. By default it keeps all.
    pub keep: Option<NonZeroUsize>,
    /// A writer that is not heard of for this long is taken for dead. Fifteen seconds by default.
    pub lease: Duration,
    /// The bytes of a piece of a snapshot, and about those of a full block file. 8 MiB by default.
    pub piece_bytes: usize,
    /// The most bytes of old blocks that are sorted at a time, under `TMPDIR`. 4 GiB by default.
    pub sort_bytes: u64,
}

impl Settings {
    /// The defaults, for a source of this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            full: false,
            force: false,
            snapshot_interval: Duration::from_secs(7 * 24 * 3600),
            min_snapshot_interval: Duration::from_secs(3600),
            max_lag: Duration::from_secs(10),
            keep: None,
            lease: Duration::from_secs(15),
            piece_bytes: 8 << 20,
            sort_bytes: 4 << 30,
        }
    }

    pub(super) fn validate(&self) -> Result<()> {
        let times = Duration::from_millis(50)..=Duration::from_secs(24 * 3600);
        let rules = [
            ((1..=MAX_NAME_LEN).contains(&self.name.len()), "a backup's name must have 1 to 1,024 bytes"),
            (times.contains(&self.max_lag), "a backup's lag must be from 50 ms to a day"),
            (times.contains(&self.lease), "a backup's lease must be from 50 ms to a day"),
            ((1..=MAX_PIECE_LEN).contains(&self.piece_bytes), "a backup's pieces must have 1 byte to 16 MiB"),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(Error::invalid(rule)))
    }

    /// A block is cheap to read only while it is in memory, which on a busy chain is a second or so.
    pub(super) fn poll_interval(&self) -> Duration {
        Duration::from_millis(200).min(self.max_lag / 10)
    }

    /// The rest of `max_lag` is left for the poll and the uploads.
    pub(super) fn publish_interval(&self) -> Duration {
        self.max_lag / 2
    }
}

/// The usual [`Settings::name`] of a store on this host.
pub fn name_of_dir(dir: &Path) -> String {
    let absolute = std::path::absolute(dir).map(|path| path.components().collect::<PathBuf>());
    format!("{}:{}", host_name(), absolute.as_deref().unwrap_or(dir).display())
}

/// The usual [`Settings::name`] of a server. Its URL alone may mean another server on each host.
pub fn name_of_url(url: &str) -> String {
    format!("{} (by {})", url.trim_end_matches('/'), host_name())
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
