//! Writes a run, given its keys in order. Apart from the filter and the learned index, its memory does not grow with
//! the run.
//!
//! It takes keys in batches, so that the nodes of many small version trees can be hashed together in SIMD lanes.

pub(crate) mod backlog;
pub(crate) mod input;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use colestore_proof::internal::{Domain, Subtree, Value, ZERO, hash, leaf_message};
use colestore_runtime::cores::give_way;
use colestore_runtime::{FileKind, Queue};

use self::backlog::Backlog;
use self::input::Inputs;
use super::files::RunFilesGuard;
use super::format::filter::FilterBuilder;
use super::format::item::{
    Apart, Extent, Item, ItemValue, Items, MAX_INLINE_VALUE, Place, PlacedValue, RecordWriter, Stored,
};
use super::format::merkle::MerkleBuilder;
use super::format::metadata::{RunMetadata, RunSpec};
use super::format::state::{InlineVersion, Leaf, StateWriter};
use super::format::stream::StreamWriter;
use super::format::table::BlockTable;
use super::format::version_tree::{CHAIN_START, Kind, Purpose, TreeSpec, VersionTrees, hash_versions};
use super::{Body, Run};
use crate::block::key::HashedKey;
use crate::block::record::BlockRecord;
use crate::context::StoreContext;
use crate::hash::batch::BatchHasher;
use crate::{Digest, Error, HashFunction, Result};

/// A batch ends at this many items or bytes. That is under a millisecond of work, which makes one slice of a job.
const BATCH_ITEMS: usize = 768;
const BATCH_BYTES: usize = 128 << 10;
/// It also ends when its stored subtrees have this many bytes. Cutting a tree may load them all, and an item of two bytes
/// on disk takes a hundred times that in memory.
const BATCH_STORED_BYTES: u64 = 512 << 10;

/// A complete subtree of this level or more gets a record of its own. Reads can then skip it, and merges can copy it
/// without hashing it again.
const STORED_LEVEL: u8 = 3;

pub(crate) struct RunBuilder {
    spec: RunSpec,
    /// The batch. Push all of a key's items, oldest first and ending in a version, then call `end_key`.
    pub(crate) items: Items,
    /// For each key of the batch, its bytes in `key_bytes` and its items.
    keys: Vec<(Range<usize>, Range<usize>)>,
    key_bytes: Vec<u8>,
    hasher: BatchHasher,
    trees: VersionTrees,
    filter: FilterBuilder,
    merkle: MerkleBuilder,
    table: BlockTable,
    /// The last non-empty block below the floor. Its record is kept, so that a restore can check that no block above
    /// the floor is missing.
    last_expired: Option<(Digest, BlockRecord)>,
    leaf_bytes: u64,
    state: StateWriter,
    version: StreamWriter,
    backlog: Backlog,
    hash: StreamWriter,
    files_guard: RunFilesGuard,
}

impl RunBuilder {
    pub(crate) fn new(context: &Arc<StoreContext>, spec: RunSpec, max_keys: u64) -> Result<Self> {
        let files_guard = RunFilesGuard::fresh(context);
        Ok(Self {
            spec,
            items: Items::default(),
            keys: Vec::new(),
            key_bytes: Vec::new(),
            hasher: BatchHasher::new(context.params.hash),
            trees: VersionTrees::new(&context.params),
            filter: FilterBuilder::new(max_keys),
            merkle: MerkleBuilder::new(&context.params),
            table: BlockTable::new(),
            last_expired: None,
            leaf_bytes: 0,
            state: StateWriter::new(StreamWriter::create(&files_guard, FileKind::State)?),
            version: StreamWriter::create(&files_guard, FileKind::Version)?,
            backlog: Backlog::default(),
            hash: StreamWriter::create(&files_guard, FileKind::Hash)?,
            files_guard,
        })
    }

    pub(crate) fn context(&self) -> &StoreContext {
        &self.files_guard.context
    }

    /// Ends a key: the items pushed since the last call are those of `key`. If there are none, the key is left out of
    /// the run.
    #[inline]
    pub(crate) fn end_key(&mut self, key: &[u8]) {
        give_way(1);
        let items = self.keys.last().map_or(0, |(_, items)| items.end)..self.items.list.len();
        if !items.is_empty() {
            self.keys.push((self.key_bytes.len()..self.key_bytes.len() + key.len(), items));
            self.key_bytes.extend_from_slice(key);
        }
    }

    /// Writes a leaf that has one short version and no history, without the detour through `items`. Most of a compaction
    /// is this. It may come only before the batch's first `end_key`.
    #[inline]
    pub(crate) fn copy_leaf(&mut self, key: &[u8], version: &InlineVersion<'_>) -> Result<()> {
        debug_assert!(self.items.list.is_empty() && self.backlog_bytes() == 0);
        let context = &*self.files_guard.context;
        let value = Value::new(context.params.hash, Some(version.value));
        self.hasher.push(Domain::Leaf, |out| leaf_message(out, key, version.height, &value, None));
        self.filter.push(HashedKey::new(key, context.seed).hash);
        self.leaf_bytes += (key.len() + version.value.len()) as u64;
        self.state
            .push_encoded(key, version.encoded)
            .ok_or_else(|| context.inconsistent("a run's keys are out of order"))
    }

