//! Seeded random chains, made of the keys and values that break stores.

use colestore::{Block, EraParams, HashFunction, Height, MAX_KEY_LEN, MAX_METADATA_LEN, Params};
use fastrand::Rng;

use super::model::directory::Slot;
use super::presets::is_compact;

/// The key that a [`Generator`] writes in every block that is not empty.
pub const HOT_KEY: &[u8] = b"hot";

/// Parameters with the given group size, size ratio and merge delay, and the defaults otherwise.
pub fn params(group_size: u32, size_ratio: u32, merge_delay: u32) -> Params {
    let mut params = Params::default();
    params.group_size = group_size;
    params.size_ratio = size_ratio;
    params.merge_delay = merge_delay;
    params
}

/// The same parameters under `compact`, with the given era ratio and minimum length, and a default directory.
pub fn with_eras(mut params: Params, ratio: u32, min_length: u32) -> Params {
    let mut eras = EraParams::default();
    eras.ratio = ratio;
    eras.min_length = min_length;
    params.eras = Some(eras);
    params
}

/// Parameters of `classic` under which a few dozen blocks fill several levels.
pub fn random_params(rng: &mut Rng) -> Params {
    let size_ratio = rng.u32(2..=4);
    let mut params = params(pick(rng, &[1, 2, 5, 8, 13, 24, 40]), size_ratio, rng.u32(0..=size_ratio));
    params.hash = pick(rng, &[HashFunction::Blake3, HashFunction::Sha256]);
    params.group_bytes = pick(rng, &[300, 5_000, 1 << 20, 16 << 20, 1 << 30]);
    params.fanout = pick(rng, &[2, 2, 3, 4, 5, 8, 16, 31, 32]);
    params.chunk_fanout = pick(rng, &[2, 2, 4, 4, 8, 16]);
    params.max_chunk_fanout = pick(rng, &[params.chunk_fanout + 1, params.chunk_fanout * 4, 64]);
    params
}

/// Parameters of `compact` under which a few dozen blocks cross several eras.
///
/// Fingerprints and buckets are often tiny, so that collisions and full buckets are common.
pub fn random_compact_params(rng: &mut Rng) -> Params {
    let mut params = random_params(rng);
    params.group_size = pick(rng, &[1, 2, 5, 8, 13]);
    let mut eras = EraParams::default();
    eras.ratio = pick(rng, &[2, 3, 3, 8, 64]);
    eras.min_length = pick(rng, &[1, 2, 3, 5, 9]);
    eras.bucket_size = pick(rng, &[1, 1, 2, 4, 32, 64]);
    eras.fingerprint_bits = pick(rng, &[1, 2, 3, 4, 9, 16]);
    params.eras = Some(eras);
    params
}

/// Random parameters of the preset that goes with the seed.
pub fn params_for_seed(seed: u64, rng: &mut Rng) -> Params {
    if is_compact(seed) { random_compact_params(rng) } else { random_params(rng) }
}

/// One of `choices`.
pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// `len` random bytes.
pub fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// The same block with its writes in another order. Overwritten writes stay ahead of the ones that win.
pub fn shuffled(block: &Block, rng: &mut Rng) -> Block {
    let salt = rng.u64(..);
    let mut writes: Vec<_> = block.writes().collect();
    writes.sort_by_cached_key(|(key, _)| xxhash_rust::xxh3::xxh3_64_with_seed(key, salt));
    let mut shuffled = Block::new(block.height());
    shuffled.set_metadata(block.metadata());
    for (key, value) in writes {
        match value {
            Some(value) => shuffled.put(key, value),
            None => shuffled.delete(key),
        };
    }
    shuffled
}

