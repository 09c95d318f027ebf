//! What the fuzz targets share: small stores on the simulated disk, and a workout for an altered copy of one.
//!
//! The targets repair the checksums of what they alter, so that the parsers behind the checksums are reached.

#[path = "../../tests/common/image.rs"]
pub mod image;

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use colestore::{Block, Bytes, Digest, Height, KeyRange, Options, Params, Query, Result, Store};
use colestore_runtime::{PAGE, PAYLOAD, SimDisk};

use image::{DIR, Image, squeeze, unsqueeze, write_file};

/// A sound store.
pub struct Sample {
    pub image: Image,
    pub snapshot: Vec<u8>,
    pub digest: Digest,
    disk: SimDisk,
    state: Vec<(Bytes, Bytes)>,
}

/// An archive and a pruned store under `classic`, with runs of several levels, and the same under `compact`, with several
/// eras. Each has a rewind in its log.
pub static SAMPLES: LazyLock<[Sample; 4]> =
    LazyLock::new(|| std::array::from_fn(|index| sample(index >= 2, index % 2 == 1).unwrap()));

fn block(height: Height) -> Block {
    let mut block = Block::new(height);
    block.set_metadata(&height.to_le_bytes()[..height as usize % 2]);
    match height % 11 {
        0 => &mut block,
        1 => block.delete("hot").put("long", vec![height as u8; if height == 12 { 1100 } else { 70 }]),
        _ => block.put("hot", [height as u8]).put([b'k', height as u8 % 5], ""),
    };
    block
}

fn sample(is_compact: bool, pruned: bool) -> Result<Sample> {
    let mut params = if is_compact { Params::compact() } else { Params::default() };
    params.eras.iter_mut().for_each(|eras| (eras.ratio, eras.min_length) = (2, 2));
    (params.group_size, params.size_ratio, params.merge_delay) = (8, 2, 1);
    (params.chunk_fanout, params.max_chunk_fanout) = (2, 3);
    let disk = SimDisk::new(1);
    let store = options(&disk).params(params).reorg_window(2).create(DIR)?;
    (3..=42).try_for_each(|height| store.commit(&block(height)).map(drop))?;
    store.switch_fork(41, &[block(42)])?;
    if pruned {
        store.prune(if is_compact { 22 } else { 28 })?;
    }
    store.wait_for_merges()?;
    Sample::of(store, disk)
}

pub fn options(disk: &SimDisk) -> Options {
    Options::new().cache_bytes(1 << 20).simulated(disk)
}

impl Sample {
    /// Closes the store, and keeps what it leaves on its disk.
    pub fn of(store: Store, disk: SimDisk) -> Result<Self> {
        let (mut snapshot, state) = (Vec::new(), store.snapshot().scan().collect::<Result<_>>()?);
        let digest = store.export(&mut snapshot)?.digest;
        drop(store);
        Ok(Self { image: Image::read(&disk), snapshot, digest, disk, state })
    }

    /// Replaces one file in a copy of the store, and uses the copy. If `check` finds it sound and it has the same
    /// digest, it must have the same state.
    pub fn try_with(&self, name: &str, bytes: &[u8]) {
        let disk = self.disk.fork(2);
        write_file(&disk, name, bytes);
        let report = options(&disk).check(DIR);
        let Ok(store) = options(&disk).open(DIR) else { return };
        if report.is_ok_and(|report| report.damage.is_empty() && report.digest == Some(self.digest)) {
            self.assert_state(&store);
        }
        work_out(&store);
    }

    pub fn assert_state(&self, store: &Store) {
        assert_eq!(store.snapshot().scan().collect::<Result<Vec<_>>>().unwrap(), self.state);
    }
}

/// One page of one of a sample's runs.
pub struct RunPage {
    pub sample: &'static Sample,
    pub file: &'static str,
    pub number: usize,
}

impl RunPage {
    pub fn squeezed_payload(&self) -> Vec<u8> {
        squeeze(&self.sample.image.0[self.file][self.number * PAGE..][..PAYLOAD])
    }

    /// Uses a copy of the store in which the page has another payload, under a valid checksum.
    pub fn try_with(&self, squeezed_payload: &[u8]) {
        let image = &self.sample.image;
        let (mut file, mut payload) = (image.0[self.file].clone(), unsqueeze(squeezed_payload));
        payload.resize(PAYLOAD, 0);
        file[self.number * PAGE..][..PAYLOAD].copy_from_slice(&payload);
        image.seal_run_page(self.file, &mut file, self.number);
        self.sample.try_with(self.file, &file);
    }
}

/// Reads, proves, rewinds, merges and prunes. Any of it may fail, and none of it may panic.
pub fn work_out(store: &Store) {
    let (status, snapshot) = (store.status(), store.snapshot());
    let (lowest, tip) = (status.lowest_read.unwrap_or(0), status.height.unwrap_or(0));
    let middle = lowest.midpoint(tip);
    snapshot.scan().for_each(drop);
    snapshot.scan().rev().for_each(drop);
    let _ = snapshot.prove_key_range(&KeyRange::all(), Query::At(middle));
    // A few old blocks are found through their run's height index.
    let _ = snapshot.diff(&KeyRange::all(), lowest, lowest.saturating_add(2)).map(Iterator::count);
    let _ = store.read_block(middle);
    for key in [&b"hot"[..], b"long", b"k\x02", b"absent"] {
        let _ = snapshot.get_at(key, middle);
        let _ = snapshot.history(key, ..).map(Iterator::count);
        let _ = snapshot.prove(key, Query::Range { from: lowest, to: middle });
    }
    let _ = (snapshot.block(lowest), snapshot.block(middle), status.lowest_proof.map(|at| store.snapshot_at(at)));
    let _ = (1..=10).filter_map(|n| tip.checked_add(n)).try_for_each(|height| store.commit(&block(height)).map(drop));
    let _ = store.rewind(middle.max(store.status().lowest_rewind.unwrap_or(0)));
    let _ = store.prune(3);
}

/// Writes a target's first inputs. libFuzzer reads the corpus after `init`, so even a first run starts from them.
pub fn seed_corpus(target: &str, inputs: impl IntoIterator<Item = Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (index, input) in inputs.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), input).unwrap();
    }
}

/// The item that an input's first two bytes pick, and the rest of the input.
pub fn pick<'a, 'b, T>(items: &'a [T], input: &'b [u8]) -> (&'a T, &'b [u8]) {
    let (&index, rest) = input.split_first_chunk().unwrap_or((&[0; 2], &[]));
    (&items[usize::from(u16::from_le_bytes(index)) % items.len()], rest)
}

/// The input for which [`pick`] gives item `index` and `rest`.
pub fn input(index: usize, rest: &[u8]) -> Vec<u8> {
    [&u16::try_from(index).unwrap().to_le_bytes(), rest].concat()
}