    /// The lengths of the keys and values of the leaves written so far.
    #[inline]
    pub(crate) fn leaf_bytes(&self) -> u64 {
        self.leaf_bytes
    }

    #[inline]
    pub(crate) fn batch_is_full(&self) -> bool {
        self.items.list.len() >= BATCH_ITEMS
            || self.items.data.len() + self.key_bytes.len() >= BATCH_BYTES
            || self.items.stored_bytes >= BATCH_STORED_BYTES
    }

    /// Hashes and writes the batch.
    pub(crate) fn write_batch(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        self.start_batch(inputs)?;
        while self.backlog_bytes() > 0 {
            self.continue_batch(inputs)?;
        }
        Ok(())
    }

    /// What remains to be written of the batch. Nothing else may be added to the run until this is 0.
    pub(crate) fn backlog_bytes(&self) -> u64 {
        self.backlog.len()
    }

    /// Writes one more slice of the batch.
    pub(crate) fn continue_batch(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        self.backlog.write_slice(inputs, &mut self.version)
    }

    /// Hashes the batch, and writes as much of it as fits in one slice.
    pub(crate) fn start_batch(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        debug_assert_eq!(self.backlog_bytes(), 0);
        self.backlog.start_slice();
        // The leaves that `copy_leaf` has written come first.
        self.merkle.extend(self.hasher.finish());
        let roots = self.build_version_trees(inputs)?;
        let function = self.files_guard.context.params.hash;
        let seed = self.files_guard.context.seed;
        let mut writer = HistoryWriter {
            function,
            trees: &self.trees,
            items: &self.items,
            inputs,
            out: &mut self.version,
            backlog: &mut self.backlog,
        };
        let mut record = RecordWriter::default();
        for ((key, items), root) in self.keys.iter().zip(roots) {
            let key = &self.key_bytes[key.clone()];
            self.filter.push(HashedKey::new(key, seed).hash);
            let Item::Version(height, value) = &self.items.list[items.end - 1] else {
                return Err(self.files_guard.context.inconsistent("a key's versions are out of order"));
            };
            let history = root.map(|root| writer.history(root, &mut record)).transpose()?;
            let leaf = Leaf { height: *height, value: writer.place(value)?, history };
            self.leaf_bytes += key.len() as u64 + leaf.value.len();
            give_way(1);
            self.hasher.push(Domain::Leaf, |out| leaf.message(function, key, out));
            self.state
                .push(key, &leaf)
                .ok_or_else(|| self.files_guard.context.inconsistent("a run's keys are out of order"))?;
        }
        self.merkle.extend(self.hasher.finish());
        self.items.clear();
        self.keys.clear();
        self.key_bytes.clear();
        self.trees.clear();
        self.hash.write(inputs.queue, &std::mem::take(&mut self.merkle.pages))?;
        self.state.stream.write_if_full(inputs.queue)
    }

    /// The version tree of each key of the batch that has one.
    fn build_version_trees(&mut self, inputs: &mut Inputs<'_>) -> Result<Vec<Option<u32>>> {
        let params = &self.files_guard.context.params;
        let earlier = |items: &Range<usize>| items.start..items.end - 1;
        for (key, items) in &self.keys {
            hash_versions(&mut self.hasher, params, &self.key_bytes[key.clone()], &self.items, earlier(items));
        }
        let mut hashes = self.hasher.finish().iter();
        let anchor = if self.spec.key.position.index == 0 { CHAIN_START } else { 0 };
        let purpose = Purpose::Prune { floor: self.spec.floor };
        let mut roots = Vec::with_capacity(self.keys.len());
        for (key, items) in &self.keys {
            give_way(items.len() as u32);
            roots.push(match self.items.list[items.end - 1] {
                Item::Version(next, _) if items.len() > 1 => {
                    let key = &self.key_bytes[key.clone()];
                    let tree = TreeSpec { key, items: earlier(items), next, anchor, purpose };
                    Some(self.trees.cut(&tree, &mut self.items, &mut hashes, inputs)?)
                }
                _ => None,
            });
        }
        self.trees.hash();
        Ok(roots)
    }

    /// Adds a block's record, after the last batch. `parent` is the digest before that block.
    pub(crate) fn push_record(&mut self, parent: Digest, record: &BlockRecord, queue: &mut Queue) -> Result<()> {
        if record.summary.is_some() {
            self.spec.first = self.spec.first.min(record.height);
        }
        if record.height >= self.spec.floor {
            self.push_last_expired();
            self.table.push(parent, record, &mut self.version);
        } else if record.summary.is_some() {
            self.last_expired = Some((parent, record.clone()));
        }
        self.version.write_if_full(queue)
    }

