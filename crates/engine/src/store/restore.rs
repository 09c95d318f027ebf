//! Makes a store from a snapshot that is trusted in nothing.
//!
//! Each run is audited and then built anew, with its own root, index and filter. The blocks go into a new log, and
//! recovery replays them. Each digest binds the one before, so if the last is the trusted one, all before it are right.
//! Only then is the manifest written, without which the directory is no store.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use colestore_proof::internal::Reader;
use colestore_runtime::{FileKind, PAYLOAD, Queue};

use super::chunks::{ChunkReader, rejected};
use super::durable::replace_manifest;
use super::manifest::{DRAFT_NAME, Manifest, NAME};
use super::open::{Locked, RESTORING, is_data_file};
use super::{Options, Shared, Store};
use crate::context::StoreContext;
use crate::log::{Events, Log, Segments};
use crate::merge::Task;
use crate::run::{Body, Run, RunFilesGuard, RunMetadata, StreamWriter, audit};
use crate::{Digest, Error, MAX_BLOCK_BYTES, Result};

const MAX_DESCRIPTION: u64 = 1 << 30;

impl Options {
    /// Makes a store in `dir`, new or empty, from what [`Store::export`] wrote. Everything is hashed again and must give
    /// the `trusted` digest; otherwise this fails and leaves no store.
    ///
    /// No digest covers blocks' metadata, or empty blocks after the last that wrote something: compare the height with
    /// the header that gave you the digest. Nor does it cover the retention and the reorg window, which are the
    /// exporting store's unless these options set them.
    pub fn restore(&self, input: impl Read, dir: impl AsRef<Path>, trusted: &Digest) -> Result<Store> {
        let dir = dir.as_ref();
        let mut input = ChunkReader::new(input)?;
        let fields = input.section(1 << 20)?;
        let mut manifest =
            Manifest::decode_fields(&mut Reader(&fields)).ok_or_else(|| rejected("its header is malformed"))?;
        if self.params.is_some_and(|params| params != manifest.params) {
            return Err(rejected(format!("it has other consensus parameters: {:?}", manifest.params)));
        }
        let existed = self.disk().list(dir).is_ok();
        let locked = Locked::made(self, dir)?;
        locked.clear(dir)?;
        manifest.seed = locked.disk.entropy();
        let run_count = std::mem::take(&mut manifest.base).len();
        manifest.others.clear();
        let context = locked.into_context(self, &manifest);
        let shared = self.fill(&context, input, manifest, run_count, trusted).map_err(|error| {
            if let Err(error) = remove_all(&context, existed) {
                tracing::warn!(%error, "could not remove the files of a failed restore");
            }
            match error {
                Error::Damaged { cause, .. } => rejected(cause),
                error => error,
            }
        })?;
        self.start(shared)
    }

    fn fill(
        &self,
        context: &Arc<StoreContext>,
        mut input: ChunkReader<impl Read>,
        mut manifest: Manifest,
        run_count: usize,
        trusted: &Digest,
    ) -> Result<Shared> {
        context.disk.create(&context.path(RESTORING), FileKind::Manifest)?;
        context.disk.sync_dir(&context.dir)?;
        let mut queue = context.disk.queue(&[]);
        let mut runs = Vec::new();
        for _ in 0..run_count {
            runs.push(receive_run(context, &mut input, &mut queue)?);
            while context.delete_slice()? {}
        }
        manifest.base = runs.iter().map(|run| run.id()).collect();
        let mut log = Log::new(&Segments::new(context));
        // A group holds less than its byte limit and one more block, and up to 2^24 entries' lengths besides.
        let max_group = u64::from(context.params.group_bytes) + 3 * MAX_BLOCK_BYTES as u64;
        while let Some(events) = Some(input.section(max_group)?).filter(|events| !events.is_empty()) {
            log.append(Events(events), &mut queue, || ())?;
        }
        input.finish()?;
        (manifest.log_start, manifest.log_end) = (0, log.end);
        drop(log);

        let shared = self.load(context, manifest.clone(), runs, queue)?;
        let state = shared.tip.load().state.clone();
        if state.digest() != *trusted || state.height().is_none() {
            return Err(rejected(format!("it has the digest {}, not the trusted {trusted}", state.digest())));
        }
        context.synced(context.disk.sync_dir(&context.dir))?;
        replace_manifest(context, &manifest, &mut shared.writer.lock().queue)?;
        Ok(shared)
    }
}

fn receive_run(context: &Arc<StoreContext>, input: &mut ChunkReader<impl Read>, queue: &mut Queue) -> Result<Arc<Run>> {
    let meta = RunMetadata::decode(&mut Reader(&input.section(MAX_DESCRIPTION)?), &context.params);
    let meta = meta.ok_or_else(|| rejected("the description of a run is malformed"))?;
    let files_guard = RunFilesGuard::fresh(context);
    let mut receive = |kind, pages: u64| {
        let mut writer = StreamWriter::create(&files_guard, kind)?;
        input.bytes((pages - 1) * PAYLOAD as u64, |bytes| writer.write(queue, bytes))?;
        writer.finish(queue)?;
        Ok::<_, Error>(writer.file)
    };
    let (state, version) =
        (receive(FileKind::State, meta.state_pages)?, receive(FileKind::Version, meta.version_pages)?);
    let body = Body { meta, state, version };
    audit(&body, None, context, queue)?;
    Task::merge(context, body.meta.spec.clone(), &[&body], 0, queue)?.complete(queue)
}

/// The manifest goes first and the marker last, so that a crash in between leaves no store and no obstacle.
fn remove_all(context: &StoreContext, keep_dir: bool) -> Result<()> {
    context.remove(&context.path(NAME))?;
    let names = context.disk.list(&context.dir)?;
    names
        .iter()
        .filter(|name| is_data_file(name) || *name == DRAFT_NAME)
        .try_for_each(|name| context.remove(&context.path(name)))?;
    context.disk.sync_dir(&context.dir)?;
    context.remove(&context.path(RESTORING))?;
    if !keep_dir {
        context.disk.remove_dir(&context.dir)?;
    }
    Ok(())
}
