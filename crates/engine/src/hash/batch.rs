//! Hashes many short messages at once. BLAKE3 hashes up to 16 side by side, one in each SIMD lane. SHA-256 hashes them
//! one by one, with the CPU's SHA instructions.
//!
//! Invariant: each result equals the hash that `colestore_proof` gives for that message alone. The CPU's features are
//! detected at run time.

use std::sync::Arc;

use colestore_proof::internal::{Domain, Hash, ZERO, hash};
use colestore_runtime::Workers;
use colestore_runtime::cores::give_way;

use super::blake3_lanes::{BLOCK, Lanes, WIDTH};
use crate::HashFunction;

/// A SIMD lane can hash one BLAKE3 chunk, which is this many blocks. Longer messages are hashed one by one.
const MAX_BLOCKS: usize = 16;
/// Messages are hashed once this many bytes wait, while they are still in the CPU's cache.
const WAITING_LIMIT: usize = 96 << 10;

/// A block is shared among threads in parts of at least this many writes, and at most this many parts for each thread.
const MIN_PART: usize = 512;
const PARTS_PER_THREAD: usize = 4;

/// A batch of messages. Reuse it to keep its buffers.
pub struct BatchHasher {
    function: HashFunction,
    /// `None` if messages are hashed one by one.
    lanes: Option<Lanes>,
    messages: Vec<u8>,
    buckets: Vec<Bucket>,
    hashes: Vec<Hash>,
    /// `hashes` still holds the results that `finish` last returned.
    finished: bool,
    workers: Option<Arc<Workers>>,
}

/// The waiting messages that have one domain and one padded length. Only such messages can be hashed side by side.
struct Bucket {
    domain: Domain,
    blocks: usize,
    /// Each message's offset in `messages`, and its place in `hashes`.
    members: Vec<(u32, u32)>,
}

impl BatchHasher {
    /// An empty batch.
    pub fn new(function: HashFunction) -> Self {
        Self {
            function,
            lanes: Lanes::detect().filter(|_| function == HashFunction::Blake3),
            messages: Vec::new(),
            buckets: Vec::new(),
            hashes: Vec::new(),
            finished: false,
            workers: None,
        }
    }

    /// The same, with threads that may share the hashing of a large block.
    pub(crate) fn with_workers(self, workers: &Arc<Workers>) -> Self {
        Self { workers: Some(workers.clone()), ..self }
    }

    /// The workers, and how many parts to make for them, if that many writes are worth sharing.
    pub(crate) fn share(&self, writes: usize) -> Option<(&Workers, usize)> {
        let workers = self.workers.as_deref().filter(|workers| workers.threads() > 0 && writes >= 2 * MIN_PART)?;
        Some((workers, (writes / MIN_PART).min(PARTS_PER_THREAD * (workers.threads() + 1))))
    }

    /// Adds the message that `write` appends to the buffer that it is given.
    ///
    /// Messages are padded to whole blocks. So this cannot hash the `Value` domain, whose messages are not padded.
    #[inline]
    pub fn push(&mut self, domain: Domain, write: impl FnOnce(&mut Vec<u8>)) {
        debug_assert!(domain != Domain::Value, "a value's message must not be padded");
        self.clear_finished();
        let start = self.messages.len();
        write(&mut self.messages);
        let blocks = (self.messages.len() - start).div_ceil(BLOCK);
        if self.lanes.is_none() || blocks > MAX_BLOCKS {
            self.hashes.push(hash(self.function, domain, &self.messages[start..]));
            give_way(1);
            return self.messages.truncate(start);
        }
        self.messages.resize(start + blocks * BLOCK, 0);
        let found = self.buckets.iter().position(|bucket| bucket.blocks == blocks && bucket.domain == domain);
        let bucket = found.unwrap_or_else(|| {
            self.buckets.push(Bucket { domain, blocks, members: Vec::new() });
            self.buckets.len() - 1
        });
        self.buckets[bucket].members.push((start as u32, self.hashes.len() as u32));
        self.hashes.push(ZERO);
        if self.messages.len() >= WAITING_LIMIT {
            self.hash_waiting();
        }
    }

    /// The hashes of the messages pushed since the last call, in order.
    pub fn finish(&mut self) -> &[Hash] {
        self.clear_finished();
        self.hash_waiting();
        self.finished = true;
        &self.hashes
    }

    /// Forgets the previous batch's results, if the caller has been given them.
    #[inline]
    fn clear_finished(&mut self) {
        if std::mem::take(&mut self.finished) {
            self.hashes.clear();
        }
    }

    fn hash_waiting(&mut self) {
        let Some(lanes) = self.lanes else { return };
        macro_rules! by_length {
            ($bucket:ident, $($blocks:literal)*) => {
                match $bucket.blocks {
                    $($blocks => $bucket.hash::<{ $blocks * BLOCK }>(lanes, &self.messages, &mut self.hashes),)*
                    _ => unreachable!("a message has 1 to {MAX_BLOCKS} blocks"),
                }
            };
        }
        for bucket in self.buckets.iter_mut().filter(|bucket| !bucket.members.is_empty()) {
            by_length!(bucket, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16);
            bucket.members.clear();
        }
        self.messages.clear();
    }
}

impl Bucket {
    fn hash<const LEN: usize>(&self, lanes: Lanes, messages: &[u8], hashes: &mut [Hash]) {
        let key = self.domain.key();
        let message = |start: u32| messages[start as usize..].first_chunk::<LEN>().expect("padded when pushed");
        for members in self.members.chunks(WIDTH) {
            let inputs: [_; WIDTH] = std::array::from_fn(|lane| message(members[lane.min(members.len() - 1)].0));
            let out = lanes.hash(&key, &inputs[..members.len()]);
            give_way(WIDTH as u32);
            for (&(_, place), hash) in members.iter().zip(out) {
                hashes[place as usize] = hash;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanes_equal_the_standard_keyed_hash_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut hasher = BatchHasher::new(HashFunction::Blake3);
        assert!(hasher.lanes.is_some());
        for _ in 0..2 {
            let mut expected = Vec::new();
            for len in 1..1200 {
                let domain = [Domain::Entry, Domain::Tombstone][random.usize(..2)];
                let mut message: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
                hasher.push(domain, |out| out.extend_from_slice(&message));
                message.resize(message.len().next_multiple_of(BLOCK), 0);
                expected.push(*blake3::keyed_hash(&domain.key(), &message).as_bytes());
            }
            assert_eq!(hasher.finish(), expected);
        }
        assert!(hasher.finish().is_empty());
    }
}