    fn push_last_expired(&mut self) {
        if let Some((parent, record)) = self.last_expired.take() {
            self.table.push(parent, &record, &mut self.version);
        }
    }

    /// Writes the rest and syncs the files. Their names become durable with the manifest that first lists them.
    pub(crate) fn finish(mut self, queue: &mut Queue) -> Result<Run> {
        self.push_last_expired();
        let (root, rows) = self.merkle.finish();
        let root = root.or(self.spec.key.position.is_bottom().then_some(ZERO));
        let root = root.ok_or_else(|| self.files_guard.context.inconsistent("a run to be rebuilt has no entries"))?;
        self.hash.write(queue, &self.merkle.pages)?;
        let index = self.state.finish();
        let filter = self.filter.finish(self.state.leaves);
        let meta = RunMetadata {
            spec: self.spec,
            leaves: self.state.leaves,
            leaf_bytes: self.leaf_bytes,
            state_pages: self.state.stream.finish(queue)?,
            version_pages: self.version.finish(queue)?,
            table: self.table,
        };
        let mut index_file = StreamWriter::create(&self.files_guard, FileKind::Index)?;
        let mut run = Run {
            body: Body { meta, state: self.state.stream.file, version: self.version.file },
            hash_pages: self.hash.finish(queue)?,
            hash: self.hash.file,
            index_pages: 0,
            root,
            rows,
            index,
            filter,
            details: OnceLock::new(),
            newest_copy: OnceLock::new(),
            files_guard: self.files_guard,
        };
        run.files_guard.cached = run.cached_files();
        run.write_index(&mut index_file, queue)?;
        let files = [&run.body.state, &run.body.version, &run.hash, &index_file.file].map(|file| file.file());
        run.files_guard.context.synced(queue.sync(&files))?;
        if !run.files_guard.context.read_only
            && let Some(path) = run.lost_file()?
        {
            return Err(Error::io("finish", path, std::io::Error::other("another program deleted or moved it")));
        }
        Ok(run)
    }
}

/// Writes version trees to the version file, with a hash in place of each subtree that may be pruned.
struct HistoryWriter<'a, 'b> {
    function: HashFunction,
    trees: &'a VersionTrees,
    items: &'a Items,
    inputs: &'a mut Inputs<'b>,
    out: &'a mut StreamWriter,
    backlog: &'a mut Backlog,
}

impl<'a> HistoryWriter<'a, '_> {
    fn history(&mut self, root: u32, record: &mut RecordWriter) -> Result<(Subtree, Extent)> {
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
    fn place(&mut self, value: &ItemValue) -> Result<PlacedValue<'a>> {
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
        Place { input: 0, offset: self.out.offset() + self.backlog.len() }
    }
}

#[cfg(test)]
mod tests {
    use colestore_proof::internal::Subtree;
    use colestore_runtime::SimDisk;

    use super::*;
    use crate::Options;
    use crate::run::format::item::{Extent, Place, RecordWriter, Stored, VersionFiles};
    use crate::run::{Position, RunKey};

    /// A version file of which only one record is ever read.
    struct OneRecord(Vec<u8>);

    impl VersionFiles for OneRecord {
        fn read(&mut self, _: Place, _: usize) -> Result<bytes::Bytes> {
            Ok(self.0.clone().into())
        }

        fn damaged(&self, _: Place, cause: &'static str) -> Error {
            Error::InvalidInput(cause.into())
        }
    }

    #[test]
    fn a_few_keys_with_large_stored_subtrees_fill_a_batch() {
        let store = Options::new().simulated(&SimDisk::new(1)).create("/store").unwrap();
        let spec = RunSpec::derived(RunKey { position: Position::bottom(0), digest: store.snapshot().digest() }, 0);
        let mut builder = RunBuilder::new(store.context(), spec, 1000).unwrap();

        let place = Place { input: 0, offset: 0 };
        let subtree = Extent { place, len: 40 << 10, record_len: 40 << 10 };
        let mut record = RecordWriter::default();
        record.stored(&Stored { subtree: Subtree::default(), first: 0, last: 20_000, extent: subtree });
        let record_len = record.bytes.len() as u64;
        let history = Extent { place, len: subtree.len + record_len, record_len };
        let mut file = OneRecord(record.bytes);

        let mut keys = 0u32;
        while !builder.batch_is_full() {
            builder.items.load(&mut file, history).unwrap();
            builder.items.push_version(20_001, None);
            builder.end_key(&keys.to_be_bytes());
            keys += 1;
        }
        assert_eq!(keys, 13);
        builder.items.clear();
        builder.key_bytes.clear();
        assert!(!builder.batch_is_full());
    }
}
