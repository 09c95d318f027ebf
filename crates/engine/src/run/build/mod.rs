//! Writes a run, given its keys in order. Apart from the filters and learned indexes that the finished run keeps, its memory
//! does not grow with the run.
//!
//! It takes keys in batches, so that the nodes of many small version trees can be hashed together in SIMD lanes.

pub(crate) mod backlog;
pub(crate) mod copied;
mod heights;
mod history;
pub(crate) mod input;
mod parts;
pub(crate) mod resume;

use std::ops::Range;
use std::sync::Arc;

use colestore_proof::internal::{Domain, ZERO};
use colestore_runtime::cores::give_way;
use colestore_runtime::{FileKind, Queue};

use self::backlog::Backlog;
use self::heights::HeightIndexWriter;
use self::history::HistoryWriter;
use self::input::Inputs;
use self::parts::{Kept, PartWriter, index_file};
use super::Run;
use super::files::RunFilesGuard;
use super::format::index_file::Head;
use super::format::item::{Item, Items, RecordWriter};
use super::format::merkle::MerkleBuilder;
use super::format::metadata::{RunMetadata, RunSpec};
use super::format::parts::Parts;
use super::format::state::{Leaf, StateWriter};
use super::format::stream::StreamWriter;
use super::format::table::BlockTable;
use super::format::version_tree::{CHAIN_START, Purpose, TreeSpec, VersionTrees, hash_versions};
use crate::block::key::HashedKey;
use crate::block::record::BlockRecord;
use crate::context::StoreContext;
use crate::hash::batch::BatchHasher;
use crate::{Digest, Error, Height, Result};

/// A batch ends at this many items or bytes. That is under a millisecond of work, which makes one slice of a job.
const BATCH_ITEMS: usize = 768;
const BATCH_BYTES: usize = 128 << 10;
/// It also ends when its stored subtrees have this many bytes. Cutting a tree may load them all, and an item of two bytes
/// on disk takes a hundred times that in memory.
const BATCH_STORED_BYTES: u64 = 512 << 10;

const OUT_OF_ORDER: &str = "a run's keys are out of order";

