//! Checks the checksums of a run's file, whatever its pages hold.

use std::path::Path;

use colestore_runtime::{AlignedBuf, FileKind, PAGE, PAYLOAD, Queue, page_is_intact};

use crate::context::StoreContext;
use crate::run::files::{RunId, check_header};
use crate::run::format::stream::damaged;
use crate::{Error, Result};

const PAGES_PER_READ: u64 = 256;

/// Reports each stretch of bad pages in one file, and returns the file's size.
pub(crate) fn audit_pages(
    context: &StoreContext,
    dir: &Path,
    id: RunId,
    kind: FileKind,
    queue: &mut Queue,
    report: &mut impl FnMut(Error),
) -> Result<u64> {
    let file = id.open_in(context, dir, kind)?;
    let pages = file.file().len()? / PAGE as u64;
    let mut buffer = AlignedBuf::default();
    let mut previous_intact = true;
    for first in (0..pages).step_by(PAGES_PER_READ as usize) {
        buffer.resize((pages - first).min(PAGES_PER_READ) as usize * PAGE);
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
    }
    Ok(pages * PAGE as u64)
}
