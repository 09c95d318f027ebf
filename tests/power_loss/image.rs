//! The contents that a power cut could leave on the devices: all that was flushed, and any part of the rest.

use std::collections::HashMap;

use fastrand::Rng;

use crate::common::chain::pick;
use crate::record::{Event, Record};

pub const DEVICES: usize = 2;
/// The least that `mkfs.xfs` accepts. Only the pages that are written take memory.
pub const DEVICE_BYTES: u64 = 300 << 20;
pub const PAGE: usize = 4096;
const SECTOR: usize = 512;
/// The page with btrfs's superblock. It is never torn, since btrfs would then fail its checksum and refuse to mount.
const SUPERBLOCK_PAGE: u64 = 16;

/// One device's contents, by page.
#[derive(Default, PartialEq)]
pub struct Image(HashMap<usize, Vec<u8>>);

/// Cuts a range of bytes at the pages' ends. Gives each part's page, its place there, and its place in the range.
fn parts(offset: u64, len: usize) -> impl Iterator<Item = (usize, usize, std::ops::Range<usize>)> {
    let (start, end) = (offset as usize, offset as usize + len);
    (start / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let from = start.max(page * PAGE);
        (page, from % PAGE, from - start..end.min((page + 1) * PAGE) - start)
    })
}

impl Image {
    pub fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut data = vec![0; len];
        for (page, within, part) in parts(offset, len) {
            if let Some(page) = self.0.get(&page) {
                data[part.clone()].copy_from_slice(&page[within..][..part.len()]);
            }
        }
        data
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        for (page, within, part) in parts(offset, data.len()) {
            self.0.entry(page).or_insert_with(|| vec![0; PAGE])[within..][..part.len()].copy_from_slice(&data[part]);
        }
    }
}

/// Which of a device's unflushed writes reach the medium.
#[derive(Clone, Copy, Debug)]
enum Survivors {
    None,
    All,
    Prefix,
    AllButOne,
    SomeWrites,
    SomePages,
    SomeSectors,
}

/// One power cut. Its seed and the record decide all of it.
#[derive(Debug)]
pub struct Cut {
    pub position: usize,
    survivors: [Survivors; DEVICES],
    seed: u64,
}

impl Cut {
    /// Most cuts come where there is most to lose: right at an acknowledgement, or just before a flush.
    pub fn choose(record: &Record, seed: u64) -> Cut {
        use Survivors::*;
        let rng = &mut Rng::with_seed(seed);
        let is_focused = !record.focus.is_empty() && rng.u8(..4) > 0;
        let range = match is_focused {
            true => record.focus[rng.usize(..record.focus.len())].clone(),
            false => record.first_cut..=record.events.len(),
        };
        let candidates = match rng.u8(..5) {
            0 | 1 => record.calls.iter().map(|call| call.acknowledged).filter(|at| range.contains(at)).collect(),
            2 | 3 => record.flushes(range.clone()),
            _ => Vec::new(),
        };
        let position = rng.choice(candidates).unwrap_or_else(|| rng.usize(range));
        let styles = [None, None, All, Prefix, AllButOne, SomeWrites, SomePages, SomeSectors];
        Cut { position, survivors: std::array::from_fn(|_| pick(rng, &styles)), seed: rng.u64(..) }
    }

    /// A cut at the record's end, which loses all that was not flushed.
    pub fn at_the_end(record: &Record) -> Cut {
        Cut { position: record.events.len(), survivors: [Survivors::None; DEVICES], seed: 0 }
    }

    /// What is left on each device, and how many sectors were written and are lost.
    pub fn images(&self, record: &Record) -> ([Image; DEVICES], usize) {
        let mut images: [Image; DEVICES] = Default::default();
        let mut unflushed: [Vec<(u64, &[u8])>; DEVICES] = Default::default();
        for event in &record.events[..self.position] {
            match *event {
                Event::Write { device, offset, ref data } => unflushed[device].push((offset, data)),
                Event::Flush { device } => {
                    unflushed[device].drain(..).for_each(|(offset, data)| images[device].write(offset, data));
                }
            }
        }
        let rng = &mut Rng::with_seed(self.seed);
        let lose = |device: usize| write_some(&mut images[device], &unflushed[device], self.survivors[device], rng);
        let lost_sectors = (0..DEVICES).map(lose).sum();
        (images, lost_sectors)
    }
}

/// Returns how many sectors it has left out.
fn write_some(image: &mut Image, writes: &[(u64, &[u8])], survivors: Survivors, rng: &mut Rng) -> usize {
    let chosen = rng.usize(..writes.len().max(1));
    let mut lost_sectors = 0;
    for (index, &(offset, data)) in writes.iter().enumerate() {
        let mut coin = rng.bool();
        for (sector, offset) in data.chunks(SECTOR).zip((offset..).step_by(SECTOR)) {
            let starts_page = offset.is_multiple_of(PAGE as u64);
            let survives = match survivors {
                Survivors::None => false,
                Survivors::All => true,
                Survivors::Prefix => index < chosen,
                Survivors::AllButOne => index != chosen,
                Survivors::SomeWrites => coin,
                Survivors::SomePages if !starts_page => coin,
                Survivors::SomeSectors if !starts_page && offset / PAGE as u64 == SUPERBLOCK_PAGE => coin,
                Survivors::SomePages | Survivors::SomeSectors => {
                    coin = rng.bool();
                    coin
                }
            };
            match survives {
                true => image.write(offset, sector),
                false => lost_sectors += 1,
            }
        }
    }
    lost_sectors
}

#[test]
fn an_image_has_all_that_its_own_device_flushed_and_any_sectors_of_the_rest() {
    let write = |device, offset, byte| Event::Write { device, offset, data: vec![byte; 2 * SECTOR] };
    let offset = (PAGE - SECTOR) as u64;
    let events = vec![write(0, offset, 1), write(1, offset, 1), Event::Flush { device: 0 }, write(0, offset, 2)];
    let record = Record { first_cut: events.len(), events, ..Record::default() };
    let mut seen: [std::collections::BTreeSet<(u8, u8)>; DEVICES] = Default::default();
    for seed in 0..500 {
        let (images, _) = Cut::choose(&record, seed).images(&record);
        assert!(images == Cut::choose(&record, seed).images(&record).0, "a seed must repeat");
        for (seen, image) in seen.iter_mut().zip(images) {
            let data = image.read(offset, 2 * SECTOR);
            assert!(data.chunks(SECTOR).all(|sector| sector == [sector[0]; SECTOR]));
            seen.insert((data[0], data[SECTOR]));
        }
    }
    assert_eq!(seen, [[(1, 1), (1, 2), (2, 1), (2, 2)].into(), [(0, 0), (0, 1), (1, 0), (1, 1)].into()]);
}
