//! The last part of a snapshot file, which carries the metadata tables: sections of rows, then an empty section.
//!
//! It is there only if the head announces it. No digest binds metadata, so a restore checks only that the rows are in
//! order and lie within the chain.

use std::io::Read;
use std::sync::Arc;

use colestore_proof::internal::Reader;
use colestore_runtime::Queue;

use super::SnapshotReader;
use crate::Result;
use crate::context::StoreContext;
use crate::run::{TableWriter, put_row, take_row};
use crate::state::{MAX_TABLE_PAGES, MetadataTables, State};

/// A section ends with the row that takes it to this length.
pub(crate) const SECTION_BYTES: usize = 64 << 10;

/// Passes each section of this part to `take`. A state without tables has none.
pub(crate) fn metadata_sections(
    state: &State,
    queue: &mut Queue,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    if state.metadata.is_empty() {
        return Ok(());
    }
    let mut section = Vec::new();
    for table in state.metadata.iter() {
        table.visit(state.floor, queue, |_, height, metadata| {
            put_row(&mut section, height, metadata);
            if section.len() >= SECTION_BYTES {
                take(&section)?;
                section.clear();
            }
            Ok(())
        })?;
    }
    if !section.is_empty() {
        take(&section)?;
    }
    take(&[])
}

/// Writes the rows of this part to new tables.
pub(crate) fn receive_metadata(
    context: &Arc<StoreContext>,
    input: &mut SnapshotReader<impl Read>,
    queue: &mut Queue,
) -> Result<Arc<MetadataTables>> {
    let mut tables = Vec::new();
    let mut open: Option<TableWriter> = None;
    while let Some(section) = input.next_metadata()? {
        context.check_running()?;
        let mut writer = open.take().map_or_else(|| TableWriter::new(context), Ok)?;
        let mut rows = Reader(&section);
        while let Some((height, metadata)) = take_row(&mut rows) {
            writer.push(queue, height, metadata)?;
        }
        if writer.pages() < MAX_TABLE_PAGES {
            open = Some(writer);
        } else {
            tables.extend(writer.finish(queue)?);
        }
    }
    if let Some(writer) = open {
        tables.extend(writer.finish(queue)?);
    }
    Ok(MetadataTables::new(tables))
}
