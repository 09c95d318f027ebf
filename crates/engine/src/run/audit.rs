//! Reads and re-hashes a whole run, taking no stored hash on trust but those of pruned subtrees.

use colestore_proof::internal::{Domain, Hash, Subtree, hash};
use colestore_runtime::{FileKind, PAGE, PAYLOAD, Queue, page_is_intact};

use super::files::{RunId, check_header};
use super::input::{Inputs, LeafReader, VersionReader};
use super::item::{Apart, Item, ItemValue, Items, MAX_INLINE_VALUE, Place, PlacedValue, VersionFiles};
use super::merkle::MerkleBuilder;
use super::seals::SealCheck;
use super::stream::{StreamReader, damaged};
use super::version_tree::{CHAIN_START, Purpose, TreeSpec, VersionTrees};
use super::{Body, Run};
use crate::block::hasher::BatchHasher;
use crate::block::key::HashedKey;
use crate::block::record::BlockRecord;
use crate::context::StoreContext;
use crate::{Error, Height, Params, Result};

/// Checks the checksum of every page of one file. Returns its size, and reports each stretch of bad pages.
pub(crate) fn audit_pages(
    context: &StoreContext,
    id: RunId,
    kind: FileKind,
    queue: &mut Queue,
    report: &mut impl FnMut(Error),
) -> Result<u64> {
    let file = id.open(context, kind)?;
    let pages = file.file().len()? / PAGE as u64;
    let mut buffer = colestore_runtime::AlignedBuf::default();
    let mut previous_intact = true;
    for first in (0..pages).step_by(256) {
        buffer.resize((pages - first).min(256) as usize * PAGE);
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

/// Checks that the state and version files are well formed and agree with their own hashes. With `run`, also checks
/// that its root, hash file, filter and index follow from them.
pub(crate) fn audit(body: &Body, run: Option<&Run>, context: &StoreContext, queue: &mut Queue) -> Result<()> {
    let (params, spec) = (&context.params, &body.meta.spec);
    let mut leaves = LeafReader::new(body, queue)?;
    let mut readers = [VersionReader::new(body)];
    let mut auditor = Auditor {
        params,
        floor: spec.floor,
        inputs: Inputs { queue, readers: &mut readers },
        trees: VersionTrees::new(params),
        seals: SealCheck::new(&spec.seals),
    };
    let anchor = if spec.key.position.index == 0 { CHAIN_START } else { 0 };
    let (mut hasher, mut merkle) = (BatchHasher::new(params.hash), MerkleBuilder::new(params));
    let mut hash_file = run.map(|run| HashFile { stream: StreamReader::new(&run.hash, run.hash_pages), next: 1 });
    let (mut previous, mut count, mut items) = (Vec::new(), 0, Items::default());
    while let Some(cursor) = &leaves.cursor {
        let (key, leaf) = (&cursor.key, leaves.leaf(0)?);
        let in_range = (spec.first..=spec.last()).contains(&leaf.height);
        if *key <= previous || cursor.page.first + cursor.slot as u64 != count || !in_range {
            return Err(leaves.damaged("a key is out of order or out of the run's heights"));
        }
        match leaf.value {
            PlacedValue::Inline(bytes) if bytes.len() > MAX_INLINE_VALUE => {
                return Err(leaves.damaged("a value is too long"));
            }
            PlacedValue::Apart(apart) => auditor.value(&apart)?,
            _ => {}
        }
        auditor.seals.add_leaf(key, leaf.height, &leaf.value);
        if let Some((root, extent)) = leaf.history {
            items.clear();
            items.load(&mut auditor.inputs, extent)?;
            if auditor.tree(key, &mut items, leaf.height, anchor)?.0 != root {
                return Err(auditor.inputs.damaged(extent.place, "a key's versions do not hash to their root"));
            }
        }
        if let Some(run) = run {
            let (page, unsure) = run.index.locate(key);
            let located = page as u64 + 1 == leaves.page || unsure && page as u64 == leaves.page;
            if !located || !run.filter.may_hold(HashedKey::new(key, context.seed).hash) {
                return Err(leaves.damaged("the run's index or filter misses a key of this page"));
            }
            hasher.push(Domain::Leaf, |out| leaf.message(params.hash, key, out));
        }
        previous.clone_from(key);
        count += 1;
        if let Some(hash_file) = hash_file.as_mut().filter(|_| count % 1024 == 0) {
            merkle.extend(hasher.finish());
            hash_file.expect(&mut merkle, auditor.inputs.queue)?;
        }
        leaves.advance(auditor.inputs.queue)?;
    }
    if count != body.meta.leaves {
        return Err(leaves.damaged("the run does not have the number of keys that it states"));
    }
    if spec.floor == 0 && !auditor.seals.holds(params) {
        return Err(damaged(&body.state, 0, "the run's groups do not end at the heights that it states"));
    }
    if let Some((run, mut hash_file)) = run.zip(hash_file) {
        merkle.extend(hasher.finish());
        let (root, rows): (Option<Hash>, _) = merkle.finish();
        hash_file.expect(&mut merkle, auditor.inputs.queue)?;
        if root != Some(run.root) || rows != run.rows {
            return Err(damaged(&body.state, 0, "the keys do not hash to the run's root"));
        }
    }
    auditor.table(body)
}

struct HashFile {
    stream: StreamReader,
    next: u64,
}

impl HashFile {
    /// Compares the pages that `merkle` has ready with the next ones of the file.
    fn expect(&mut self, merkle: &mut MerkleBuilder, queue: &mut Queue) -> Result<()> {
        for payload in std::mem::take(&mut merkle.pages).chunks(PAYLOAD) {
            if self.stream.page(queue, self.next)? != payload {
                return Err(damaged(&self.stream.file, self.next * PAYLOAD as u64, "the hashes do not match the keys"));
            }
            self.next += 1;
        }
        Ok(())
    }
}

struct Auditor<'a> {
    params: &'a Params,
    floor: Height,
    inputs: Inputs<'a>,
    trees: VersionTrees,
    seals: SealCheck<'a>,
}

impl Auditor<'_> {
    /// Checks all that a record's items point to. Returns their root, and whether it ends by the cut rule.
    fn tree(&mut self, key: &[u8], items: &mut Items, next: Height, anchor: u8) -> Result<(Subtree, bool)> {
        for item in &items.list {
            if let Item::Version(height, value) = item {
                self.seals.add_item(key, *height, value);
            }
            match item {
                Item::Version(_, ItemValue::Apart(apart)) => self.value(apart)?,
                Item::Stored(stored) => {
                    let mut inner = Items::default();
                    inner.load_stored(&mut self.inputs, stored)?;
                    // Whether its pruned parts are settled depends on what precedes it: the outermost call checks that.
                    if self.tree(key, &mut inner, Height::MAX, CHAIN_START)? != (stored.subtree, true) {
                        return Err(self.inputs.damaged(stored.extent.place, "a subtree does not match its hash"));
                    }
                }
                _ => {}
            }
        }
        let purpose = Purpose::Prune { floor: self.floor };
        self.trees.clear();
        let tree = TreeSpec { key, items: 0..items.list.len(), next, anchor, purpose };
        let root = self.trees.grow(&tree, items, &mut self.inputs)?;
        let root = &self.trees.nodes[root as usize];
        Ok((root.subtree, root.complete))
    }

    fn value(&mut self, apart: &Apart) -> Result<()> {
        match hash(self.params.hash, Domain::Value, &self.inputs.read(apart.place, apart.len as usize)?) == apart.hash {
            true => Ok(()),
            false => Err(self.inputs.damaged(apart.place, "a value does not match its hash")),
        }
    }

    /// Each record must follow from the one before, and the last must have the run's digest.
    fn table(&mut self, body: &Body) -> Result<()> {
        let (table, spec) = (&body.meta.table, &body.meta.spec);
        let (mut digest, mut height, mut sound) = (table.parent, None, true);
        for piece in 0..table.piece_count() {
            for record in table.piece(piece, 0, &mut self.inputs)? {
                let expected =
                    BlockRecord::new(self.params, &digest, record.height, record.summary, Default::default());
                let starts_below_floor = spec.floor == 0 || record.summary.is_some() && record.height < spec.floor;
                sound &= expected.digest == record.digest
                    && height.map_or(starts_below_floor, |height| height < record.height);
                (digest, height) = (record.digest, Some(record.height));
            }
        }
        match sound && height == Some(spec.last()) && digest == spec.key.digest {
            true => Ok(()),
            false => Err(self.inputs.damaged(Place { input: 0, offset: 0 }, "the blocks' digests do not form a chain")),
        }
    }
}
