//! Reads the part of a `compact` proof that lies beneath the groups: eras, their buckets and runs, and bottom runs.
//!
//! Each method checks that nothing which could hold an answer is passed over. "Why it holds" in `docs/proofs.md` has the
//! argument.

use alloc::vec;
use alloc::vec::Vec;

use super::{CUT, Result, Verifier};
use crate::EraParams;
use crate::VerifyError::{Incomplete, Malformed};
use crate::era::{EraHeader, FULL_BUCKET, KeySlot, RunHeader, bottom_hash, bucket_len, key_hash, past_hash};
use crate::hash::{self, Domain, Hash, ZERO};
use crate::params::bucket_capacity;

/// An era as a proof has shown it.
struct ShownEra {
    header: EraHeader,
    directory_root: Hash,
    runs_root: Hash,
}

impl Verifier<'_> {
    /// Reads the open era and all beneath it that the question needs. Returns the open era's hash.
    pub(super) fn eras(&mut self, eras: &EraParams) -> Result<Hash> {
        let open = self.era(eras)?;
        let older = match open.header.index.checked_sub(1) {
            None => ZERO,
            Some(_) if self.pending.is_settled_at(open.header.start) => self.hash()?,
            Some(retired) => self.past(eras, retired)?,
        };
        Ok(open.header.hash(self.params.hash, &open.directory_root, &open.runs_root, &older))
    }

    /// Reads the closed era, and those of the `retired` eras that the question needs.
    fn past(&mut self, eras: &EraParams, retired: u64) -> Result<Hash> {
        let question = self.pending.question;
        let (mut era, closed_hash) = self.ended_era(eras)?;
        let mut shown: Vec<(u64, Hash)> = Vec::new();
        while !question.ends_at_era(&era) {
            let ceiling = shown.last().map_or(retired, |&(index, _)| index);
            let hash;
            (era, hash) = self.ended_era(eras)?;
            if era.index >= ceiling || era.start > question.to() {
                return Err(Malformed("it shows an era it does not need"));
            }
            let is_first_needed = shown.is_empty() && question.to() < era.end;
            if era.index + 1 < ceiling && !is_first_needed {
                return Err(Incomplete("an era is left out"));
            }
            shown.push((era.index, hash));
        }
        shown.reverse();
        let retired_root = self.binary_path(shown, retired)?;
        Ok(past_hash(self.params.hash, retired, &retired_root, &closed_hash))
    }

    /// Reads a closed or retired era with its bottom run. Returns its header and its hash.
    fn ended_era(&mut self, eras: &EraParams) -> Result<(EraHeader, Hash)> {
        let era = self.era(eras)?;
        let bottom = if self.pending.opens_bottom(&era.header) { self.bottom()? } else { self.hash()? };
        Ok((era.header, era.header.hash(self.params.hash, &era.directory_root, &era.runs_root, &bottom)))
    }

    fn bottom(&mut self) -> Result<Hash> {
        let count = self.number()?;
        let bytes = self.number()?;
        let keys = self.pending.keys();
        let root = if count == 0 { ZERO } else { self.leaves(&self.pending.question.about(&keys), count)? };
        Ok(bottom_hash(self.params.hash, count, bytes, &root))
    }

    fn era(&mut self, eras: &EraParams) -> Result<ShownEra> {
        let question = self.pending.question;
        let header = self.era_header()?;
        let mut bounds = vec![question.opens_era(&header).then_some(u64::MAX); question.keys.len()];
        let buckets =
            if question.uses_directory(&header) { self.buckets(eras, &header, &mut bounds)? } else { Vec::new() };
        let directory_root = self.binary_path(buckets, if header.runs == 0 { 0 } else { header.buckets })?;
        let runs = self.runs(&header, &bounds)?;
        Ok(ShownEra { header, directory_root, runs_root: self.binary_path(runs, header.runs)? })
    }

    fn era_header(&mut self) -> Result<EraHeader> {
        let index = self.number()?;
        let first_group = self.number()?;
        let length = self.number()?;
        let buckets = self.input.varint().filter(|&buckets| buckets > 0).ok_or(CUT)?;
        let runs = self.number()?;
        let (start, end) = self.heights()?;
        Ok(EraHeader { index, first_group, length, buckets, runs, start, end })
    }

    /// Reads the buckets of the pending keys, and sets those keys' `bounds`. Returns each bucket's position and hash.
    fn buckets(&mut self, eras: &EraParams, era: &EraHeader, bounds: &mut [Option<u64>]) -> Result<Vec<(u64, Hash)>> {
        if self.key_hashes.is_empty() {
            self.key_hashes = self.pending.question.keys.iter().map(|key| key_hash(self.params.hash, key)).collect();
        }
        let slot = |position: usize| (KeySlot::new(&self.key_hashes[position], era.buckets, eras), position);
        let mut slots: Vec<(KeySlot, usize)> = self.pending.positions().map(slot).collect();
        slots.sort_unstable();
        let mut shown = Vec::new();
        for in_bucket in slots.chunk_by(|a, b| a.0.bucket == b.0.bucket) {
            let count = self.input.0.first().copied();
            let count = count.filter(|&count| count == FULL_BUCKET || usize::from(count) <= bucket_capacity(eras));
            let message = count.and_then(|count| self.input.bytes(bucket_len(count))).ok_or(CUT)?;
            for &(slot, position) in in_bucket {
                bounds[position] = slot.bound(message);
            }
            shown.push((in_bucket[0].0.bucket, hash::hash(self.params.hash, Domain::Bucket, message)));
        }
        Ok(shown)
    }

    /// Reads the runs that can have a pending key. Returns their positions and hashes, oldest first.
    fn runs(&mut self, era: &EraHeader, bounds: &[Option<u64>]) -> Result<Vec<(u64, Hash)>> {
        let question = self.pending.question;
        let mut shown = Vec::new();
        let mut ceiling = era.runs;
        while ceiling > 0
            && let Some(bound) = self.pending.highest_bound(era, bounds)
        {
            let position = self.number()?;
            let run = self.run_header()?;
            if position >= ceiling || run.first_group > bound || run.start > question.to() {
                return Err(Malformed("it shows a run it does not need"));
            }
            let end_group = run.first_group.checked_add(run.groups).ok_or(CUT)?;
            if position + 1 < ceiling && end_group <= bound && run.end <= question.to() {
                return Err(Incomplete("a run is left out"));
            }
            let keys = self.pending.keys_within(bounds, run.first_group);
            let root = self.leaves(&question.about(&keys), run.count)?;
            shown.push((position, run.hash(self.params.hash, &root)));
            ceiling = position;
            if self.pending.is_settled_at(run.start) {
                break;
            }
        }
        shown.reverse();
        Ok(shown)
    }

    fn run_header(&mut self) -> Result<RunHeader> {
        let count = self.number()?;
        let first_group = self.number()?;
        let groups = self.number()?;
        let (start, end) = self.heights()?;
        Ok(RunHeader { count, first_group, groups, start, end, details: self.hash()? })
    }
}
