//! Writes a run from its keys in order, in memory that does not grow with the run but for its filter and index.
//!
//! Keys are taken in batches, so that the hashes of many small version trees share lanes.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use colestore_proof::internal::{Domain, Subtree, hash};
use colestore_runtime::cores::give_way;
use colestore_runtime::{FileKind, Queue};

use super::facts::{Facts, Outline};
use super::files::Claim;
use super::filter::Filter;
use super::forest::{CHAIN_START, Forest, Kind, Purpose, Seedling, hash_versions};
use super::input::Inputs;
use super::item::{Apart, Extent, Item, ItemValue, Items, MAX_INLINE_VALUE, Place, PlacedValue, RecordWriter, Stored};
use super::merkle::MerkleBuilder;
use super::state::{Leaf, StateWriter};
use super::stream::StreamWriter;
use super::table::BlockTable;
use super::{Body, Run};
use crate::home::Home;
use crate::key::Probe;
use crate::lanes::Lanes;
use crate::record::BlockRecord;
use crate::{Digest, HashFunction, Result};

/// A batch is under a millisecond of work, which is the slice that merges are scheduled in.
const BATCH_ITEMS: usize = 768;
const BATCH_BYTES: usize = 128 << 10;

/// A complete subtree of this level or more gets a record of its own, so that reads and merges can pass it by its hash.
const STORED_LEVEL: u8 = 3;

pub(crate) struct RunBuilder {
    outline: Outline,
    /// The batch. Push all of a key's items, oldest first and ending in a version, then call `end_key`.
    pub(crate) items: Items,
    /// For each key of the batch, its bytes in `key_bytes` and its items.
    keys: Vec<(Range<usize>, Range<usize>)>,
    key_bytes: Vec<u8>,
    lanes: Lanes,
    forest: Forest,
    filter: Filter,
    merkle: MerkleBuilder,
    table: BlockTable,
    /// The last non-empty block below the floor. Its record stays, to show that none above the floor is missing.
    last_expired: Option<(Digest, BlockRecord)>,
    state: StateWriter,
    version: StreamWriter,
    hash: StreamWriter,
    claim: Claim,
}

impl RunBuilder {
    pub(crate) fn new(home: &Arc<Home>, outline: Outline, max_keys: u64) -> Result<Self> {
        let claim = Claim::fresh(home);
        Ok(Self {
            outline,
            items: Items::default(),
            keys: Vec::new(),
            key_bytes: Vec::new(),
            lanes: Lanes::new(home.params.hash),
            forest: Forest::new(&home.params),
            filter: Filter::new(max_keys),
            merkle: MerkleBuilder::new(&home.params),
            table: BlockTable::new(),
            last_expired: None,
            state: StateWriter::new(StreamWriter::create(&claim, FileKind::State)?),
            version: StreamWriter::create(&claim, FileKind::Version)?,
            hash: StreamWriter::create(&claim, FileKind::Hash)?,
            claim,
        })
    }

    /// Gives the items pushed since the last call to `key`. Without any, the key is not in this run.
    #[inline]
    pub(crate) fn end_key(&mut self, key: &[u8]) {
        give_way(1);
        let items = self.keys.last().map_or(0, |(_, items)| items.end)..self.items.list.len();
        if !items.is_empty() {
            self.keys.push((self.key_bytes.len()..self.key_bytes.len() + key.len(), items));
            self.key_bytes.extend_from_slice(key);
        }
    }

    #[inline]
    pub(crate) fn batch_is_full(&self) -> bool {
        self.items.list.len() >= BATCH_ITEMS || self.items.data.len() + self.key_bytes.len() >= BATCH_BYTES
    }

    /// Hashes and writes the batch.
    pub(crate) fn write_batch(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        let roots = self.grow_histories(inputs)?;
        let (function, seed) = (self.claim.home.params.hash, self.claim.home.seed);
        let mut writer =
            HistoryWriter { function, forest: &self.forest, items: &self.items, inputs, out: &mut self.version };
        let (mut record, mut key_hashes) = (RecordWriter::default(), Vec::with_capacity(self.keys.len()));
        for ((key, items), root) in self.keys.iter().zip(roots) {
            let key = &self.key_bytes[key.clone()];
            key_hashes.push(Probe::new(key, seed).hash);
            self.filter.prefetch(key_hashes[key_hashes.len() - 1]);
            let Item::Version(height, value) = &self.items.list[items.end - 1] else {
                return Err(self.claim.home.inconsistent("a key's versions are out of order"));
            };
            let history = root.map(|root| writer.history(root, &mut record)).transpose()?;
            let leaf = Leaf { height: *height, value: writer.place(value)?, history };
            give_way(1);
            self.lanes.push(Domain::Leaf, |out| leaf.message(function, key, out));
            self.state.push(key, &leaf).ok_or_else(|| self.claim.home.inconsistent("a run's keys are out of order"))?;
        }
        key_hashes.into_iter().for_each(|hash| self.filter.insert(hash));
        self.merkle.extend(self.lanes.finish());
        self.items.clear();
        self.keys.clear();
        self.key_bytes.clear();
        self.forest.clear();
        self.hash.write(inputs.queue, &std::mem::take(&mut self.merkle.pages))?;
        self.state.stream.spill(inputs.queue)
    }

