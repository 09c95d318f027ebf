//! The buckets of one page of a directory, in memory.
//!
//! A bucket keeps an entry for every group that wrote a fingerprint, not just the newest. So the same buckets serve the
//! directory after each seal, which passes over the entries of later groups.

use colestore_proof::internal::{FULL_BUCKET, KeySlot};

use super::LastWrite;
use super::page::BUCKETS_PER_PAGE;

const WIDTH: usize = BUCKETS_PER_PAGE as usize;
/// No group has this number, since an era has at most 65,535.
const NEVER: u16 = u16::MAX;
/// A bucket with more entries than this is searched instead of scanned.
const MOST_SCANNED_ENTRIES: usize = 256;

/// That a group wrote a key: the bucket, then the fingerprint and the group in 16 bits each. Marks sort in that order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark(u64);

impl Mark {
    #[inline]
    pub(super) fn new(slot: KeySlot, group: u16) -> Self {
        Self(slot.bucket << 32 | u64::from(slot.fingerprint) << 16 | u64::from(group))
    }

    #[inline]
    pub(super) fn page(self) -> u64 {
        (self.0 >> 32) / BUCKETS_PER_PAGE
    }

    #[inline]
    fn bucket_in_page(self) -> usize {
        (self.0 >> 32) as usize % WIDTH
    }

    /// Whether both have the same bucket and fingerprint.
    #[inline]
    fn has_slot_of(self, other: Self) -> bool {
        self.0 >> 16 == other.0 >> 16
    }

    #[inline]
    fn entry(self) -> Entry {
        Entry(self.0 as u32)
    }
}

/// A fingerprint and a group, which sort in that order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry(u32);

impl Entry {
    #[inline]
    fn fingerprint(self) -> u16 {
        (self.0 >> 16) as u16
    }

    #[inline]
    fn group(self) -> u16 {
        self.0 as u16
    }

    /// As a bucket's message lists it: the fingerprint and then the group, each in little-endian order.
    #[inline]
    fn to_bytes(self) -> [u8; 4] {
        self.0.rotate_left(16).to_le_bytes()
    }

    fn from_bytes(bytes: [u8; 4]) -> Self {
        Self(u32::from_le_bytes(bytes).rotate_right(16))
    }
}

#[derive(Clone)]
pub(super) struct Buckets {
    /// The buckets' entries, one bucket after the other, each sorted.
    entries: Vec<Entry>,
    /// Where each bucket ends in `entries`.
    ends: [u32; WIDTH],
    /// How many different fingerprints each bucket has.
    fingerprints: [u8; WIDTH],
    /// The group that made each bucket full, or `NEVER`. A full bucket takes no more entries.
    filled_by: [u16; WIDTH],
}

impl Default for Buckets {
    fn default() -> Self {
        Self { entries: Vec::new(), ends: [0; WIDTH], fingerprints: [0; WIDTH], filled_by: [NEVER; WIDTH] }
    }
}

impl Buckets {
    /// From their messages, as `write_bucket` gives them.
    pub(super) fn from_messages(messages: &[&[u8]]) -> Self {
        let mut buckets = Self::default();
        buckets.make_room(messages.iter().map(|message| message.len() / 4).sum::<usize>() * 9 / 8);
        for (bucket, message) in messages.iter().enumerate() {
            match message[0] {
                FULL_BUCKET => buckets.filled_by[bucket] = 0,
                count => buckets.fingerprints[bucket] = count,
            }
            buckets.entries.extend(message[1..].as_chunks().0.iter().copied().map(Entry::from_bytes));
            buckets.ends[bucket..].fill(buckets.entries.len() as u32);
        }
        buckets
    }

    /// The bytes that the entries have room for.
    pub(super) fn allocated(&self) -> u64 {
        (self.entries.capacity() * size_of::<Entry>()) as u64
    }

