//! Makes a store from a snapshot file, and trusts nothing in it.
//!
//! 1. The head is compared with the trusted block, before the directory is touched.
//! 2. The runs and the blocks are written to disk as they arrive. Nothing slow happens here, so a peer is not kept waiting.
//! 3. The digest that the blocks lead to is compared with the trusted one. Each digest binds the one before, so this
//!    proves the parameters, every block's summary, and the digest of the newest run. Under `compact` it also proves the
//!    hashes of the eras.
//! 4. Each run is audited and built anew, with its own root, index and filter.
//! 5. Recovery replays the blocks. It checks their writes against their summaries, and the runs against the first seal.
//! 6. Only then is the manifest written, without which the directory is no store.
//!
//! Up to the check in step 5, disk and memory are in proportion to the bytes received. `docs/format.md` says for each
//! field of the file why it cannot do harm.

mod eras;
mod runs;
mod target;

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use colestore_runtime::{FileKind, Queue};

use self::eras::rebuild_eras;
use self::runs::{ReceivedRun, rebuild_runs, receive_runs};
pub use self::target::{Cancellation, RestoreTarget};
use super::snapshot_file::{SnapshotReader, receive_metadata, rejected};
use crate::context::StoreContext;
use crate::log::{Events, Log, LogEnd, Segments, cut_between_blocks};
use crate::manifest::{DRAFT_NAME, Manifest, NAME};
use crate::settings::param_choices::difference;
use crate::store::open::{Locked, RESTORING, is_data_file, remove_retired};
use crate::store::{Options, Shared, Store};
use crate::{Digest, Error, Height, Result};

/// Blocks are put together in log records of up to this many bytes, wherever the sender's sections end. A record takes whole
/// pages, so tiny ones would waste the disk. Replay reads a record once for each group in it, so huge ones would waste time.
const LOG_RECORD_BYTES: usize = 64 << 10;

impl Options {
    /// Makes a store in `dir`, new or empty, from what [`Store::export`] wrote. Everything is hashed again and must give
    /// the `trusted` digest; otherwise this fails and leaves no store.
    ///
    /// No digest covers blocks' metadata, or empty blocks after the last that wrote something. So give the height too,
    /// with [`restore_to`](Self::restore_to), or compare it afterwards with the header that gave you the digest. Nor does
    /// a digest cover the retention and the reorg window, which are the exporting store's unless these options set them.
    pub fn restore(&self, input: impl Read, dir: impl AsRef<Path>, trusted: &Digest) -> Result<Store> {
        self.restore_to(input, dir, &RestoreTarget::new(*trusted))
    }

    /// Like [`restore`](Self::restore), but can also require a height, and be stopped from another thread.
    pub fn restore_to(&self, input: impl Read, dir: impl AsRef<Path>, target: &RestoreTarget) -> Result<Store> {
        let dir = dir.as_ref();
        let input = SnapshotReader::new(input)?;
        let mut manifest = Manifest { base: Vec::new(), others: Vec::new(), ..input.head.manifest.clone() };
        if let Some(difference) = self.params.and_then(|asked| difference(&manifest.params, &asked)) {
            return Err(rejected(format!("it has other consensus parameters: {difference}")));
        }
        input.head.info.iter().try_for_each(|stated| target.check(stated))?;

        self.check_new_log_dir(&self.disk())?;
        let existed = self.disk().list(dir).is_ok();
        let locked = Locked::made(self, dir)?;
        locked.clear(dir)?;
        manifest.seed = locked.disk.entropy();
        let context = locked.into_context(self, &manifest);
        let filled = target.cancellation.watch(&context, || self.fill(&context, input, &mut manifest, target));
        let filled = filled.unwrap_or_else(|| Err(Error::io("restore", dir, io::ErrorKind::Interrupted.into())));
        let restored = filled.and_then(|shared| {
            // Loading has synced the directory, and so the names of the runs.
            shared.durable.lock().write_again(&context, &mut context.disk.queue(&[]))?;
            Ok(shared)
        });
        let shared = restored.map_err(|error| {
            if let Err(error) = remove_all(&context, existed) {
                tracing::warn!(%error, "could not remove the files of a failed restore");
            }
            match error {
                Error::Damaged { cause, .. } => rejected(cause),
                error => error,
            }
        })?;
        drop(context);
        self.start(shared)
    }

    /// Writes and checks all files but the manifest, and enters them in `manifest`.
    fn fill(
        &self,
        context: &Arc<StoreContext>,
        mut input: SnapshotReader<impl Read>,
        manifest: &mut Manifest,
        target: &RestoreTarget,
    ) -> Result<Shared> {
        context.disk.create(&context.path(RESTORING), FileKind::Manifest)?;
        context.disk.sync_dir(&context.dir)?;
        let mut queue = context.disk.queue(&[]);
        let received = receive_runs(context, &mut input, &mut queue)?;
        let era_start = input.head.eras.clone();
        let eras = input.take_eras();
        manifest.log_start = 0;
        manifest.log_end = receive_blocks(context, &mut input, &mut queue)?;
        let tables = receive_metadata(context, &mut input, &mut queue)?;
        manifest.extras.tables = tables.specs();
        let found = input.finish()?;
        target.check(&found)?;

        // Nothing can be read below a run's floor, or in an era that is deleted.
        let floors = received.iter().map(ReceivedRun::stated_floor).chain(eras.first().map(|oldest| oldest.plan.start));
        manifest.floor = floors.fold(manifest.floor, Height::max);
        let runs = match &era_start {
            Some(start) => {
                let (list, runs) = rebuild_eras(context, start, &eras, received, &mut queue)?;
                manifest.eras = Some(list);
                runs
            }
            None => rebuild_runs(context, received)?,
        };
        manifest.base = runs.iter().map(|run| run.id()).collect();
        let shared = self.load(context, manifest.clone(), runs, tables, queue)?;
        let state = shared.tip.load().state.clone();
        if state.digest() != found.digest || state.height() != Some(found.height) {
            return Err(rejected("replaying its blocks does not give its digest"));
        }
        // The helpers have ended, and the allocator would keep their memory beside that of the store's own threads.
        colestore_runtime::release_free_memory();
        Ok(shared)
    }
}

/// Writes the blocks to a new log.
fn receive_blocks(
    context: &Arc<StoreContext>,
    input: &mut SnapshotReader<impl Read>,
    queue: &mut Queue,
) -> Result<LogEnd> {
    let mut log = Log::new(&Segments::new(context));
    let mut record = Vec::new();
    while let Some(section) = input.next_blocks()? {
        for blocks in cut_between_blocks(&section, LOG_RECORD_BYTES) {
            context.check_running()?;
            if !record.is_empty() && record.len() + blocks.len() > LOG_RECORD_BYTES {
                log.append(Events(std::mem::take(&mut record)), queue, || ())?;
            }
            record.extend_from_slice(blocks);
        }
    }
    if !record.is_empty() {
        log.append(Events(record), queue, || ())?;
    }
    Ok(log.end)
}

/// The manifest goes first and the marker last, so that a crash in between leaves no store and no obstacle.
fn remove_all(context: &StoreContext, keep_dir: bool) -> Result<()> {
    context.remove(&context.path(NAME))?;
    for name in context.disk.list(&context.dir)? {
        if is_data_file(&name) || name == DRAFT_NAME {
            context.remove(&context.path(&name))?;
        }
    }
    remove_retired(&context.disk, &context.dir)?;
    context.disk.sync_dir(&context.dir)?;
    context.remove(&context.path(RESTORING))?;
    if !keep_dir {
        context.disk.remove_dir(&context.dir)?;
    }
    Ok(())
}
