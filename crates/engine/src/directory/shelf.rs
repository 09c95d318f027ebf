//! The entries of some neighbouring pages, in one piece of memory.
//!
//! A large directory is most of a store's memory, and is dropped once in each era. In small allocations, that memory would
//! stay with the allocator, and often with a thread that has no more use for it. A shelf goes back to the kernel.
//!
//! ```text
//! │ page 0 .. │ page 1 ... │ (left by page 2) │ page 3 . │ page 2 .... │ untouched
//! ```
//!
//! Each page has some room to grow. One that outgrows it moves to the end, and once that has left enough gaps, all move to
//! a new piece.

use std::ops::Range;

use colestore_runtime::ZeroedBytes;

use super::buckets::Entry;

/// Moving a shelf of this many pages takes less than a slice.
pub(super) const PAGES_PER_SHELF: u64 = 256;
/// No page has so many entries by chance.
const MOST_USUAL_ENTRIES: usize = 4096;

pub(super) struct Shelf {
    bytes: ZeroedBytes,
    /// Where each page's room lies. This and the numbers below count entries.
    rooms: Vec<Range<usize>>,
    /// The end of the last room, and the size of the gaps before it.
    end: usize,
    gaps: usize,
}

fn room_for(entries: usize) -> usize {
    entries + entries / 8
}

impl Shelf {
    pub(super) fn new(pages: usize) -> Self {
        Self { bytes: ZeroedBytes::new(0), rooms: vec![0..0; pages], end: 0, gaps: 0 }
    }

    /// In bytes.
    pub(super) fn memory(&self) -> u64 {
        (self.end * size_of::<Entry>() + size_of_val(&self.rooms[..])) as u64
    }

    /// A page's entries, and then its spare room.
    #[inline]
    pub(super) fn room(&self, page: usize) -> &[Entry] {
        &self.bytes.as_u32s()[self.rooms[page].clone()]
    }

    /// The same, with room for at least `wanted` entries. `len_of` tells how many each page has now.
    #[inline]
    pub(super) fn room_mut(&mut self, page: usize, wanted: usize, len_of: impl Fn(usize) -> usize) -> &mut [Entry] {
        let old = self.rooms[page].clone();
        if wanted > old.len() {
            let new = self.end..self.end + room_for(wanted);
            self.gaps += old.len();
            if new.end > self.bytes.as_u32s().len() || self.gaps > self.end / 16 {
                self.move_all(page, wanted, len_of);
            } else {
                self.bytes.as_u32s_mut().copy_within(old, new.start);
                (self.end, self.rooms[page]) = (new.end, new);
            }
        }
        &mut self.bytes.as_u32s_mut()[self.rooms[page].clone()]
    }

    fn move_all(&mut self, growing: usize, wanted: usize, len_of: impl Fn(usize) -> usize) {
        let room_of = |page: usize| room_for(if page == growing { wanted } else { len_of(page) });
        // While a table is being loaded, the pages that are still empty will soon be like this one.
        let expected = self.rooms.len() * room_for(wanted.min(MOST_USUAL_ENTRIES));
        let needed = (0..self.rooms.len()).map(room_of).sum::<usize>().max(expected);
        let mut bytes = ZeroedBytes::new((needed + needed / 4) * size_of::<Entry>());
        (self.end, self.gaps) = (0, 0);
        for (page, room) in self.rooms.iter_mut().enumerate() {
            let entries = &self.bytes.as_u32s()[room.start..][..len_of(page)];
            *room = self.end..self.end + room_of(page);
            bytes.as_u32s_mut()[room.start..][..entries.len()].copy_from_slice(entries);
            self.end = room.end;
        }
        self.bytes = bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_keep_their_entries_as_they_grow_and_little_room_is_wasted() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut shelf = Shelf::new(50);
        let mut pages = vec![Vec::new(); 50];
        for step in 0..30_000 {
            let page = if step % 10 == 0 { 7 } else { random.usize(..50) };
            let room = shelf.room_mut(page, pages[page].len() + 1, |page| pages[page].len());
            room[pages[page].len()] = step;
            pages[page].push(step);
        }
        assert!(pages.iter().enumerate().all(|(page, entries)| shelf.room(page).starts_with(entries)));
        assert!(shelf.memory() < 30_000 * 4 * 5 / 4, "{}", shelf.memory());
    }
}
