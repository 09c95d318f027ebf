//! Hashes many short messages at once. BLAKE3 hashes up to 16 side by side, one in each SIMD lane. SHA-256 hashes two
//! side by side, with the CPU's SHA instructions.
//!
//! Invariant: each result equals the hash that `colestore_proof` gives for that message alone. The CPU's features are
//! detected at run time.

use std::sync::Arc;

use colestore_proof::internal::{Domain, Hash, ZERO, hash};
use colestore_runtime::cores::give_way;
use colestore_runtime::{SHA256_BLOCK, Sha256Pairs, Workers};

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
    method: Option<Method>,
    messages: Vec<u8>,
    buckets: Vec<Bucket>,
    /// For each length, the bucket that the last such message went to. A search would mispredict a branch each time.
    recent_buckets: [usize; MAX_BLOCKS + 1],
    hashes: Vec<Hash>,
    /// `hashes` still holds the results that `finish` last returned.
    finished: bool,
    workers: Option<Arc<Workers>>,
}

/// How messages are hashed side by side.
#[derive(Clone, Copy)]
enum Method {
    Blake3(Lanes),
    Sha256(Sha256Pairs),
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
            method: match function {
                HashFunction::Blake3 => Lanes::detect().map(Method::Blake3),
                _ => Sha256Pairs::detect().map(Method::Sha256),
            },
            messages: Vec::new(),
            buckets: Vec::new(),
            recent_buckets: [0; _],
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
        if let Some(Method::Sha256(_)) = self.method {
            self.messages.push(domain as u8);
            write(&mut self.messages);
            Sha256Pairs::pad(&mut self.messages, start);
            return self.enqueue(domain, start, (self.messages.len() - start) / SHA256_BLOCK);
        }
        write(&mut self.messages);
        let blocks = (self.messages.len() - start).div_ceil(BLOCK);
        if self.method.is_none() || blocks > MAX_BLOCKS {
            self.hashes.push(hash(self.function, domain, &self.messages[start..]));
            give_way(1);
            return self.messages.truncate(start);
        }
        self.messages.resize(start + blocks * BLOCK, 0);
        self.enqueue(domain, start, blocks);
    }

    /// Has the padded message at `start` wait for others like it.
    #[inline(always)]
    fn enqueue(&mut self, domain: Domain, start: usize, blocks: usize) {
        let fits = |bucket: &Bucket| bucket.blocks == blocks && bucket.domain == domain;
        let recent = &mut self.recent_buckets[blocks.min(MAX_BLOCKS)];
        if !self.buckets.get(*recent).is_some_and(fits) {
            *recent = self.buckets.iter().position(fits).unwrap_or_else(|| {
                self.buckets.push(Bucket { domain, blocks, members: Vec::new() });
                self.buckets.len() - 1
            });
        }
        let bucket = *recent;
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
        let Some(method) = self.method else { return };
        macro_rules! by_length {
            ($bucket:ident, $lanes:ident, $($blocks:literal)*) => {
                match $bucket.blocks {
                    $($blocks => $bucket.hash_in_lanes::<{ $blocks * BLOCK }>($lanes, &self.messages, &mut self.hashes),)*
                    _ => unreachable!("a message has 1 to {MAX_BLOCKS} blocks"),
                }
            };
        }
        for bucket in self.buckets.iter_mut().filter(|bucket| !bucket.members.is_empty()) {
            match method {
                Method::Blake3(lanes) => by_length!(bucket, lanes, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16),
                Method::Sha256(pairs) => bucket.hash_in_pairs(pairs, &self.messages, &mut self.hashes),
            }
            bucket.members.clear();
        }
        self.messages.clear();
    }
}

impl Bucket {
    fn hash_in_pairs(&self, pairs: Sha256Pairs, messages: &[u8], hashes: &mut [Hash]) {
        let message = |start: u32| &messages[start as usize..][..self.blocks * SHA256_BLOCK];
        for members in self.members.chunks(2) {
            // A message without a partner is hashed twice, which takes no longer than once.
            let (left, right) = (members[0], members[members.len() - 1]);
            [hashes[left.1 as usize], hashes[right.1 as usize]] = pairs.hash([message(left.0), message(right.0)]);
            give_way(2);
        }
    }

    fn hash_in_lanes<const LEN: usize>(&self, lanes: Lanes, messages: &[u8], hashes: &mut [Hash]) {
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
        assert!(hasher.method.is_some());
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

    #[test]
    fn pairs_equal_the_standard_sha256_at_every_length() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut hasher = BatchHasher::new(HashFunction::Sha256);
        let mut expected = Vec::new();
        for len in 0..2_500 {
            let domain = [Domain::Entry, Domain::Node][random.usize(..2)];
            let message: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
            hasher.push(domain, |out| out.extend_from_slice(&message));
            expected.push(hash(HashFunction::Sha256, domain, &message));
        }
        assert_eq!(hasher.finish(), expected);
    }
}
