//! Takes an unpruned run apart by height, in one pass, into the smaller runs and groups that it was made from.

use std::collections::BTreeMap;
use std::mem::replace;
use std::ops::Range;
use std::sync::Arc;

use colestore_runtime::Queue;

use crate::block::record::BlockRecord;
use crate::block::writes::{Writes, put_write};
use crate::context::StoreContext;
use crate::group::Group;
use crate::run::{Inputs, Item, Items, LeafReader, Run, RunBuilder, RunSpec, VersionReader};
use crate::{Digest, Height, Result};

/// A stored subtree of at least this many bytes is copied whole. Each builder copies at a different time, so a copy
/// costs a disk read of its own, and for a smaller subtree it is cheaper to hash it again.
const WORTH_COPYING: u64 = 32 << 10;

/// One run or group to make, from the entries with heights `from` to `to`.
pub(super) struct Part {
    pub(super) from: Height,
    pub(super) to: Height,
    pub(super) sink: Sink,
}

pub(super) enum Sink {
    Run(Box<RunBuilder>),
    Group(Blocks),
}

/// The blocks of a group. Keys come in order, so each block's writes end up sorted.
#[derive(Default)]
pub(super) struct Blocks {
    writes: BTreeMap<Height, Vec<u8>>,
    /// Each with the digest before it.
    records: Vec<(Digest, BlockRecord)>,
}

impl Blocks {
    /// `digest` is that of the last height, for a group without records.
    pub(super) fn into_group(mut self, context: &StoreContext, digest: Digest) -> Result<Group> {
        let parent = self.records.first().map_or(digest, |&(parent, _)| parent);
        let blocks = self.records.into_iter().map(|(_, record)| {
            let writes = Writes::parse(record.height, self.writes.remove(&record.height).unwrap_or_default().into())?;
            Some((record, writes))
        });
        let group = blocks.collect::<Option<Vec<_>>>().and_then(|blocks| Group::assemble(context, parent, blocks));
        let group = group.filter(|_| self.writes.is_empty());
        group.ok_or_else(|| context.inconsistent("a run's entries are not those of its blocks"))
    }
}

/// The group that a whole run of level 1 was flushed from.
pub(super) fn group_of(context: &StoreContext, run: &Run) -> Result<Group> {
    let mut parts = [Part { from: 0, to: run.last(), sink: Sink::Group(Blocks::default()) }];
    split(context, run, &mut parts, &mut context.disk.queue(&[]))?;
    let [Part { sink: Sink::Group(blocks), .. }] = parts else { unreachable!("the sink was made just above") };
    blocks.into_group(context, run.spec().key.digest)
}

/// Fills `parts`, which are in order and do not overlap.
pub(super) fn split(context: &StoreContext, run: &Run, parts: &mut [Part], queue: &mut Queue) -> Result<()> {
    if run.spec().floor > 0 {
        return Err(context.inconsistent("a run that must be taken apart is pruned"));
    }
    let mut leaves = LeafReader::new(&run.body, queue)?;
    let mut readers = [VersionReader::new(&run.body)];
    let mut inputs = Inputs { queue, readers: &mut readers };
    let mut items = Items::default();
    while let Some(key) = leaves.key() {
        items.clear();
        leaves.load(0, &mut items, &mut inputs)?;
        let all = 0..items.list.len();
        distribute(key, &items, all, None, parts, &mut inputs)?;
        for part in parts.iter_mut() {
            if let Sink::Run(builder) = &mut part.sink {
                builder.end_key(key);
                if builder.batch_is_full() {
                    builder.write_batch(&mut inputs)?;
                }
            }
        }
        leaves.advance(inputs.queue)?;
    }
    for part in parts.iter_mut() {
        if let Sink::Run(builder) = &mut part.sink {
            builder.write_batch(&mut inputs)?;
        }
    }

    let table = &run.body.meta.table;
    let mut digest = table.parent;
    for piece in 0..table.piece_count() {
        for record in table.piece(piece, 0, &mut inputs)? {
            let parent = replace(&mut digest, record.digest);
            match parts
                .iter_mut()
                .find(|part| (part.from..=part.to).contains(&record.height))
                .map(|part| &mut part.sink)
            {
                Some(Sink::Run(builder)) => builder.push_record(parent, &record, inputs.queue)?,
                Some(Sink::Group(blocks)) => blocks.records.push((parent, record)),
                None => {}
            }
        }
    }
    Ok(())
}

/// Hands each of `items[range]` to its part. `next` is the height of the key's version after them.
fn distribute(
    key: &[u8],
    items: &Items,
    range: Range<usize>,
    next: Option<Height>,
    parts: &mut [Part],
    inputs: &mut Inputs<'_>,
) -> Result<()> {
    for index in range.clone() {
        let item = items.list[index];
        let Some((first, last)) = item.heights() else { continue };
        let Some(part) = parts.iter_mut().find(|part| first <= part.to).filter(|part| part.from <= last) else {
            continue;
        };
        let next = items.list[index + 1..range.end].first().map_or(next, |item| item.heights().map(|(first, _)| first));
        match (item, &mut part.sink) {
            // A key's last version in a run goes in its leaf, so a subtree stays whole only if another version follows.
            (Item::Stored(stored), Sink::Run(builder))
                if stored.extent.len >= WORTH_COPYING
                    && part.from <= first
                    && next.is_some_and(|next| next <= part.to) =>
            {
                builder.items.push_from(items, item);
            }
            (Item::Stored(stored), _) => {
                let mut inner = Items::default();
                let loaded = inner.load_stored(inputs, &stored)?;
                distribute(key, &inner, loaded, next, parts, inputs)?;
            }
            (_, Sink::Run(builder)) => builder.items.push_from(items, item),
            (Item::Version(height, value), Sink::Group(blocks)) => {
                put_write(blocks.writes.entry(height).or_default(), key, items.value(inputs, &value)?.as_deref());
            }
            (Item::Pruned(_), Sink::Group(_)) => {}
        }
    }
    Ok(())
}

/// A builder for one of the runs that `source` was merged from, whose heights start at `from`.
pub(super) fn builder(context: &Arc<StoreContext>, source: &Run, spec: RunSpec, from: Height) -> Result<Sink> {
    // Only the filter's size depends on this guess at the number of keys.
    let groups = spec.seals.len() as u64;
    let leaves = source.body.meta.leaves;
    let per_group = u64::from(context.params.group_size).max(leaves / source.spec().seals.len() as u64);
    let keys = leaves.min(groups.saturating_mul(2 * per_group));
    Ok(Sink::Run(Box::new(RunBuilder::new(context, spec, keys)?.with_heights_from(from.max(source.spec().first)))))
}
