//! A simulated file: what reads see, what is durable, and the writes in between.

use std::sync::Arc;

use fastrand::Rng;

use crate::PAGE;

pub(super) const SECTOR: usize = 512;

/// `None` is a page of zeros. A file's visible and durable contents share their pages, and so do forks of the disk.
type Page = Option<Arc<[u8; PAGE]>>;

#[derive(Clone, Default)]
pub(super) struct Contents {
    visible: Vec<Page>,
    durable: Vec<Page>,
    /// The page writes since the last sync or truncation, in order.
    unsynced: Vec<(usize, Page)>,
    truncated: bool,
}

fn bytes(page: &Page) -> &[u8; PAGE] {
    page.as_deref().unwrap_or(&[0; PAGE])
}

impl Contents {
    pub(super) fn len(&self) -> u64 {
        (self.visible.len() * PAGE) as u64
    }

    pub(super) fn unsynced_bytes(&self) -> u64 {
        (self.unsynced.len() * PAGE) as u64
    }

    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let pages = self.visible.iter().skip(offset as usize / PAGE);
        let copy = |(chunk, page): (&mut [u8], &Page)| {
            chunk.copy_from_slice(&bytes(page)[..chunk.len()]);
            chunk.len()
        };
        buffer.chunks_mut(PAGE).zip(pages).map(copy).sum()
    }

    pub(super) fn write(&mut self, offset: u64, buffer: &[u8]) {
        for (chunk, index) in buffer.chunks(PAGE).zip(offset as usize / PAGE..) {
            self.grow(((index + 1) * PAGE) as u64);
            let page = (chunk != [0; PAGE]).then(|| {
                let mut page = Arc::new(*bytes(&self.visible[index]));
                Arc::make_mut(&mut page)[..chunk.len()].copy_from_slice(chunk);
                page
            });
            self.visible[index] = page.clone();
            self.unsynced.push((index, page));
        }
    }

    pub(super) fn grow(&mut self, len: u64) {
        self.visible.resize(self.visible.len().max((len as usize).div_ceil(PAGE)), None);
    }

    pub(super) fn truncate(&mut self) {
        self.visible.clear();
        self.unsynced.clear();
        self.truncated = true;
    }

    /// Cuts the file to `len` bytes. That is durable at once, which is the worst case for code that still needed the
    /// rest.
    pub(super) fn shorten(&mut self, len: u64) {
        let pages = len as usize / PAGE;
        self.visible.truncate(pages);
        self.durable.truncate(pages);
        self.unsynced.retain(|&(index, _)| index < pages);
    }

    pub(super) fn sync(&mut self) {
        if std::mem::take(&mut self.truncated) {
            self.durable.clear();
        }
        self.durable.resize(self.visible.len(), None);
        for (index, page) in self.unsynced.drain(..) {
            self.durable[index] = page;
        }
    }

    /// Makes a random part of the unsynced writes durable. The rest are never written, even by a later sync, as on
    /// Linux.
    pub(super) fn fail_sync(&mut self, rng: &mut Rng) {
        if std::mem::take(&mut self.truncated) {
            self.durable.clear();
        }
        let old = self.durable.len();
        let new = self.visible.len().max(self.durable.len());
        self.durable.resize([old, new, new, rng.usize(old..=new)][rng.usize(..4)], None);
        let sectors = PAGE / SECTOR;
        // What survives: nothing, everything, a prefix, all but one sector, random pages, or random pages and sectors.
        let style = rng.u8(..6);
        let cut = rng.usize(..=self.unsynced.len() * sectors);
        for (order, (index, page)) in self.unsynced.drain(..).enumerate() {
            // One bit for each sector that reaches the medium.
            let survivors = match style {
                0 => 0,
                1 => u8::MAX,
                2 => ((1u16 << cut.saturating_sub(order * sectors).min(sectors)) - 1) as u8,
                3 => !(u8::from(cut / sectors == order) << (cut % sectors)),
                4 => [0, u8::MAX][rng.usize(..2)],
                _ => [0, u8::MAX, rng.u8(..)][rng.usize(..3)],
            };
            match self.durable.get_mut(index) {
                Some(durable) if survivors == u8::MAX => *durable = page,
                Some(durable) if survivors != 0 => {
                    let mut torn = *bytes(durable);
                    for start in
                        (0..sectors).filter(|sector| survivors >> sector & 1 == 1).map(|sector| sector * SECTOR)
                    {
                        torn[start..start + SECTOR].copy_from_slice(&bytes(&page)[start..start + SECTOR]);
                    }
                    *durable = Some(Arc::new(torn));
                }
                _ => {}
            }
        }
    }

    pub(super) fn lose_power(&mut self, rng: &mut Rng) {
        let keeps_old_contents = self.truncated && rng.bool();
        if keeps_old_contents {
            self.truncated = false;
            self.unsynced.clear();
        } else if self.truncated || !self.unsynced.is_empty() || self.visible.len() != self.durable.len() {
            self.fail_sync(rng);
        }
        self.visible.clone_from(&self.durable);
    }

    pub(super) fn flip_bit(&mut self, bit: u64) -> bool {
        let index = (bit / 8) as usize / PAGE;
        let byte = (bit / 8) as usize % PAGE;
        let unsynced = self.unsynced.iter_mut().filter(|(at, _)| *at == index).map(|(_, page)| page);
        for page in self.visible.get_mut(index).into_iter().chain(self.durable.get_mut(index)).chain(unsynced) {
            Arc::make_mut(page.get_or_insert_with(|| Arc::new([0; PAGE])))[byte] ^= 1 << (bit % 8);
        }
        index < self.visible.len()
    }
}
