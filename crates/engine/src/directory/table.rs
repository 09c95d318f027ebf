//! The buckets of the open era's directory, in memory.
//!
//! The table only grows: a bucket keeps an entry for every group that wrote a fingerprint, not just the newest. So one
//! table serves the directory after each seal, which passes over the entries of later groups. That is what lets every state
//! in the reorg window prove without a copy of its own.
//!
//! One update at a time adds to a table. A page is locked only while a few entries go in or its buckets are copied out.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use colestore_proof::internal::{FULL_BUCKET, KeySlot};
use parking_lot::Mutex;

use super::page::{BUCKETS_PER_PAGE, buckets_in_page};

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

pub(super) struct Table {
    pages: Box<[Mutex<Page>]>,
    buckets: u64,
    /// The most fingerprints that a bucket lists.
    capacity: usize,
    /// The entries that the pages have room for.
    allocated: AtomicU64,
}

struct Page {
    /// The buckets' entries, one bucket after the other, each sorted.
    entries: Vec<Entry>,
    /// Where each bucket ends in `entries`.
    ends: [u32; WIDTH],
    /// How many different fingerprints each bucket has.
    fingerprints: [u8; WIDTH],
    /// The group that made each bucket full, or `NEVER`. A full bucket takes no more entries.
    filled_by: [u16; WIDTH],
}

impl Table {
    pub(super) fn new(buckets: u64, capacity: usize) -> Self {
        let page =
            |_| Page { entries: Vec::new(), ends: [0; WIDTH], fingerprints: [0; WIDTH], filled_by: [NEVER; WIDTH] };
        let pages = (0..buckets.div_ceil(BUCKETS_PER_PAGE)).map(page).map(Mutex::new).collect();
        Self { pages, buckets, capacity, allocated: AtomicU64::new(0) }
    }

    pub(super) fn buckets(&self) -> u64 {
        self.buckets
    }

    /// In bytes.
    pub(super) fn memory(&self) -> u64 {
        size_of_val(&*self.pages) as u64 + self.allocated.load(Relaxed) * size_of::<Entry>() as u64
    }

    /// Adds sorted marks that all lie in one page. Returns a bit for each of its buckets that they touch.
    pub(super) fn insert(&self, marks: &[Mark]) -> u32 {
        let mut page = self.pages[marks[0].page() as usize].lock();
        let accepted = page.accept(marks, self.capacity);
        self.make_room(&mut page, accepted.len());
        page.merge(&accepted);
        marks.iter().fold(0, |touched, mark| touched | 1 << mark.bucket_in_page())
    }

    /// Grows a page by an eighth at a time, where a vector would double.
    fn make_room(&self, page: &mut Page, entries: usize) {
        let before = page.entries.capacity();
        if page.entries.len() + entries > before {
            page.entries.reserve_exact(entries + page.entries.len() / 8);
            self.allocated.fetch_add((page.entries.capacity() - before) as u64, Relaxed);
        }
    }

    /// Fills an empty page from its buckets' messages, as `write_page` gives them.
    pub(super) fn load_page(&self, number: u64, messages: &[&[u8]]) {
        let mut page = self.pages[number as usize].lock();
        debug_assert!(page.entries.is_empty());
        self.make_room(&mut page, messages.iter().map(|message| message.len() / 4).sum());
        for (bucket, message) in messages.iter().enumerate() {
            match message[0] {
                FULL_BUCKET => page.filled_by[bucket] = 0,
                count => page.fingerprints[bucket] = count,
            }
            page.entries.extend(message[1..].as_chunks().0.iter().copied().map(Entry::from_bytes));
            let end = page.entries.len() as u32;
            page.ends[bucket..].fill(end);
        }
    }

    /// Appends the messages of a page's buckets, as they are after the era's first `groups` groups.
    pub(super) fn write_page(&self, number: u64, groups: u64, out: &mut Vec<u8>) {
        let page = self.pages[number as usize].lock();
        (0..buckets_in_page(number, self.buckets)).for_each(|bucket| page.write_bucket(bucket, groups, out));
    }

    /// The same for one bucket.
    pub(super) fn write_bucket(&self, bucket: u64, groups: u64, out: &mut Vec<u8>) {
        self.pages[(bucket / BUCKETS_PER_PAGE) as usize].lock().write_bucket(bucket as usize % WIDTH, groups, out);
    }
}

impl Page {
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

    #[inline]
    fn write_bucket(&self, bucket: usize, groups: u64, out: &mut Vec<u8>) {
        if u64::from(self.filled_by[bucket]) < groups {
            return out.push(FULL_BUCKET);
        }
        let entries = &self.entries[self.range_of(bucket)];
        if entries.len() > MOST_SCANNED_ENTRIES {
            return write_long_bucket(entries, groups, out);
        }
        let start = out.len();
        out.resize(start + 1 + 4 * usize::from(self.fingerprints[bucket]), 0);
        let listed = out[start + 1..].as_chunks_mut::<4>().0;
        let mut count = 0;
        let mut previous = None;
        for entry in entries.iter().filter(|entry| u64::from(entry.group()) < groups) {
            // A newer group of the same fingerprint overwrites the one before.
            count += usize::from(previous.replace(entry.fingerprint()) != Some(entry.fingerprint()));
            if let Some(place) = listed.get_mut(count - 1) {
                *place = entry.to_bytes();
            }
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
        let table = Table::new(1, 96);
        let mut newest = BTreeMap::new();
        let mut messages = Vec::new();
        let message_after = |groups: usize| {
            let mut message = Vec::new();
            table.write_bucket(0, groups as u64, &mut message);
            message
        };
        for group in 0..400u16 {
            let written = (1..=20u16).filter(|n| (group + 1) % n == 0).map(|n| n * 3001);
            let mark = |fingerprint| Mark::new(KeySlot { bucket: 0, fingerprint }, group);
            table.insert(&written.clone().map(mark).collect::<Vec<_>>());
            newest.extend(written.map(|fingerprint| (fingerprint, group)));

            let mut message = vec![newest.len() as u8];
            for (fingerprint, group) in &newest {
                message.extend([fingerprint.to_le_bytes(), group.to_le_bytes()].concat());
            }
            assert_eq!(message_after(messages.len() + 1), message);
            messages.push(message);
        }
        assert!(table.pages[0].lock().entries.len() > MOST_SCANNED_ENTRIES);
        assert_eq!((1..=400).map(message_after).collect::<Vec<_>>(), messages);
    }
}
