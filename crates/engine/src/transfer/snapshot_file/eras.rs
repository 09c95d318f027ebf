//! The eras of a `compact` snapshot file.
//!
//! The file states every run's root and every directory's root. From those and the runs' descriptions, the reader computes
//! the hash of the eras while it receives them, and the first seal among the blocks must have that hash beneath it. So all
//! plans, sizes and roots are proved before a run or a directory is rebuilt. That matters because a plan's number of
//! buckets decides how much memory and disk a directory takes.

use colestore_proof::internal::{
    EraHeader, Hash, Link, Reader, RunHeader, ZERO, bottom_hash, details_hash, era_buckets, era_length, link_hash,
    past_hash, put_varint,
};

use crate::block::record::{put_list, take_optional};
use crate::context::era_params;
use crate::era::{Era, EraPlan};
use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::{BinaryTree, Peaks};
use crate::run::{Position, RunMetadata};
use crate::state::schedule::positions;
use crate::{Height, Params};

/// What the head says of the eras.
#[derive(Clone)]
pub(crate) struct EraStart {
    /// The oldest era in the file, and the peaks of the tree over the eras before it.
    pub(crate) plan: EraPlan,
    pub(crate) earlier: Peaks,
    /// How many eras in the file have ended. The open era follows them.
    pub(crate) ended: u64,
    /// The first group among the blocks, if that is the waiting group of the runs' layout.
    pub(crate) waiting: Option<Link>,
}

impl EraStart {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        self.plan.encode(out);
        out.extend_from_slice(self.earlier.hashes.as_flattened());
        put_varint(out, self.ended);
        put_list(out, self.waiting.as_slice(), |out, link| {
            [link.count, link.first, link.last].into_iter().for_each(|number| put_varint(out, number));
            out.extend_from_slice(&link.root);
        });
    }

    pub(crate) fn decode(input: &mut Reader<'_>, params: &Params) -> Option<Self> {
        let plan = EraPlan::decode(input, params)?;
        let earlier = Peaks::decode(input, plan.index)?;
        let ended = input.varint()?;
        let waiting = take_optional(input, |input| {
            Some(Link {
                level: 0,
                count: input.varint()?,
                first: input.varint()?,
                last: input.varint()?,
                root: input.array()?,
            })
        })?;
        // After era 0 there is always a closed era.
        let starts_right = if plan.index == 0 { plan == EraPlan::first(params) } else { ended > 0 };
        starts_right.then_some(Self { plan, earlier, ended, waiting })
    }
}

/// The section that comes before an era's runs.
pub(crate) fn era_section(era: &Era) -> Vec<u8> {
    let mut section = Vec::new();
    put_varint(&mut section, era.directory.groups);
    section.extend_from_slice(&era.directory.root);
    section
}

/// An era as the file states it.
pub(crate) struct StatedEra {
    pub(crate) plan: EraPlan,
    pub(crate) hash: Hash,
    /// The height that sealed its first group, at which it opened.
    pub(crate) first_seal: Option<Height>,
}

/// Follows the eras of a file. Call `begin`, `add_run` for each of its runs, and `end`, until `is_complete`.
pub(crate) struct EraReader {
    params: Params,
    start: EraStart,
    /// The eras that have been read, oldest first.
    pub(crate) eras: Vec<StatedEra>,
    /// The plan of the era being read or to be read next, and the peaks of the tree over the eras before it.
    plan: EraPlan,
    earlier: Peaks,
    /// What the open era's hash covers of the eras before it.
    past: Hash,
    current: Option<PartialEra>,
}

struct PartialEra {
    groups: u64,
    directory_root: Hash,
    bottom_hash: Hash,
    run_hashes: Vec<Hash>,
    first_seal: Option<Height>,
    /// One more than the last height so far.
    end: Height,
    /// Added up over the runs and the bottom run.
    leaves: u64,
    leaf_bytes: u64,
}

impl EraReader {
    pub(crate) fn new(start: &EraStart, params: &Params) -> Self {
        Self {
            params: *params,
            start: start.clone(),
            eras: Vec::new(),
            plan: start.plan,
            earlier: start.earlier.clone(),
            past: ZERO,
            current: None,
        }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.eras.len() as u64 > self.start.ended
    }

    fn is_at_open_era(&self) -> bool {
        self.eras.len() as u64 == self.start.ended
    }

    /// The lowest height that the era being read covers.
    pub(crate) fn era_start(&self) -> Height {
        self.plan.start
    }

