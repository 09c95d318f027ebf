//! What is deleted leaves the disk, and what is retired costs an archive nothing until it is read.
//!
//! These chains are too long for the model, so the tests count bytes, pages and files.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use colestore::{Block, IoBackend, Options, Params, Retention, Store};
use colestore_runtime::SimDisk;

use super::key;
use crate::common::chain::{params, with_eras};
use crate::common::image::{DIR, Image, MANIFEST};
use crate::files::on_real_disk;
use crate::node::options;

const KEEP: u64 = 4;

/// All files but the log, with their lengths.
pub fn data_files(disk: &SimDisk) -> impl Iterator<Item = (PathBuf, u64)> {
    disk.files().into_iter().filter(|(path, _)| path.extension().is_none_or(|extension| extension != "log"))
}

/// Groups of 200 entries, under `classic` and under `compact`.
fn presets() -> [Params; 2] {
    [params(200, 4, 2), with_eras(params(200, 4, 2), 3, 4)]
}

struct Chain {
    store: Store,
    disk: SimDisk,
}

impl Chain {
    fn new(params: Params, retention: Retention) -> Self {
        let disk = SimDisk::new(1);
        let store = options().simulated(&disk).params(params).retention(retention).reorg_window(2).create(DIR).unwrap();
        Self { store, disk }
    }

    fn pruned(params: Params) -> Self {
        Self::new(params, Retention::Blocks(KEEP))
    }

    fn commit(&self, puts: Range<u64>, value: &[u8], deletes: Range<u64>) {
        let mut block = Block::new(self.store.snapshot().height().map_or(1, |tip| tip + 1));
        puts.for_each(|number| _ = block.put(key(number), value));
        deletes.for_each(|number| _ = block.delete(key(number)));
        self.store.commit(&block).unwrap();
    }

    /// Blocks that update the first 100 keys.
    fn update(&self, blocks: u64) {
        (0..blocks).for_each(|block| self.commit(0..100, &block.to_le_bytes(), 0..0));
    }

    /// The bytes on disk once background work is done. Nobody has asked for a prune.
    fn bytes(&self) -> u64 {
        self.store.wait_for_merges().unwrap();
        data_files(&self.disk).map(|(_, len)| len).sum()
    }

    /// The most bytes on disk while `blocks` more blocks update the first keys. They swing with the era.
    fn peak_bytes(&self, blocks: u64) -> u64 {
        let bytes_after_update = |_| {
            self.update(1);
            self.bytes()
        };
        (0..blocks).map(bytes_after_update).max().unwrap()
    }
}

#[test]
fn deleted_values_leave_the_disk() {
    const WRITTEN: u64 = 2_000 * 4096;
    let [_, compact] = presets();
    let chain = Chain::pruned(compact);
    let batches = || (1_000..3_000).step_by(100).map(|first| first..first + 100);
    batches().for_each(|keys| chain.commit(keys, &[7; 4096], 0..0));
    assert!(chain.bytes() > WRITTEN * 3 / 4);
    batches().for_each(|keys| chain.commit(0..0, &[], keys));
    chain.update(50);
    let left = chain.peak_bytes(10);
    assert!(left < WRITTEN / 10, "{left} bytes are left");
}

#[test]
fn deleted_keys_leave_the_disk_under_compact_alone() {
    const KEYS: u64 = 10_000;
    let [classic, compact] = presets().map(|params| {
        let steady = Chain::pruned(params);
        steady.update(2 * KEYS / 100);
        let churned = Chain::pruned(params);
        for first in (1_000..1_000 + KEYS).step_by(100) {
            churned.commit(first..first + 100, &[7; 32], 0..0);
            churned.commit(0..0, &[], first..first + 100);
        }
        let [steady, churned] = [steady, churned].map(|chain| {
            chain.update(40);
            chain.peak_bytes(8)
        });
        churned.saturating_sub(steady) / KEYS
    });
    assert!(
        compact <= 1 && classic >= 10,
        "bytes for each deleted key: {classic} under classic, {compact} under compact"
    );
}

