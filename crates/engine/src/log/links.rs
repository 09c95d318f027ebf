//! Keeps the log from changing a file that has a second name, as in a copy made with `cp -al`.
//!
//! Log segments are the only files of a store that are written in place. A writer that opens a store replaces each
//! linked segment by a copy of its own. A segment that gets a link later is no longer written or used again.

use colestore_runtime::{AlignedBuf, FileKind, Queue};

use super::segments::Segment;
use crate::Result;
use crate::context::StoreContext;

/// The name of a segment's copy until it is complete.
pub(crate) const SEGMENT_DRAFT: &str = "SEGMENT.new";

const COPY_BYTES: u64 = 1 << 20;

/// Puts a copy in the place of a segment, and opens it for writing. Sync the directory before the first write.
pub(super) fn replace_by_copy(context: &StoreContext, segment: &mut Segment, queue: &mut Queue) -> Result<()> {
    let draft = context.log_dir().join(SEGMENT_DRAFT);
    // One that a crash has left may be linked too.
    context.remove(&draft)?;
    let mut write_draft = || -> Result<()> {
        let copy = context.disk.create(&draft, FileKind::Log)?;
        let mut buffer = AlignedBuf::default();
        for offset in (0..segment.len).step_by(COPY_BYTES as usize) {
            buffer.resize((segment.len - offset).min(COPY_BYTES) as usize);
            queue.read(&segment.file, offset, &mut buffer)?;
            queue.write(&copy, offset, &buffer)?;
        }
        Ok(queue.sync(&[&copy])?)
    };
    write_draft().inspect_err(|_| drop(context.remove(&draft)))?;
    context.disk.rename(&draft, segment.file.path())?;
    segment.file = context.disk.open(segment.file.path(), FileKind::Log, true)?;
    Ok(())
}