pub(crate) struct RunBuilder {
    spec: RunSpec,
    /// The batch. Push all of a key's items, oldest first and ending in a version, then call `end_key`.
    pub(crate) items: Items,
    /// For each key of the batch, its bytes in `key_bytes` and its items.
    keys: Vec<(Range<usize>, Range<usize>)>,
    key_bytes: Vec<u8>,
    hasher: BatchHasher,
    trees: VersionTrees,
    parts: PartWriter,
    heights: Option<HeightIndexWriter>,
    /// Whether it writes a resume point after each part.
    is_resumable: bool,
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
        let create = |kind| StreamWriter::create(&files_guard, kind);
        let state = StateWriter::new(create(FileKind::State)?, 0, Vec::new());
        let others = [create(FileKind::Version)?, create(FileKind::Hash)?];
        Ok(Self::with_files(spec, max_keys, state, others, files_guard))
    }

    /// The same builder, for a run whose first height is not known yet. It has no entry below `first`.
    pub(crate) fn with_heights_from(self, first: Height) -> Self {
        Self { heights: HeightIndexWriter::for_run(&self.spec, first), ..self }
    }

    fn with_files(
        spec: RunSpec,
        max_keys: u64,
        state: StateWriter,
        [version, hash]: [StreamWriter; 2],
        files_guard: RunFilesGuard,
    ) -> Self {
        let context = &files_guard.context;
        Self {
            heights: HeightIndexWriter::for_run(&spec, spec.first),
            spec,
            items: Items::default(),
            keys: Vec::new(),
            key_bytes: Vec::new(),
            hasher: BatchHasher::new(context.params.hash),
            trees: VersionTrees::new(&context.params),
            parts: PartWriter::new(context.scale.part_keys, max_keys),
            is_resumable: false,
            merkle: MerkleBuilder::new(&context.params),
            table: BlockTable::new(),
            last_expired: None,
            leaf_bytes: 0,
            state,
            version,
            backlog: Backlog::default(),
            hash,
            files_guard,
        }
    }

    /// The same builder, for a run that the next process will need too if this one stops.
    pub(crate) fn resumable(self) -> Self {
        Self { is_resumable: !self.context().read_only, ..self }
    }

    pub(crate) fn context(&self) -> &Arc<StoreContext> {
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

    #[inline]
    pub(crate) fn batch_is_full(&self) -> bool {
        self.items.list.len() >= BATCH_ITEMS
            || self.items.data.len() + self.key_bytes.len() >= BATCH_BYTES
            || self.items.stored_bytes >= BATCH_STORED_BYTES
            || self.keys.len() as u64 >= self.parts.room(self.state.leaves).max(1)
    }

    /// Hashes and writes the batch.
    pub(crate) fn write_batch(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        self.start_batch(inputs)?;
        while self.backlog_bytes() > 0 {
            self.continue_batch(inputs)?;
        }
        Ok(())
    }

    /// The length of the version file so far.
    pub(crate) fn version_bytes(&self) -> u64 {
        self.version.offset()
    }

    /// What remains to be written or indexed of the batch. Nothing else may be added to the run until this is 0.
    pub(crate) fn backlog_bytes(&self) -> u64 {
        self.backlog.len() + self.heights.as_ref().map_or(0, |heights| heights.waiting_bytes)
    }

    /// Writes one more slice of the batch.
    pub(crate) fn continue_batch(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        self.backlog.write_slice(inputs, &mut self.version)?;
        self.end_batch(inputs)
    }

    /// Hashes the batch, and writes as much of it as fits in one slice.
    pub(crate) fn start_batch(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        debug_assert_eq!(self.backlog_bytes(), 0);
        self.backlog.start_slice();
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
            self.parts.filter.push(HashedKey::new(key, seed).hash);
            let Item::Version(height, value) = &self.items.list[items.end - 1] else {
                return Err(self.files_guard.context.inconsistent("a key's versions are out of order"));
            };
            let history = root.map(|root| writer.history(root, &mut record)).transpose()?;
            let leaf = Leaf { height: *height, value: writer.place(value)?, history };
            self.leaf_bytes += key.len() as u64 + leaf.value.len();
            give_way(1);
            self.hasher.push(Domain::Leaf, |out| leaf.message(function, key, out));
            self.state.push(key, &leaf).ok_or_else(|| self.files_guard.context.inconsistent(OUT_OF_ORDER))?;
            if let Some(heights) = &mut self.heights {
                heights.push(self.state.last_address(), &self.items.list[items.clone()]);
            }
        }
        self.merkle.extend(self.hasher.finish());
        self.items.clear();
        self.keys.clear();
        self.key_bytes.clear();
        self.trees.clear();
        self.end_batch(inputs)
    }

    /// Writes the pages that are ready, and ends the part if that is full.
    fn end_batch(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        self.heights.as_mut().map_or(Ok(()), |heights| heights.read_slice(inputs))?;
        let queue = &mut *inputs.queue;
        self.write_section_of(self.context().scale.section_bytes, queue)?;
        self.hash.write(queue, &std::mem::take(&mut self.merkle.pages))?;
        self.state.stream.write_if_full(queue)?;
        if self.backlog_bytes() > 0 || !self.parts.is_full(self.state.leaves, self.pages()) {
            return Ok(());
        }
        self.write_section_of(1, queue)?;
        self.parts.end(&mut self.state);
        self.store_part(false, queue)?;
        self.parts.start(self.state.leaves, self.pages());
        if self.is_resumable { self.write_resume_point(queue) } else { Ok(()) }
    }

    /// Writes a section of the height index, if that would have at least this many bytes.
    fn write_section_of(&mut self, bytes: u64, queue: &mut Queue) -> Result<()> {
        match self.heights.as_mut().filter(|heights| heights.section_bytes >= bytes) {
            Some(heights) => heights.write_section(index_file(&mut self.parts.file, &self.files_guard)?, queue),
            None => Ok(()),
        }
    }

    /// A bottom run is not read for an era yet, and a checkpoint seldom. So their parts leave memory. The filters of an
    /// era's large runs do too, since its directory leads gets for as long as it is open.
    fn store_part(&mut self, is_only_part: bool, queue: &mut Queue) -> Result<()> {
        let kept = match self.spec.key.position.holds_blocks() {
            false => Kept::Nothing,
            true if is_only_part || self.context().params.eras.is_none() => Kept::IndexAndFilter,
            true => Kept::Index,
        };
        self.parts.store(&self.files_guard, kept, queue)
    }

    fn pages(&self) -> u64 {
        self.state.stream.pages() + self.version.pages()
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
        let root = self.merkle.finish().or(self.spec.key.position.is_bottom().then_some(ZERO));
        let root = root.ok_or_else(|| self.context().inconsistent("a run to be rebuilt has no entries"))?;
        self.hash.write(queue, &self.merkle.pages)?;
        self.write_section_of(1, queue)?;
        let heights = self.heights.as_ref().zip(self.parts.file.as_mut());
        let height_index = heights.map(|(heights, file)| heights.write_list(file, queue)).transpose()?;
        if self.parts.is_needed(self.state.leaves) {
            self.parts.end(&mut self.state);
            if self.parts.file.is_some() {
                self.store_part(self.parts.ended.len() == 1, queue)?;
            }
        }
        let meta = RunMetadata {
            spec: self.spec,
            leaves: self.state.leaves,
            leaf_bytes: self.leaf_bytes,
            state_pages: self.state.stream.finish(queue)?,
            version_pages: self.version.finish(queue)?,
            table: self.table,
        };
        let parts = Parts::new(self.parts.ended, self.parts.file.as_ref().map(|index| index.file.clone()));
        let hash_pages = self.hash.finish(queue)?;
        let mut head = Head { meta, root, hash_pages, rows: self.merkle.stored, parts, height_index };
        let context = &self.files_guard.context;
        let mut index = self.parts.file.map_or_else(|| StreamWriter::create(&self.files_guard, FileKind::Index), Ok)?;
        let index_pages = head.write(&mut index, &context.params, queue)?;
        let files = [self.state.stream.file, self.version.file, self.hash.file];
        context.synced(queue.sync(&[&files[0], &files[1], &files[2], &index.file].map(|file| file.file())))?;
        let run = Run::new(head, index_pages, files, self.files_guard);
        if !run.files_guard.context.read_only
            && let Some(path) = run.lost_file()?
        {
            return Err(Error::io("finish", path, std::io::Error::other("another program deleted or moved it")));
        }
        Ok(run)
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
        builder.keys.clear();
        assert!(!builder.batch_is_full());
    }
}
