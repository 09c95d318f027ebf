//! Where a database lives, and how much of its past it keeps.

use std::path::PathBuf;

use colestore::{Options, Params, Retention};

/// The settings of a [`Db`](crate::Db). `C` is the `Cfg` of its value type.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config<C = ()> {
    /// A directory of its own. The store lies in `store` there, and an unfinished state sync in `sync`.
    pub dir: PathBuf,
    /// The consensus parameters, which all validators must share for ever. The default is the `classic` preset.
    pub params: Params,
    /// The store's local settings, such as its cache. Its parameters, retention and reorg window come from the other
    /// fields here.
    pub options: Options,
    /// The store's reorg window, which is never pruned: 128 blocks by default.
    ///
    /// It must exceed marshal's `max_pending_acks`, since a restart goes back that far. A node can sync only to one of
    /// its peers' recent blocks, so they should also cover the time that a node needs to restart.
    pub recent_blocks: u64,
    /// The history that stays when the glue prunes. By default that is only the recent blocks.
    pub history: Retention,
    /// The limits within which stored values are decoded.
    pub codec_config: C,
}

impl<C> Config<C> {
    /// The defaults, for a database in `dir`.
    pub fn new(dir: impl Into<PathBuf>, codec_config: C) -> Self {
        Self {
            dir: dir.into(),
            params: Params::default(),
            options: Options::new(),
            recent_blocks: 128,
            history: Retention::Blocks(1),
            codec_config,
        }
    }

    pub(crate) fn store_dir(&self) -> PathBuf {
        self.dir.join("store")
    }

    /// Only the glue knows how far a restart may go back, so the store prunes nothing by itself.
    pub(crate) fn store_options(&self) -> Options {
        self.options.clone().params(self.params).retention(Retention::Archive).reorg_window(self.recent_blocks)
    }

    /// How many blocks below the newest a prune leaves readable.
    pub(crate) fn kept_blocks(&self) -> u64 {
        match self.history {
            Retention::Blocks(blocks) => blocks.saturating_sub(1).max(self.recent_blocks),
            _ => u64::MAX,
        }
    }
}