/// Makes blocks for any height, so one generator serves a chain and all its forks.
pub struct Generator {
    /// The source of every choice; tests may draw from it too.
    pub rng: Rng,
    /// Where the chain starts: 0, 1, or far higher.
    pub first_height: Height,
    /// The most writes in a block, besides [`HOT_KEY`].
    pub max_writes: usize,
    /// How many values of 1 MiB are still to come, each at a random moment. Starts at 0, since they are slow.
    pub huge_values: u32,
    /// Keys that are written again and again.
    keys: Vec<Vec<u8>>,
    next_sequential: u64,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let first_height = pick(&mut rng, &[0, 1, 1, 100, 65_530, 20_615_532, (1 << 32) - 20, u64::MAX - (1 << 20)]);
        let count = pick(&mut rng, &[4, 12, 40, 120]);
        let keys = (0..count).map(|_| awkward_key(&mut rng)).collect();
        let max_writes = pick(&mut rng, &[2, 6, 6, 14]);
        Self { rng, first_height, max_writes, huge_values: 0, keys, next_sequential: 0 }
    }

    /// Under `compact`, makes a third of the keys that blocks write share a bucket, in any directory of up to 64.
    pub fn crowd_a_bucket(&mut self, params: &Params) {
        if params.eras.is_some() {
            self.keys.extend(keys_of_first_bucket(params, 64).take(self.keys.len() / 2 + 2));
        }
    }

    /// The first `count` blocks of a chain.
    pub fn chain(&mut self, count: u64) -> Vec<Block> {
        self.blocks(self.first_height, count)
    }

    /// `count` blocks, from the height `from` up.
    pub fn blocks(&mut self, from: Height, count: u64) -> Vec<Block> {
        (0..count).map(|offset| self.block(from + offset)).collect()
    }

    /// A block. One in eight is empty, and some write a key twice.
    pub fn block(&mut self, height: Height) -> Block {
        let mut block = Block::new(height);
        let metadata_len = pick(&mut self.rng, &[0, 0, 1, 32, 32, MAX_METADATA_LEN]);
        block.set_metadata(random_bytes(&mut self.rng, metadata_len));
        if self.rng.u8(..8) == 0 {
            return block;
        }
        self.write(&mut block, HOT_KEY);
        for _ in 0..self.rng.usize(..=self.max_writes) {
            let key = if self.rng.u8(..5) == 0 {
                self.next_sequential += 1;
                sequential_key(self.next_sequential)
            } else {
                self.keys[self.rng.usize(..self.keys.len())].clone()
            };
            self.write(&mut block, &key);
        }
        block
    }

    /// A key worth asking about: one that blocks write, a near miss of one, or one at either end of the key space.
    pub fn probe_key(&mut self) -> Vec<u8> {
        let mut key = self.keys[self.rng.usize(..self.keys.len())].clone();
        match self.rng.u8(..12) {
            0 | 1 => return HOT_KEY.to_vec(),
            2 => return sequential_key(self.rng.u64(..self.next_sequential + 2)),
            3 => return awkward_key(&mut self.rng),
            4 if self.rng.bool() => return vec![0],
            4 => return vec![0xff; MAX_KEY_LEN],
            5 if key.len() < MAX_KEY_LEN => key.push(0),
            6 if key.len() > 1 => key.truncate(key.len() - 1),
            _ => {}
        }
        key
    }

    /// A list of keys worth asking about, in no order and often with repeats.
    pub fn probe_keys(&mut self) -> Vec<Vec<u8>> {
        (0..pick(&mut self.rng, &[1, 2, 2, 3, 5, 12])).map(|_| self.probe_key()).collect()
    }

    /// A value, often of a length at which an encoding changes.
    pub fn value(&mut self) -> Vec<u8> {
        let rng = &mut self.rng;
        let len = match rng.u8(..40) {
            0 if self.huge_values > 0 => {
                self.huge_values -= 1;
                1 << 20
            }
            0..=3 => 0,
            4..=6 => return vec![0; pick(rng, &[1, 32, 64, 65])],
            7..=12 => rng.usize(62..=66),
            13 | 14 => rng.usize(1022..=1026),
            15 => pick(rng, &[126, 127, 128, 255, 256, 2048, 4095, 4096, 4097, 9000]),
            16..=25 => 32,
            _ => rng.usize(1..100),
        };
        random_bytes(rng, len)
    }

    fn write(&mut self, block: &mut Block, key: &[u8]) {
        if self.rng.u8(..6) == 0 {
            block.delete(key);
        } else {
            block.put(key, self.value());
        }
    }
}

/// Keys that are ground to fall into the first bucket of any directory with at most this many.
pub fn keys_of_first_bucket(params: &Params, buckets: u64) -> impl Iterator<Item = Vec<u8>> {
    let keys = (0..).map(|number: u64| format!("ground {number}").into_bytes());
    keys.filter(move |key| Slot::of(params, buckets, key).bucket == 0)
}

fn sequential_key(number: u64) -> Vec<u8> {
    [b"seq", &number.to_be_bytes()[..]].concat()
}

fn awkward_key(rng: &mut Rng) -> Vec<u8> {
    let short = rng.usize(1..12);
    match rng.u8(..10) {
        // Prefixes of one another.
        0 | 1 => b"hot-and-cold"[..short].to_vec(),
        // Equal but for trailing zeros, which a padded comparison would confuse.
        2 => [&b"z"[..], &vec![0; short - 1]].concat(),
        3 => vec![pick(rng, &[0, 0xff]); pick(rng, &[1, 2, 8, 9, MAX_KEY_LEN])],
        4 => {
            let len = pick(rng, &[0, 1, 2, MAX_KEY_LEN - 1000]);
            [vec![b'p'; 1000], random_bytes(rng, len)].concat()
        }
        // A contract's address, then a slot.
        5 | 6 => [vec![rng.u8(0xa0..0xa3); 20], vec![3], vec![0; 31], vec![rng.u8(..)]].concat(),
        7 => random_bytes(rng, short),
        _ => random_bytes(rng, 32),
    }
}