    /// Adds sorted marks of this page. A bucket lists `capacity` fingerprints at most. Returns a bit for each bucket that
    /// the marks touch.
    pub(super) fn insert(&mut self, marks: &[Mark], capacity: usize) -> u32 {
        let accepted = self.accept(marks, capacity);
        self.make_room(accepted.len());
        self.merge(&accepted);
        marks.iter().fold(0, |touched, mark| touched | 1 << mark.bucket_in_page())
    }

    /// Takes out all that the groups from `first` on have added. Returns a bit for each bucket that has changed.
    pub(super) fn remove_groups_from(&mut self, first: u16) -> u32 {
        let mut changed = 0;
        let mut start = 0;
        let mut kept = 0;
        for bucket in 0..WIDTH {
            let (end, first_kept) = (self.ends[bucket] as usize, kept);
            for at in start..end {
                self.entries[kept] = self.entries[at];
                kept += usize::from(self.entries[at].group() < first);
            }
            let is_full_no_more = (first..NEVER).contains(&self.filled_by[bucket]);
            if is_full_no_more {
                self.filled_by[bucket] = NEVER;
            }
            if is_full_no_more || kept - first_kept < end - start {
                let distinct = self.entries[first_kept..kept].chunk_by(|a, b| a.fingerprint() == b.fingerprint());
                self.fingerprints[bucket] = distinct.count() as u8;
                changed |= 1 << bucket;
            }
            self.ends[bucket] = kept as u32;
            start = end;
        }
        self.entries.truncate(kept);
        changed
    }

    /// Grows by an eighth at a time, where a vector would double.
    fn make_room(&mut self, entries: usize) {
        if self.entries.len() + entries > self.entries.capacity() {
            self.entries.reserve_exact(entries + self.entries.len() / 8);
        }
    }

    #[inline]
    fn range_of(&self, bucket: usize) -> std::ops::Range<usize> {
        bucket.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[bucket] as usize
    }

    /// Counts the marks' new fingerprints, and notes the buckets that they fill. Returns the marks to add, each with its
    /// place among the present entries.
    fn accept(&mut self, marks: &[Mark], capacity: usize) -> Vec<(usize, Mark)> {
        let mut accepted: Vec<(usize, Mark)> = Vec::with_capacity(marks.len());
        for &mark in marks {
            let bucket = mark.bucket_in_page();
            let range = self.range_of(bucket);
            let entries = &self.entries[range.clone()];
            let (Err(place), NEVER) = (entries.binary_search(&mark.entry()), self.filled_by[bucket]) else { continue };
            let neighbours = &entries[place.saturating_sub(1)..entries.len().min(place + 1)];
            let is_known = neighbours.iter().any(|other| other.fingerprint() == mark.entry().fingerprint())
                || accepted.last().is_some_and(|(_, before)| before.has_slot_of(mark));
            if !is_known && usize::from(self.fingerprints[bucket]) >= capacity {
                self.filled_by[bucket] = mark.entry().group();
                continue;
            }
            self.fingerprints[bucket] += u8::from(!is_known);
            accepted.push((range.start + place, mark));
        }
        accepted
    }

    /// Works from the back, so that no entry moves twice however many keys were ground into this page.
    fn merge(&mut self, accepted: &[(usize, Mark)]) {
        let mut unmoved = self.entries.len();
        let mut added = [0; WIDTH];
        self.entries.resize(unmoved + accepted.len(), Entry(0));
        for (earlier, &(place, mark)) in accepted.iter().enumerate().rev() {
            self.entries.copy_within(place..unmoved, place + earlier + 1);
            self.entries[place + earlier] = mark.entry();
            unmoved = place;
            added[mark.bucket_in_page()] += 1;
        }
        let mut shift = 0;
        for (end, added) in self.ends.iter_mut().zip(added) {
            shift += added;
            *end += shift;
        }
    }

