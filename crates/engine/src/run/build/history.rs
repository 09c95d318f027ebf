//! Writes version trees to the version file, with a hash in place of each subtree that may be pruned.

use colestore_proof::internal::{Domain, Subtree, hash};

use super::backlog::Backlog;
use super::input::Inputs;
use crate::run::format::item::{
    Apart, Extent, Item, ItemValue, Items, MAX_INLINE_VALUE, Place, PlacedValue, RecordWriter, Stored,
};
use crate::run::format::stream::StreamWriter;
use crate::run::format::version_tree::{Kind, VersionTrees};
use crate::{HashFunction, Result};

/// A complete subtree of this level or more gets a record of its own. Reads can then skip it, and merges can copy it
/// without hashing it again.
const STORED_LEVEL: u8 = 3;

pub(super) struct HistoryWriter<'a, 'b> {
    pub(super) function: HashFunction,
    pub(super) trees: &'a VersionTrees,
    pub(super) items: &'a Items,
    pub(super) inputs: &'a mut Inputs<'b>,
    pub(super) out: &'a mut StreamWriter,
    pub(super) backlog: &'a mut Backlog,
}

impl<'a> HistoryWriter<'a, '_> {
    pub(super) fn history(&mut self, root: u32, record: &mut RecordWriter) -> Result<(Subtree, Extent)> {
        Ok((self.trees.nodes[root as usize].subtree, self.record(&[root], record)?))
    }

    fn record(&mut self, nodes: &[u32], record: &mut RecordWriter) -> Result<Extent> {
        let place = self.here();
        record.clear();
        nodes.iter().try_for_each(|&node| self.node(node, record))?;
        self.backlog.write(self.inputs.queue, &record.bytes, self.out)?;
        Ok(Extent { place, len: self.here().offset - place.offset, record_len: record.bytes.len() as u64 })
    }

    fn node(&mut self, index: u32, record: &mut RecordWriter) -> Result<()> {
        let trees = self.trees;
        let items = self.items;
        let node = &trees.nodes[index as usize];
        match (node.kind, node.heights) {
            _ if node.is_prunable() => record.pruned(node.subtree),
            (Kind::Item(item), _) => match &items.list[item as usize] {
                Item::Version(height, value) => record.version(*height, &self.place(value)?),
                Item::Pruned(subtree) => record.pruned(*subtree),
                Item::Stored(stored) => {
                    self.backlog.copy(self.inputs, stored.extent.place, stored.extent.len, self.out)?;
                    record.stored(stored);
                }
            },
            (Kind::Inner(start, len), Some((first, last))) if node.complete && node.subtree.level >= STORED_LEVEL => {
                let extent = self.record(trees.children(start, len), &mut RecordWriter::default())?;
                record.stored(&Stored { subtree: node.subtree, first, last, extent });
            }
            (Kind::Inner(start, len), _) => {
                trees.children(start, len).iter().try_for_each(|&child| self.node(child, record))?;
            }
        }
        Ok(())
    }

    /// Decides where a value goes. A long one is written to the version file now.
    #[inline]
    pub(super) fn place(&mut self, value: &ItemValue) -> Result<PlacedValue<'a>> {
        let place = self.here();
        Ok(match *value {
            ItemValue::Deleted => PlacedValue::Deleted,
            ItemValue::Here { start, len } if len as usize <= MAX_INLINE_VALUE => {
                PlacedValue::Inline(self.items.at(start, len))
            }
            ItemValue::Here { start, len } => {
                let bytes = self.items.at(start, len);
                self.backlog.write(self.inputs.queue, bytes, self.out)?;
                PlacedValue::Apart(Apart { place, len, hash: hash(self.function, Domain::Value, bytes) })
            }
            ItemValue::Apart(apart) => {
                self.backlog.copy(self.inputs, apart.place, apart.len.into(), self.out)?;
                PlacedValue::Apart(Apart { place, ..apart })
            }
        })
    }

    #[inline]
    fn here(&self) -> Place {
        self.backlog.end_of(self.out)
    }
}
