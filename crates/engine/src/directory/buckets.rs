//! The buckets of one page of a directory, in memory.
//!
//! A bucket keeps an entry for every group that wrote a fingerprint, not just the newest. So the same buckets serve the
//! directory after each seal, which passes over the entries of later groups. Entries that no directory can see any more are
//! dropped in time.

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
        self.0 as u32
    }
}

/// A fingerprint and a group, which sort in that order.
pub(super) type Entry = u32;

#[inline]
fn fingerprint_of(entry: Entry) -> u16 {
    (entry >> 16) as u16
}

#[inline]
fn group_of(entry: Entry) -> u16 {
    entry as u16
}

/// As a bucket's message lists it: the fingerprint and then the group, each in little-endian order.
#[inline]
fn listed_form(entry: Entry) -> [u8; 4] {
    entry.rotate_left(16).to_le_bytes()
}

/// What is known of each bucket. Their entries lie elsewhere, one bucket after the other, each sorted. The methods take
/// those as `room`, which may go on beyond them.
#[derive(Clone, Copy)]
pub(super) struct Buckets {
    /// Where each bucket's entries end.
    ends: [u32; WIDTH],
    /// How many different fingerprints each bucket has.
    fingerprints: [u8; WIDTH],
    /// The group that made each bucket full, or `NEVER`. A full bucket takes no more entries.
    filled_by: [u16; WIDTH],
}

impl Default for Buckets {
    fn default() -> Self {
        Self { ends: [0; WIDTH], fingerprints: [0; WIDTH], filled_by: [NEVER; WIDTH] }
    }
}

impl Buckets {
    /// From their messages, as `write_bucket` gives them. `room` must take a quarter of their bytes.
    pub(super) fn from_messages(messages: &[&[u8]], room: &mut [Entry]) -> Self {
        let mut buckets = Self::default();
        let mut end = 0;
        for (bucket, message) in messages.iter().enumerate() {
            match message[0] {
                FULL_BUCKET => buckets.filled_by[bucket] = 0,
                count => buckets.fingerprints[bucket] = count,
            }
            let listed = message[1..].as_chunks().0;
            for (entry, &bytes) in room[end..end + listed.len()].iter_mut().zip(listed) {
                *entry = u32::from_le_bytes(bytes).rotate_right(16);
            }
            end += listed.len();
            buckets.ends[bucket..].fill(end as u32);
        }
        buckets
    }