#[test]
fn a_pruned_store_is_no_larger_and_has_no_larger_snapshot_at_five_times_the_age() {
    let [_, compact] = presets();
    let chain = Chain::pruned(compact);
    chain.commit(0..1_000, &[7; 32], 0..0);
    let mut oldest = 0;
    // Replaces keys for 60 blocks, and gives the peaks of the disk and of the snapshot in the last 20.
    let mut churn = || {
        let mut peaks = [0, 0];
        for block in 0..60 {
            chain.commit(oldest + 1_000..oldest + 1_100, &[7; 32], oldest..oldest + 100);
            oldest += 100;
            if block >= 40 {
                let mut snapshot = Vec::new();
                chain.store.export(&mut snapshot).unwrap();
                peaks = [peaks[0].max(chain.bytes()), peaks[1].max(snapshot.len() as u64)];
            }
        }
        peaks
    };
    let young = churn();
    let old = (0..4).map(|_| churn()).last().unwrap();
    assert!(young.iter().zip(old).all(|(young, old)| old <= young * 11 / 10), "{young:?}, and later {old:?}");
}

#[test]
fn a_few_keys_with_long_values_keep_no_whole_eras_of_expired_versions() {
    // The default parameters, with groups of an eighth of the bytes. The manual allows 128 MiB for the whole ones.
    let mut params = Params::compact();
    params.group_bytes /= 8;
    let chain = Chain::pruned(params);
    let bound = 4 * (16 + KEEP * 16) * 1030 + (128 << 20) / 8;
    let mut peak = 0;
    for _ in 0..20 * 128 {
        chain.commit(0..16, &[7; 1024], 0..0);
        while chain.store.step_background() {}
        peak = peak.max(chain.store.status().disk_bytes);
    }
    assert_eq!(chain.store.status().eras.unwrap().open_index, 2);
    assert!(peak <= bound, "{peak} bytes against a bound of {bound}");
    assert_eq!(chain.store.snapshot().get(key(3)).unwrap().as_deref(), Some(&[7; 1024][..]));
}

#[test]
fn finding_the_head_of_a_queue_reads_no_more_pages_as_the_chain_ages() {
    // For each preset, the most pages that a scan asks for: after 2,000 removals, and after 60,000.
    let [classic, compact] = presets().map(|params| {
        let chain = Chain::new(params, Retention::Archive);
        chain.commit(0..100, b"job", 0..0);
        let mut head = 0;
        [2_000, 60_000].map(|removed| {
            let mut most = 0;
            while head < removed {
                chain.commit(head + 100..head + 200, b"job", head..head + 100);
                head += 100;
                if head + 1_000 > removed {
                    most = most.max(pages_to_find_first_key(&chain.store, &key(head)));
                }
            }
            most
        })
    });
    assert!(compact[1] <= compact[0] * 3 / 2 && classic[1] > 3 * classic[0], "{classic:?} and {compact:?}");
}

fn pages_to_find_first_key(store: &Store, expected: &str) -> u64 {
    let pages = || {
        let cache = store.status().cache;
        cache.hits + cache.page_reads
    };
    let before = pages();
    assert_eq!(store.snapshot().scan_prefix("key").next().unwrap().unwrap().0, expected);
    pages() - before
}

#[test]
fn retired_eras_cost_an_archive_no_manifest_bytes_and_no_open_files() {
    // Each block is an era. One hash for each of 300 would take the manifest past two pages.
    let chain = Chain::new(with_eras(params(4, 2, 1), 64, 1), Retention::Archive);
    let [few, many] = [10, 300].map(|eras| {
        (0..eras).for_each(|era: u64| chain.commit(0..4, &era.to_le_bytes(), 0..0));
        chain.store.wait_for_merges().unwrap();
        let image = Image::read(&chain.disk);
        let medium = on_real_disk(&image);
        // A writable store's merge thread may have one more file open at any moment.
        let store = Options::new().io_backend(IoBackend::Uring).read_only(true).open(medium.dir()).unwrap();
        let open_files = open_files_in(&medium.dir());
        assert_eq!(store.snapshot().get_at(key(0), 3).unwrap().unwrap(), 2u64.to_le_bytes()[..]);
        (image.0[MANIFEST].len(), open_files)
    });
    assert!(many.0 == few.0 && many.1 <= few.1, "bytes and files: {few:?}, and later {many:?}");
}

/// The descriptors that this process has for files in `dir`, but for log segments, whose number varies.
fn open_files_in(dir: &Path) -> usize {
    let targets = fs::read_dir("/proc/self/fd").unwrap().filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    let dir = dir.canonicalize().unwrap();
    targets.filter(|target| target.starts_with(&dir) && target.extension().is_none_or(|kind| kind != "log")).count()
}
