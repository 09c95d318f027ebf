//! Closes a run's store, and opens it again: with other options, after another process has used it, or from a snapshot.

use std::path::Path;

use anyhow::Result;
use colestore::{Block, Height, Options, Store};
use tempfile::TempDir;

use super::{Run, store_path};
use crate::opening::Opening;
use crate::settings::Settings;
use crate::subject::{Cole, Kind};

impl Run {
    /// Closes the store, measures how it opens, and opens it again.
    pub fn measure_opening(self, settings: &Settings) -> Result<(Self, Opening)> {
        let options = settings.options().params(self.store().params());
        self.while_closed(&options, |path| Opening::measure(settings, path))
    }

    /// Closes colestore, gives its path to `work`, and opens whatever store is then there.
    pub fn while_closed<T>(mut self, options: &Options, work: impl FnOnce(&Path) -> Result<T>) -> Result<(Self, T)> {
        let path = store_path(self.dir.path());
        drop(self.subject);
        let outcome = work(&path)?;
        self.subject = Box::new(Cole::open(options, &path)?);
        Ok((self, outcome))
    }

    /// Takes note of the blocks that another process has added, and checks that the store has their values.
    pub fn adopt_blocks(&mut self, block_at: impl Fn(Height) -> Block) -> Result<()> {
        while Some(self.height) < self.store().snapshot().height() {
            self.height += 1;
            self.sample.apply(&block_at(self.height));
        }
        self.settle()
    }

    /// Closes the store of this kind, and opens it with a new cache.
    pub fn reopen_as(mut self, settings: &Settings, kind: Kind, cache_bytes: u64) -> Result<Self> {
        drop(self.subject);
        self.subject = kind.open(settings, &store_path(self.dir.path()), self.workload.keys, cache_bytes)?;
        self.settle()?;
        Ok(self)
    }

    /// Closes the store and opens it with other options, as a store with a cold cache.
    pub fn reopen(self, options: &Options) -> Result<(Store, TempDir)> {
        drop(self.subject);
        Ok((options.open(store_path(self.dir.path()))?, self.dir))
    }
}
