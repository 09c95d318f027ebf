//! The metadata of empty blocks that has left memory, so that an idle chain does not grow for ever.
//!
//! An empty block with metadata first has a record in the dynamic group. When such records are many, the writer moves
//! them to a metadata table. No flush or merge reads a table: it lasts until the floor passes it or a rewind undoes it.
//!
//! Invariants: the tables are in order of height and do not overlap. Where a group or a run has a block's record, that
//! counts and a table's row does not. If the dynamic group has the record of one empty block, it has those of all later
//! empty blocks with metadata too, so no table is needed for them.

use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::{Pages, Queue};

use super::State;
use crate::run::{MetadataTable, TableSpec, TableWriter};
use crate::{Height, Result};

/// Tables are joined up to this size, 8 MiB, which bounds what one commit copies.
pub(crate) const MAX_TABLE_PAGES: u64 = 2048;

/// The metadata tables of a state.
#[derive(Default)]
pub(crate) struct MetadataTables {
    tables: Vec<MetadataTable>,
    /// The newest block when records were last moved, unless the store has been reopened or rewound since.
    moved_at: Option<Height>,
}

impl MetadataTables {
    pub(crate) fn new(tables: Vec<MetadataTable>) -> Arc<Self> {
        debug_assert!(tables.is_sorted_by(|a, b| a.spec.last < b.spec.first));
        Arc::new(Self { tables, moved_at: None })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &MetadataTable> {
        self.tables.iter()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub(crate) fn specs(&self) -> Vec<TableSpec> {
        self.iter().map(|table| table.spec).collect()
    }

    pub(super) fn find(&self, pages: &mut Pages<'_>, height: Height) -> Result<Option<Bytes>> {
        let table = self.tables.get(self.tables.partition_point(|table| table.spec.last < height));
        table.filter(|table| table.spec.first <= height).map_or(Ok(None), |table| table.find(pages, height))
    }

    /// The tables after a rewind to `height`.
    pub(crate) fn up_to(&self, height: Height) -> Arc<Self> {
        let mut tables: Vec<_> = self.iter().filter(|table| table.spec.first <= height).cloned().collect();
        if let Some(newest) = tables.last_mut() {
            newest.spec.last = newest.spec.last.min(height);
        }
        Self::new(tables)
    }
}

impl State {
    /// Lets go of the tables that lie wholly below the floor.
    #[inline]
    pub(crate) fn drop_pruned_metadata(&mut self) {
        if self.metadata.tables.first().is_some_and(|oldest| oldest.spec.last < self.floor) {
            let tables = self.metadata.iter().filter(|table| table.spec.last >= self.floor).cloned().collect();
            self.metadata = Arc::new(MetadataTables { tables, moved_at: self.metadata.moved_at });
        }
    }

    /// Takes the tables of a committed ancestor. A proposal needs this if records were moved after it was made.
    #[inline]
    pub(crate) fn adopt_metadata(&mut self, ancestor: &Self) {
        if !Arc::ptr_eq(&self.metadata, &ancestor.metadata) {
            self.metadata = ancestor.metadata.clone();
            if let Some(height) = self.metadata.moved_at {
                Arc::make_mut(&mut self.dynamic).forget_empty_blocks(height);
            }
        }
    }

    /// The same state, with the records of the dynamic group's empty blocks moved to a table that is synced.
    pub(crate) fn with_metadata_moved(&self, queue: &mut Queue) -> Result<Self> {
        let records = || self.dynamic.records().filter(|record| record.summary.is_none());
        let Some(first) = records().next() else { return Ok(self.clone()) };
        let mut tables =
            first.height.checked_sub(1).map_or(Vec::new(), |last| self.metadata.up_to(last).tables.clone());

        // The new table takes in older ones of its own size or less. So tables stay few, and each row is copied seldom.
        let mut pages = records().map(|record| record.metadata.len() as u64 + 4).sum::<u64>() / 4096 + 2;
        let mut joined = Vec::new();
        while let Some(older) =
            tables.pop_if(|older| older.spec.pages < 2 * pages && older.spec.pages + pages <= MAX_TABLE_PAGES)
        {
            pages += older.spec.pages;
            joined.push(older);
        }
        let mut writer = TableWriter::new(&self.context)?;
        for older in joined.iter().rev() {
            older.visit(self.floor, queue, |queue, height, metadata| writer.push(queue, height, metadata))?;
        }
        for record in records().filter(|record| record.height >= self.floor) {
            writer.push(queue, record.height, &record.metadata)?;
        }
        tables.extend(writer.finish(queue)?);

        let mut state = Self { metadata: Arc::new(MetadataTables { tables, moved_at: self.height() }), ..self.clone() };
        Arc::make_mut(&mut state.dynamic).forget_empty_blocks(Height::MAX);
        Ok(state)
    }
}