    /// The number of entries.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.ends[WIDTH - 1] as usize
    }

    /// Adds sorted marks of this page. A bucket lists `capacity` fingerprints at most. Returns a bit for each bucket that
    /// the marks touch. There must be room for all of them.
    pub(super) fn insert(&mut self, room: &mut [Entry], marks: &[Mark], capacity: usize) -> u32 {
        let accepted = self.accept(room, marks, capacity);
        self.merge(room, &accepted);
        marks.iter().fold(0, |touched, mark| touched | 1 << mark.bucket_in_page())
    }

    /// Takes out all that the groups from `first` on have added. Returns a bit for each bucket that has changed.
    pub(super) fn remove_groups_from(&mut self, room: &mut [Entry], first: u16) -> u32 {
        let mut changed = 0;
        let mut start = 0;
        let mut kept = 0;
        for bucket in 0..WIDTH {
            let (end, first_kept) = (self.ends[bucket] as usize, kept);
            for at in start..end {
                room[kept] = room[at];
                kept += usize::from(group_of(room[at]) < first);
            }
            let is_full_no_more = (first..NEVER).contains(&self.filled_by[bucket]);
            if is_full_no_more {
                self.filled_by[bucket] = NEVER;
            }
            if is_full_no_more || kept - first_kept < end - start {
                let distinct = room[first_kept..kept].chunk_by(|&a, &b| fingerprint_of(a) == fingerprint_of(b));
                self.fingerprints[bucket] = distinct.count() as u8;
                changed |= 1 << bucket;
            }
            self.ends[bucket] = kept as u32;
            start = end;
        }
        changed
    }

    /// Keeps only the newest entry that each fingerprint has from the first `groups` groups, and all later ones.
    pub(super) fn drop_replaced(&mut self, room: &mut [Entry], groups: u64) {
        let mut start = 0;
        let mut kept = 0;
        for end in &mut self.ends {
            for at in start..*end as usize {
                let replaces =
                    |next| fingerprint_of(next) == fingerprint_of(room[at]) && u64::from(group_of(next)) < groups;
                let is_replaced = at + 1 < *end as usize && replaces(room[at + 1]);
                room[kept] = room[at];
                kept += usize::from(!is_replaced);
            }
            start = *end as usize;
            *end = kept as u32;
        }
    }

    #[inline]
    fn range_of(&self, bucket: usize) -> std::ops::Range<usize> {
        bucket.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[bucket] as usize
    }

    /// Counts the marks' new fingerprints, and notes the buckets that they fill. Returns the marks to add, each with its
    /// place among the present entries.
    fn accept(&mut self, room: &[Entry], marks: &[Mark], capacity: usize) -> Vec<(usize, Mark)> {
        let mut accepted: Vec<(usize, Mark)> = Vec::with_capacity(marks.len());
        for &mark in marks {
            let bucket = mark.bucket_in_page();
            let range = self.range_of(bucket);
            let entries = &room[range.clone()];
            let (Err(place), NEVER) = (entries.binary_search(&mark.entry()), self.filled_by[bucket]) else { continue };
            let neighbours = &entries[place.saturating_sub(1)..entries.len().min(place + 1)];
            let is_known = neighbours.iter().any(|&other| fingerprint_of(other) == fingerprint_of(mark.entry()))
                || accepted.last().is_some_and(|(_, before)| before.has_slot_of(mark));
            if !is_known && usize::from(self.fingerprints[bucket]) >= capacity {
                self.filled_by[bucket] = group_of(mark.entry());
                continue;
            }
            self.fingerprints[bucket] += u8::from(!is_known);
            accepted.push((range.start + place, mark));
        }
        accepted
    }

    /// Works from the back, so that no entry moves twice however many keys were ground into this page.
    fn merge(&mut self, room: &mut [Entry], accepted: &[(usize, Mark)]) {
        let mut unmoved = self.len();
        let mut added = [0; WIDTH];
        for (earlier, &(place, mark)) in accepted.iter().enumerate().rev() {
            room.copy_within(place..unmoved, place + earlier + 1);
            room[place + earlier] = mark.entry();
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
    pub(super) fn last_write(&self, room: &[Entry], slot: KeySlot, groups: u64) -> LastWrite {
        let bucket = slot.bucket as usize % WIDTH;
        if u64::from(self.filled_by[bucket]) < groups {
            return LastWrite::Unknown;
        }
        let entries = &room[self.range_of(bucket)];
        let is_before =
            |&entry: &Entry| (fingerprint_of(entry), u64::from(group_of(entry))) < (slot.fingerprint, groups);
        match entries[..entries.partition_point(is_before)].last() {
            Some(&entry) if fingerprint_of(entry) == slot.fingerprint => LastWrite::AtMost(group_of(entry).into()),
            _ => LastWrite::Never,
        }
    }

    /// Appends a bucket's message, as it is after the era's first `groups` groups.
    #[inline]
    pub(super) fn write_bucket(&self, room: &[Entry], bucket: usize, groups: u64, out: &mut Vec<u8>) {
        if u64::from(self.filled_by[bucket]) < groups {
            return out.push(FULL_BUCKET);
        }
        let entries = &room[self.range_of(bucket)];
        if entries.len() > MOST_SCANNED_ENTRIES {
            return write_long_bucket(entries, groups, out);
        }
        // Every entry is written, and the next overwrites it unless it is its fingerprint's newest. That needs no branch.
        let start = out.len();
        out.resize(start + 1 + 4 * entries.len(), 0);
        let listed = out[start + 1..].as_chunks_mut::<4>().0;
        let is_visible = |entry: Entry| u64::from(group_of(entry)) < groups;
        let mut count = 0;
        for (&entry, &next) in entries.iter().zip(entries.iter().skip(1)) {
            listed[count] = listed_form(entry);
            let is_replaced = (fingerprint_of(next) == fingerprint_of(entry)) & is_visible(next);
            count += usize::from(is_visible(entry) & !is_replaced);
        }
        if let Some(&last) = entries.last().filter(|&&last| is_visible(last)) {
            listed[count] = listed_form(last);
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
    while let Some(&first) = entries.first() {
        let same;
        (same, entries) =
            entries.split_at(entries.partition_point(|&entry| fingerprint_of(entry) == fingerprint_of(first)));
        if let Some(&newest) = same[..same.partition_point(|&entry| u64::from(group_of(entry)) < groups)].last() {
            out.extend_from_slice(&listed_form(newest));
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
        let (mut buckets, mut room) = (Buckets::default(), [0; 2000]);
        let mut newest = BTreeMap::new();
        let mut messages = Vec::new();
        let message_after = |buckets: &Buckets, room: &[Entry], groups: usize| {
            let mut message = Vec::new();
            buckets.write_bucket(room, 0, groups as u64, &mut message);
            message
        };
        for group in 0..400u16 {
            let written = (1..=20u16).filter(|n| (group + 1) % n == 0).map(|n| n * 3001);
            let mark = |fingerprint| Mark::new(KeySlot { bucket: 0, fingerprint }, group);
            buckets.insert(&mut room, &written.clone().map(mark).collect::<Vec<_>>(), 96);
            newest.extend(written.map(|fingerprint| (fingerprint, group)));

            let mut message = vec![newest.len() as u8];
            for (fingerprint, group) in &newest {
                message.extend([fingerprint.to_le_bytes(), group.to_le_bytes()].concat());
            }
            assert_eq!(message_after(&buckets, &room, messages.len() + 1), message);
            messages.push(message);
        }
        assert!(buckets.len() > MOST_SCANNED_ENTRIES);
        assert_eq!((1..=400).map(|groups| message_after(&buckets, &room, groups)).collect::<Vec<_>>(), messages);
    }
}
