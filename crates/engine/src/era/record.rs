//! The file that describes one archived era, and points to earlier ones.
//!
//! The eras before it form a binary Merkle tree, whose largest whole subtrees are its *peaks*. A record points to the
//! last era of each peak. Those pointers halve the distance to any earlier era, so it is found from the newest record
//! in a logarithmic number of reads, and nothing else has to stay in memory. If a record on the way is damaged, the
//! eras are found by listing their directories instead.

use std::path::PathBuf;

use colestore_proof::internal::{Hash, Reader, put_varint};
use colestore_runtime::{AlignedBuf, FileKind, PAGE, Queue};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{EraPlan, RETIRED_DIR};
use crate::block::record::{put_list, take_list};
use crate::context::{COMPACT_VERSION, StoreContext, missing_is_damage};
use crate::hash::binary_tree::Peaks;
use crate::run::{KINDS, RunId};
use crate::{Error, Height, Result};

const NAME: &str = "ERA";
const MAGIC: [u8; 4] = *b"CSER";
const MAX_LEN: u64 = 1 << 20;

/// Names an archived era's directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EraName {
    pub(crate) index: u64,
    /// Tells apart the eras that different forks had at one index.
    pub(crate) number: u64,
}

impl EraName {
    pub(crate) fn dir(self, context: &StoreContext) -> PathBuf {
        context.path(RETIRED_DIR).join(format!("{:08}-{}", self.index, self.number))
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        let (index, number) = name.split_once('-')?;
        let parsed = Self { index: index.parse().ok()?, number: number.parse().ok()? };
        (format!("{:08}-{}", parsed.index, parsed.number) == name).then_some(parsed)
    }
}

/// An earlier era, and the height at which it ends.
#[derive(Clone, Copy)]
pub(crate) struct Pointer {
    pub(crate) name: EraName,
    pub(crate) end: Height,
}

#[derive(Clone)]
pub(crate) struct EraRecord {
    pub(crate) name: EraName,
    pub(crate) plan: EraPlan,
    pub(crate) end: Height,
    /// The height that sealed its first group.
    pub(crate) first_seal: Height,
    pub(crate) hash: Hash,
    pub(crate) earlier: Peaks,
    /// Oldest first. Those to eras that were deleted may be missing.
    pub(super) pointers: Vec<Pointer>,
    /// The bottom run, the era's runs from oldest to newest, and the directory's checkpoint.
    pub(crate) runs: Vec<RunId>,
    /// The disk space of the eras that were archived before it, and of those up to it.
    pub(super) bytes_before: u64,
    pub(super) bytes_after: u64,
}

impl EraRecord {
    pub(super) fn pointer(&self) -> Pointer {
        Pointer { name: self.name, end: self.end }
    }

    /// Every file of the era.
    pub(super) fn paths(&self, context: &StoreContext) -> impl Iterator<Item = PathBuf> {
        let dir = self.name.dir(context);
        let record = dir.join(NAME);
        self.runs.iter().flat_map(move |id| KINDS.map(|(kind, ..)| id.path_in(&dir, kind))).chain([record])
    }

    /// The pointers of the next era's record.
    pub(super) fn next_pointers(&self) -> Vec<Pointer> {
        let next = self.name.index + 1;
        // A peak ends where the count of the eras so far is `next` with some of its low bits cleared.
        let ends_a_peak = |pointer: &Pointer| {
            let count = pointer.name.index + 1;
            count >> count.trailing_zeros() == next >> count.trailing_zeros()
        };
        self.pointers.iter().copied().chain([self.pointer()]).filter(ends_a_peak).collect()
    }

    /// Writes and syncs the file. Its name becomes durable when its directory is synced.
    pub(super) fn write(&self, context: &StoreContext, queue: &mut Queue) -> Result<()> {
        let mut bytes = [MAGIC, COMPACT_VERSION.to_le_bytes()].concat();
        self.plan.encode(&mut bytes);
        for number in [self.end, self.first_seal, self.bytes_before, self.bytes_after] {
            put_varint(&mut bytes, number);
        }
        bytes.extend_from_slice(&self.hash);
        bytes.extend_from_slice(self.earlier.hashes.as_flattened());
        put_list(&mut bytes, &self.pointers, |out, Pointer { name, end }| {
            [name.index, name.number, *end].into_iter().for_each(|number| put_varint(out, number));
        });
        put_list(&mut bytes, &self.runs, |out, id| put_varint(out, id.0));

        let mut pages = AlignedBuf::zeroed((bytes.len() + 8).next_multiple_of(PAGE));
        let end = pages.len() - 8;
        pages[..bytes.len()].copy_from_slice(&bytes);
        let checksum = checksum(context, self.name, &pages[..end]);
        pages[end..].copy_from_slice(&checksum);
        let file = context.disk.create(&self.name.dir(context).join(NAME), FileKind::Index)?;
        queue.write(&file, 0, &pages)?;
        context.synced(queue.sync(&[&file]))
    }

    pub(super) fn read(context: &StoreContext, name: EraName, queue: &mut Queue) -> Result<Self> {
        let path = name.dir(context).join(NAME);
        let file = context.disk.open(&path, FileKind::Index, false).map_err(|error| missing_is_damage(error.into()))?;
        let mut pages = AlignedBuf::zeroed(file.len()?.min(MAX_LEN) as usize / PAGE * PAGE);
        queue.read(&file, 0, &mut pages)?;
        let intact = pages.split_last_chunk().filter(|&(content, sum)| checksum(context, name, content) == *sum);
        let (content, _) = intact.ok_or_else(|| Error::damaged(&path, 0, "it fails its checksum"))?;
        let version = content.strip_prefix(&MAGIC).and_then(|rest| rest.first_chunk()).copied().map(u32::from_le_bytes);
        if let Some(version) = version.filter(|&version| version > COMPACT_VERSION) {
            return Err(Error::NewerFormat { path, version });
        }
        Self::decode(context, name, &mut Reader(content))
            .ok_or_else(|| Error::damaged(&path, 0, "its fields are malformed"))
    }

    fn decode(context: &StoreContext, name: EraName, input: &mut Reader<'_>) -> Option<Self> {
        if input.array()? != MAGIC || input.array()? != COMPACT_VERSION.to_le_bytes() {
            return None;
        }
        let plan = EraPlan::decode(input, &context.params).filter(|plan| plan.index == name.index)?;
        let pointer = |input: &mut Reader<'_>| {
            // Pointers lead back, so that every search ends.
            let index = input.varint().filter(|&index| index < name.index)?;
            Some(Pointer { name: EraName { index, number: input.varint()? }, end: input.varint()? })
        };
        Some(Self {
            name,
            plan,
            end: input.varint()?,
            first_seal: input.varint()?,
            bytes_before: input.varint()?,
            bytes_after: input.varint()?,
            hash: input.array()?,
            earlier: Peaks::decode(input, plan.index)?,
            pointers: take_list(input, pointer)?,
            runs: take_list(input, |input| input.varint().map(RunId))?,
        })
    }
}

fn checksum(context: &StoreContext, name: EraName, content: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(content, context.seed ^ name.number).to_le_bytes()
}
