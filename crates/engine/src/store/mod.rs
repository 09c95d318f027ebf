//! The public store, and what its handles and threads share.
//!
//! Readers load the current `Tip`, and never wait for a commit's disk or hashing. A writer locks `Shared::writer` first, and
//! then `Shared::durable` if it changes the manifest.

mod announce;
mod cache;
pub(crate) mod maintain;
pub(crate) mod open;
pub(crate) mod read;
pub(crate) mod status;
mod write;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use self::announce::Announcer;
pub use self::announce::{ChainEvent, Subscription};
use self::cache::CacheUpkeep;
use self::maintain::auto_prune::AutoPrune;
pub use self::maintain::check::CheckReport;
pub use self::maintain::prune::PruneReport;
use self::maintain::retire::Retirement;
use self::maintain::watch::Watch;
use self::maintain::{Maintenance, Threads};
pub use self::open::options::Options;
pub use self::read::{BlockInfo, Diff, History, KeyChange, PageLimits, Scan, Snapshot};
pub use self::write::Committed;
use self::write::Writer;
pub use self::write::buffer::{Savepoint, WriteBuffer};
pub use self::write::buffer_scan::BufferScan;
pub use self::write::proposal::Proposal;
pub use self::write::proposal_tree::ProposalTree;
use crate::context::StoreContext;
use crate::hash::batch::BatchHasher;
use crate::log::Segments;
use crate::manifest::durable::ManifestWriter;
use crate::merge::Scheduler;
use crate::reorg::Tip;
use crate::state::RunProvider;
use crate::{Height, Params, Result};

/// An open store. Clones are cheap and share it, across threads too.
///
/// Writes run on the calling thread, one at a time. Reads go through a [`Snapshot`] and never wait for them. Dropping the
/// last clone stops the merge threads; the directory stays locked until the last snapshot is dropped too.
#[derive(Clone)]
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    _threads: Arc<Threads>,
}

pub(crate) struct Shared {
    pub(crate) context: Arc<StoreContext>,
    pub(crate) tip: ArcSwap<Tip>,
    writer: Mutex<Writer>,
    pub(crate) durable: Mutex<ManifestWriter>,
    /// Held for a whole prune.
    pruning: Mutex<()>,
    scheduler: Scheduler,
    segments: Arc<Segments>,
    maintenance: Maintenance,
    retirement: Retirement,
    auto_prune: AutoPrune,
    watch: Watch,
    announcer: Announcer,
    read_only: bool,
    caches: CacheUpkeep,
}

impl Shared {
    fn new(
        options: &Options,
        mut tip: Tip,
        writer: Writer,
        durable: ManifestWriter,
        scheduler: Scheduler,
        segments: Arc<Segments>,
    ) -> Self {
        let context = tip.state.context.clone();
        let caches = CacheUpkeep::new(options, &mut tip);
        context.floor.store(tip.state.floor, Relaxed);
        scheduler.follow(tip.state.clock(), tip.state.layout.jobs());
        scheduler.restart_jobs();
        scheduler.manifest_is_stale.store(true, Relaxed);
        Self {
            context,
            tip: ArcSwap::from_pointee(tip),
            writer: Mutex::new(writer),
            durable: Mutex::new(durable),
            pruning: Mutex::default(),
            scheduler,
            segments,
            maintenance: Maintenance::new(),
            retirement: Retirement::default(),
            auto_prune: AutoPrune::default(),
            watch: Watch::default(),
            announcer: Announcer::default(),
            read_only: options.read_only,
            caches,
        }
    }

    fn provider(&self) -> RunProvider<'_> {
        RunProvider { context: &self.context, scheduler: &self.scheduler, existing: &[] }
    }

    /// Makes a durable tip the one that readers see. The caller holds `writer`.
    fn publish(&self, tip: Tip) {
        let mut tip = self.adopt_pruned_copy(self.retirement.adopt(tip));
        self.caches.follow(&self.tip.load().state, &mut tip);
        let floor = tip.state.floor;
        self.scheduler.follow(tip.state.clock(), tip.state.layout.jobs());
        let intervals = tip.intervals.clone();
        let old = self.announcer.announce(|| self.tip.swap(Arc::new(tip)));
        self.context.floor.store(floor, Relaxed);
        if !Arc::ptr_eq(&old.intervals, &intervals) {
            // The manifest describes the window's oldest layout and the finished runs. A plain seal changes neither,
            // unless a proposal has already finished one of its jobs.
            let sealed_only = intervals.len() == old.intervals.len() + 1
                && Arc::ptr_eq(&intervals[0].layout, &old.intervals[0].layout)
                && !intervals[intervals.len() - 1].layout.jobs().any(|job| job.is_done());
            if !sealed_only {
                self.scheduler.manifest_is_stale.store(true, Relaxed);
            }
            let replaced = old.intervals.clone();
            drop(old);
            self.maintenance.free_later(replaced);
            self.context.work_signal.notify();
        }
    }
}

impl Store {
    #[cfg(test)]
    pub(crate) fn context(&self) -> &Arc<StoreContext> {
        &self.shared.context
    }

    /// Opens the store in `dir` with the default [`Options`], or creates it if there is none.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Options::new().open_or_create(dir)
    }

    fn start(shared: Shared, cpus: &[Option<usize>]) -> Result<Self> {
        let shared = Arc::new(shared);
        Ok(Self { _threads: Arc::new(Threads::start(&shared, cpus)?), shared })
    }

    /// The store's consensus parameters.
    pub fn params(&self) -> Params {
        self.shared.context.params
    }

    /// The state after the newest block.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.shared.tip.load().state.clone())
    }

    /// The state after any readable block. From [`Status::lowest_proof`](crate::Status::lowest_proof) up it can also
    /// prove against that block's digest. For that a group may have to be read back from disk, so use [`Snapshot::at`]
    /// for plain reads.
    pub fn snapshot_at(&self, height: Height) -> Result<Snapshot> {
        let tip = self.shared.tip.load_full();
        let newest = Snapshot::new(tip.state.clone());
        tip.state.check_readable(height, newest.height())?;
        match tip.window_start() {
            _ if newest.height() == Some(height) => Ok(newest),
            Some(lowest) if height < lowest => Ok(newest.at(height)?.below_window(lowest)),
            _ => {
                let earlier = tip.at(height, &mut BatchHasher::new(self.params().hash));
                Ok(Snapshot::new(self.shared.context.noting_damage(earlier)?.state))
            }
        }
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("dir", &self.shared.context.dir).field("newest", &self.snapshot()).finish()
    }
}
