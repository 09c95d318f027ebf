//! Hashes BLAKE3 messages of one length side by side, in SIMD lanes.
//!
//! This is the only use of `blake3::platform`, which is outside that crate's stable API. A program may need a later
//! `blake3` than we have tested, so the version is not pinned. Instead, the lanes are compared with the stable API once in
//! each process, and are not used if they differ.

use std::sync::LazyLock;

use blake3::IncrementCounter;
use blake3::platform::{Platform, words_from_le_bytes_32};
use colestore_proof::internal::{Hash, ZERO};

pub(super) const BLOCK: usize = 64;
/// The most messages that one call hashes.
pub(super) const WIDTH: usize = 16;

// Flags of the BLAKE3 specification.
const CHUNK_START: u8 = 1;
const CHUNK_END: u8 = 2;
const ROOT: u8 = 8;
const KEYED_HASH: u8 = 16;

#[derive(Clone, Copy)]
pub(super) struct Lanes(Platform);

impl Lanes {
    pub(super) fn detect() -> Option<Self> {
        static CHECKED: LazyLock<Option<Lanes>> = LazyLock::new(|| {
            let lanes = Lanes(Platform::detect());
            if lanes.agree::<BLOCK>() && lanes.agree::<{ 3 * BLOCK }>() {
                return Some(lanes);
            }
            tracing::warn!("this version of blake3 cannot hash in lanes; digests are the same, but commits are slower");
            None
        });
        *CHECKED
    }

    /// The keyed hashes of up to `WIDTH` messages of whole blocks, and of at most one chunk.
    #[inline]
    pub(super) fn hash<const LEN: usize>(self, key: &[u8; 32], messages: &[&[u8; LEN]]) -> [Hash; WIDTH] {
        let mut out = [ZERO; WIDTH];
        let key = words_from_le_bytes_32(key);
        let last_flags = CHUNK_END | ROOT;
        self.0.hash_many(
            messages,
            &key,
            0,
            IncrementCounter::No,
            KEYED_HASH,
            CHUNK_START,
            last_flags,
            out.as_flattened_mut(),
        );
        out
    }

    /// Tries a full set of lanes, and one short of it, which takes each narrower path too.
    fn agree<const LEN: usize>(self) -> bool {
        let key = [7; 32];
        let messages: [[u8; LEN]; WIDTH] = std::array::from_fn(|lane| std::array::from_fn(|at| (lane * 31 + at) as u8));
        let expected = messages.map(|message| *blake3::keyed_hash(&key, &message).as_bytes());
        [WIDTH, WIDTH - 1]
            .into_iter()
            .all(|count| self.hash(&key, &messages.each_ref()[..count])[..count] == expected[..count])
    }
}
