//! Checks the checksums of a run's file, whatever its pages hold.

use std::path::Path;

use colestore_runtime::{AlignedBuf, FileKind, PAGE, PAYLOAD, Queue, page_is_intact};

use super::Pause;
use crate::context::StoreContext;
use crate::run::files::{RunId, check_header};
use crate::run::format::stream::damaged;
use crate::{Error, Result};

/// Reports each stretch of bad pages in one file, and returns the file's size.
pub(crate) fn audit_pages(
    context: &StoreContext,
    dir: &Path,
    (id, kind): (RunId, FileKind),
    queue: &mut Queue,
    pause: &Pause<'_>,
    report: &mut impl FnMut(Error),
) -> Result<u64> {
    let file = id.open_in(context, dir, kind)?;
    let pages = file.file().len()? / PAGE as u64;
    let mut buffer = AlignedBuf::default();
    let mut previous_intact = true;
    let mut first = 0;
    while first < pages {
        // A commit's sync waits for the disk, so the reads are no longer than a merge's writes.
        let count = (pages - first).min(context.activity.piece() / PAGE as u64);
        buffer.resize(count as usize * PAGE);
        queue.read(file.file(), first * PAGE as u64, &mut buffer)?;
        for (page, number) in buffer.chunks(PAGE).zip(first..) {
            let intact = page_is_intact(page, file.salt(), number);
            if !intact && previous_intact {
                report(damaged(&file, number * PAYLOAD as u64, "a page fails its checksum"));
            } else if intact && number == 0 {
                check_header(&file, kind, page)?;
            }
            previous_intact = intact;
        }
        first += count;
        pause(count * PAGE as u64)?;
    }
    Ok(pages * PAGE as u64)
}