    /// Takes an era's section, and returns the positions of the runs that follow it.
    pub(crate) fn begin(&mut self, section: &[u8]) -> Option<Vec<Position>> {
        let mut input = Reader(section);
        let groups = input.varint().filter(|&groups| groups <= self.plan.length)?;
        self.current = Some(PartialEra {
            groups,
            // No hash covers this root before the first group has arrived.
            directory_root: input.0.try_into().ok().filter(|root| groups > 0 || *root == ZERO)?,
            bottom_hash: bottom_hash(self.params.hash, 0, 0, &ZERO),
            run_hashes: Vec::new(),
            first_seal: None,
            end: self.plan.start,
            leaves: 0,
            leaf_bytes: 0,
        });
        // The bottom run beneath the open era is not made yet, and era 0 has none.
        let first_group = self.plan.first_group;
        let bottom = (self.plan.index > 0 && !self.is_at_open_era()).then(|| Position::bottom(first_group));
        Some(bottom.into_iter().chain(positions(first_group, first_group + groups + 1, &self.params)).collect())
    }

    /// Takes a run at the position that `begin` listed next.
    pub(crate) fn add_run(&mut self, meta: &RunMetadata, root: &Hash) {
        let Some(era) = &mut self.current else { return };
        let function = self.params.hash;
        let spec = &meta.spec;
        era.leaves = era.leaves.saturating_add(meta.leaves);
        era.leaf_bytes = era.leaf_bytes.saturating_add(meta.leaf_bytes);
        if spec.key.position.is_bottom() {
            era.bottom_hash = bottom_hash(function, meta.leaves, meta.leaf_bytes, root);
            return;
        }
        let groups = spec.key.position.groups(&self.params);
        let sizes = spec.seals.iter().zip(&spec.sizes).map(|(&last, size)| [last, size.entries, size.bytes]);
        let header = RunHeader {
            count: meta.leaves,
            first_group: groups.start - self.plan.first_group,
            groups: groups.end - groups.start,
            start: era.end,
            end: spec.last().saturating_add(1),
            details: details_hash(function, spec.first, meta.leaf_bytes, sizes),
        };
        era.run_hashes.push(header.hash(function, root));
        era.end = header.end;
        era.first_seal.get_or_insert(spec.seals[0]);
    }

    /// Hashes the era being read, if there is one, and works out the plan of the next.
    pub(crate) fn end(&mut self) {
        let Some(era) = self.current.take() else { return };
        let era_params = era_params(&self.params);
        let function = self.params.hash;
        let plan = self.plan;
        let EraPlan { index, first_group, length, buckets, start } = plan;
        let runs = era.run_hashes.len() as u64;
        let header = EraHeader { index, first_group, length, buckets, runs, start, end: era.end };
        let runs_root = BinaryTree::new(era.run_hashes, &mut BatchHasher::new(function)).root();
        let older = if self.is_at_open_era() { self.past } else { era.bottom_hash };
        let hash = header.hash(function, &era.directory_root, &runs_root, &older);
        let first_seal = era.first_seal.or(self.start.waiting.map(|link| link.last));
        self.eras.push(StatedEra { plan, hash, first_seal });

        self.past = past_hash(function, index, &self.earlier.root(function), &hash);
        self.earlier = self.earlier.with_leaf(function, &hash);
        self.plan = EraPlan {
            index: index + 1,
            first_group: first_group + era.groups,
            length: era_length(&self.params, &era_params, era.leaves, era.leaf_bytes),
            buckets: era_buckets(&self.params, &era_params, era.leaves),
            start: era.end,
        };
    }

    /// Once all eras are read: whether they have the groups that this number of seals calls for.
    pub(crate) fn fits(&self, seals: u64) -> bool {
        let groups = self.plan.first_group;
        match self.start.waiting {
            Some(_) => seals == groups + 1,
            None => seals == 0 && groups == 0 && self.start.ended == 0,
        }
    }

    /// Once all eras are read: the height of the first seal among the blocks, and the chain that it must have.
    pub(crate) fn first_seal(&self) -> Option<(Height, Hash)> {
        let waiting = self.start.waiting?;
        let has_groups = self.plan.first_group > 0 || self.start.ended > 0;
        let beneath = if has_groups { self.eras.last()?.hash } else { ZERO };
        Some((waiting.last, link_hash(self.params.hash, &waiting, &beneath)))
    }
}
