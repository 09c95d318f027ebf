//! Notices when another program deletes, moves, replaces or empties a file that the store needs.
//!
//! An open file goes on working after it has lost its name, so nothing else would show that the store can no longer be
//! opened. A merge thread therefore looks up the files by name once a second, and each commit looks up the log's tail.
//!
//! | What is lost | What happens |
//! |---|---|
//! | The log, the manifest or the log's marker | It is written again from memory. |
//! | A run or a metadata table, or the log's own directory | The store halts. |
//! | Any of these, with another file in its place | The store halts, since that file is somebody else's. |
//! | A file of an archived era | It is reported as damage. Commits do not need it, and go on. |

use std::path::Path;
use std::time::Duration;

use colestore_runtime::{Naming, Queue};
use parking_lot::Mutex;

use crate::Result;
use crate::store::Shared;
use crate::store::open::log_marker::Marker;
use crate::store::write::Writer;

const INTERVAL: Duration = Duration::from_secs(1);
/// An archive can have thousands of eras, so they take turns.
const ERAS_PER_LOOK: u64 = 8;

#[derive(Default)]
pub(crate) struct Watch(Mutex<WatchState>);

#[derive(Default)]
struct WatchState {
    looked_at: Duration,
    /// The archived era whose turn is next.
    next_era: u64,
}

impl Shared {
    /// Looks for lost files, if a second has passed since the last time.
    pub(crate) fn watch_files(&self, now: Duration, queue: &mut Queue) -> Result<()> {
        let Some(mut watch) = self.watch.0.try_lock().filter(|watch| now >= watch.looked_at + INTERVAL) else {
            return Ok(());
        };
        watch.looked_at = now;
        self.mend_lost_files(queue)?;
        // The writer may be waiting for this thread, so do not wait for it. It rewrites a lost log by itself.
        if self.segments.lost_segment().is_some()
            && let Some(mut writer) = self.writer.try_lock()
        {
            self.rewrite_lost_log(&mut writer)?;
        }
        let Some(archive) = self.tip.load().state.layout.archive().cloned() else { return Ok(()) };
        for _ in 0..ERAS_PER_LOOK.min(archive.spec.end - archive.spec.start) {
            let index = Some(watch.next_era).filter(|next| (archive.spec.start..archive.spec.end).contains(next));
            let index = index.unwrap_or(archive.spec.start);
            watch.next_era = index + 1;
            let _ = self.context.noting_damage(archive.check_files(index));
        }
        Ok(())
    }

    /// Checks every file that the manifest on disk relies on. A lost log is only noted, for `rewrite_lost_log`.
    pub(crate) fn mend_lost_files(&self, queue: &mut Queue) -> Result<()> {
        let context = &*self.context;
        let mut durable = self.durable.lock();
        context.check_running()?;
        if context.disk.has_moved(&context.dir)? {
            context.disk.notice(format!(
                "the store's directory is no longer at {}; the store goes on in its new place, so open it there next time",
                context.dir.display()
            ));
        }
        durable.runs.iter().try_for_each(|run| context.halt_if_lost(run.lost_file()))?;
        durable.tables.iter().try_for_each(|table| context.halt_if_lost(table.lost_file()))?;
        if let Some(location) = context.log_location() {
            context.halt_if_lost(Ok(context.disk.has_moved(&location.dir)?.then(|| location.dir.clone())))?;
            Marker::restore_if_missing(context, location, queue)?;
        }
        self.segments.look_for_lost_records(durable.manifest.log_end.salt)?;
        match durable.naming()? {
            (Naming::Sole | Naming::Shared, _) => Ok(()),
            (Naming::Replaced, path) => context.halt_if_lost(Ok(Some(path))),
            (Naming::Lost | Naming::Shortened, path) => {
                self.halt_unless_rewritten(&path, durable.write_again(context, queue))
            }
        }
    }

    /// Writes a whole new log if a part of the old one is lost.
    pub(crate) fn rewrite_lost_log(&self, writer: &mut Writer) -> Result<()> {
        let Some(path) = self.segments.lost_segment() else { return Ok(()) };
        let rewritten = self.publish_on_new_log(writer, &self.tip.load_full());
        self.halt_unless_rewritten(&path, rewritten)?;
        self.segments.forget_loss();
        Ok(())
    }

    /// A full disk does not halt the store, since the attempt is repeated, and no block is acknowledged meanwhile.
    fn halt_unless_rewritten(&self, path: &Path, rewritten: Result<()>) -> Result<()> {
        match rewritten {
            Ok(()) => {
                tracing::warn!("another program deleted, moved or emptied {}; it was written again", path.display());
                Ok(())
            }
            Err(error) if error.is_full_disk() => Err(error),
            Err(_) => self.context.halt_if_lost(Ok(Some(path.to_owned()))),
        }
    }
}