    /// The version tree of each key of the batch that has one.
    fn grow_histories(&mut self, inputs: &mut Inputs<'_>) -> Result<Vec<Option<u32>>> {
        let params = &self.claim.home.params;
        let earlier = |items: &Range<usize>| items.start..items.end - 1;
        for (key, items) in &self.keys {
            hash_versions(&mut self.lanes, params, &self.key_bytes[key.clone()], &self.items, earlier(items));
        }
        let mut hashes = self.lanes.finish().iter();
        let anchor = if self.outline.key.position.index == 0 { CHAIN_START } else { 0 };
        let purpose = Purpose::Prune { floor: self.outline.floor };
        let mut roots = Vec::with_capacity(self.keys.len());
        for (key, items) in &self.keys {
            give_way(items.len() as u32);
            roots.push(match self.items.list[items.end - 1] {
                Item::Version(next, _) if items.len() > 1 => {
                    let key = &self.key_bytes[key.clone()];
                    let seedling = Seedling { key, items: earlier(items), next, anchor, purpose };
                    Some(self.forest.plant(&seedling, &mut self.items, &mut hashes, inputs)?)
                }
                _ => None,
            });
        }
        self.forest.hash();
        Ok(roots)
    }

    /// Adds a block's record, after the last batch. `parent` is the digest before that block.
    pub(crate) fn push_record(&mut self, parent: Digest, record: &BlockRecord, queue: &mut Queue) -> Result<()> {
        if record.summary.is_some() {
            self.outline.first = self.outline.first.min(record.height);
        }
        if record.height >= self.outline.floor {
            self.push_last_expired();
            self.table.push(parent, record, &mut self.version);
        } else if record.summary.is_some() {
            self.last_expired = Some((parent, record.clone()));
        }
        self.version.spill(queue)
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
        let root = root.ok_or_else(|| self.claim.home.inconsistent("a run to be rebuilt has no entries"))?;
        self.hash.write(queue, &self.merkle.pages)?;
        let index = self.state.finish();
        self.filter.shrink(self.state.leaves);
        let facts = Facts {
            outline: self.outline,
            leaves: self.state.leaves,
            state_pages: self.state.stream.finish(queue)?,
            version_pages: self.version.finish(queue)?,
            table: self.table,
        };
        let mut index_file = StreamWriter::create(&self.claim, FileKind::Index)?;
        let mut run = Run {
            body: Body { facts, state: self.state.stream.file, version: self.version.file },
            hash_pages: self.hash.finish(queue)?,
            hash: self.hash.file,
            index_pages: 0,
            root,
            rows,
            index,
            filter: self.filter,
            successor: OnceLock::new(),
            claim: self.claim,
        };
        run.claim.cached = run.cached_files();
        run.write_index(&mut index_file, queue)?;
        let files = [&run.body.state, &run.body.version, &run.hash, &index_file.file].map(|file| file.file());
        run.claim.home.synced(queue.sync(&files))?;
        Ok(run)
    }
}

/// Writes version trees to the version file, without what is prunable.
struct HistoryWriter<'a, 'b> {
    function: HashFunction,
    forest: &'a Forest,
    items: &'a Items,
    inputs: &'a mut Inputs<'b>,
    out: &'a mut StreamWriter,
}

impl<'a> HistoryWriter<'a, '_> {
    fn history(&mut self, root: u32, record: &mut RecordWriter) -> Result<(Subtree, Extent)> {
        Ok((self.forest.nodes[root as usize].subtree, self.record(&[root], record)?))
    }

    fn record(&mut self, nodes: &[u32], record: &mut RecordWriter) -> Result<Extent> {
        let place = self.here();
        record.clear();
        nodes.iter().try_for_each(|&node| self.node(node, record))?;
        self.out.write(self.inputs.queue, &record.bytes)?;
        Ok(Extent { place, len: self.out.offset() - place.offset, record_len: record.bytes.len() as u64 })
    }

    fn node(&mut self, index: u32, record: &mut RecordWriter) -> Result<()> {
        let (forest, items) = (self.forest, self.items);
        let node = &forest.nodes[index as usize];
        match (node.kind, node.heights) {
            _ if node.is_prunable() => record.pruned(node.subtree),
            (Kind::Item(item), _) => match &items.list[item as usize] {
                Item::Version(height, value) => record.version(*height, &self.place(value)?),
                Item::Pruned(subtree) => record.pruned(*subtree),
                Item::Stored(stored) => {
                    self.inputs.copy(stored.extent.place, stored.extent.len, self.out)?;
                    record.stored(stored);
                }
            },
            (Kind::Inner(start, len), Some((first, last))) if node.complete && node.subtree.level >= STORED_LEVEL => {
                let extent = self.record(forest.children(start, len), &mut RecordWriter::default())?;
                record.stored(&Stored { subtree: node.subtree, first, last, extent });
            }
            (Kind::Inner(start, len), _) => {
                forest.children(start, len).iter().try_for_each(|&child| self.node(child, record))?;
            }
        }
        Ok(())
    }

    /// Writes a value that must lie apart.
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
                self.out.write(self.inputs.queue, bytes)?;
                PlacedValue::Apart(Apart { place, len, hash: hash(self.function, Domain::Value, bytes) })
            }
            ItemValue::Apart(apart) => {
                self.inputs.copy(apart.place, apart.len.into(), self.out)?;
                PlacedValue::Apart(Apart { place, ..apart })
            }
        })
    }

    #[inline]
    fn here(&self) -> Place {
        Place { input: 0, offset: self.out.offset() }
    }
}