    /// What a slot's bucket says of it after the era's first `groups` groups.
    #[inline]
    pub(super) fn last_write(&self, slot: KeySlot, groups: u64) -> LastWrite {
        let bucket = slot.bucket as usize % WIDTH;
        if u64::from(self.filled_by[bucket]) < groups {
            return LastWrite::Unknown;
        }
        let entries = &self.entries[self.range_of(bucket)];
        let is_before = |entry: &Entry| (entry.fingerprint(), u64::from(entry.group())) < (slot.fingerprint, groups);
        match entries[..entries.partition_point(is_before)].last() {
            Some(entry) if entry.fingerprint() == slot.fingerprint => LastWrite::AtMost(entry.group().into()),
            _ => LastWrite::Never,
        }
    }

    /// Appends a bucket's message, as it is after the era's first `groups` groups.
    #[inline]
    pub(super) fn write_bucket(&self, bucket: usize, groups: u64, out: &mut Vec<u8>) {
        if u64::from(self.filled_by[bucket]) < groups {
            return out.push(FULL_BUCKET);
        }
        let entries = &self.entries[self.range_of(bucket)];
        if entries.len() > MOST_SCANNED_ENTRIES {
            return write_long_bucket(entries, groups, out);
        }
        // Every entry is written, and the next overwrites it unless it is its fingerprint's newest. That needs no branch.
        let start = out.len();
        out.resize(start + 1 + 4 * entries.len(), 0);
        let listed = out[start + 1..].as_chunks_mut::<4>().0;
        let is_visible = |entry: Entry| u64::from(entry.group()) < groups;
        let mut count = 0;
        for (&entry, &next) in entries.iter().zip(entries.iter().skip(1)) {
            listed[count] = entry.to_bytes();
            let is_replaced = (next.fingerprint() == entry.fingerprint()) & is_visible(next);
            count += usize::from(is_visible(entry) & !is_replaced);
        }
        if let Some(&last) = entries.last().filter(|&&last| is_visible(last)) {
            listed[count] = last.to_bytes();
            count += 1;
        }
        out[start] = count as u8;
        out.truncate(start + 1 + 4 * count);
    }
}

/// A key that every group writes has an entry for each. This finds each fingerprint's newest by binary search, so that the
/// work of a seal does not grow with the length of the era.
fn write_long_bucket(mut entries: &[Entry], groups: u64, out: &mut Vec<u8>) {
    let start = out.len();
    out.push(0);
    while let Some(first) = entries.first() {
        let same;
        (same, entries) = entries.split_at(entries.partition_point(|entry| entry.fingerprint() == first.fingerprint()));
        if let Some(newest) = same[..same.partition_point(|entry| u64::from(entry.group()) < groups)].last() {
            out.extend_from_slice(&newest.to_bytes());
            out[start] += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_bucket_lists_each_fingerprints_newest_group_however_often_it_is_rewritten() {
        let mut buckets = Buckets::default();
        let mut newest = BTreeMap::new();
        let mut messages = Vec::new();
        let message_after = |buckets: &Buckets, groups: usize| {
            let mut message = Vec::new();
            buckets.write_bucket(0, groups as u64, &mut message);
            message
        };
        for group in 0..400u16 {
            let written = (1..=20u16).filter(|n| (group + 1) % n == 0).map(|n| n * 3001);
            let mark = |fingerprint| Mark::new(KeySlot { bucket: 0, fingerprint }, group);
            buckets.insert(&written.clone().map(mark).collect::<Vec<_>>(), 96);
            newest.extend(written.map(|fingerprint| (fingerprint, group)));

            let mut message = vec![newest.len() as u8];
            for (fingerprint, group) in &newest {
                message.extend([fingerprint.to_le_bytes(), group.to_le_bytes()].concat());
            }
            assert_eq!(message_after(&buckets, messages.len() + 1), message);
            messages.push(message);
        }
        assert!(buckets.entries.len() > MOST_SCANNED_ENTRIES);
        assert_eq!((1..=400).map(|groups| message_after(&buckets, groups)).collect::<Vec<_>>(), messages);
    }
}
