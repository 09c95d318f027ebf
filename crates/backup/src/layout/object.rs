//! What all objects share: each is a Zstandard frame, with a name that is never used twice.

use std::io;

use colestore_engine::Digest;
use serde::{Deserialize, Serialize};

use super::{Fault, hash, require, text};

/// The most bytes of a piece of a snapshot, before compression.
pub(crate) const MAX_PIECE_LEN: usize = 16 << 20;
/// The most bytes of a list of pieces, before compression. That is enough for the pieces of a snapshot of 16 TB.
pub(crate) const MAX_LIST_LEN: usize = 256 << 20;

/// An object's contents have at most this many times its stored bytes. So a target must send what it wants stored.
const MAX_EXPANSION: usize = 32;

/// Starts a frame that decoders skip. Its length and that many bytes follow.
const SKIPPABLE_FRAME: u32 = 0x184d_2a50;

/// Keys and values are mostly hashes, so higher levels cost much and gain little.
const COMPRESSION_LEVEL: i32 = 1;

/// Places an object in the order of writing: by the term of its writer, and then by its number within that term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Serial(pub(crate) u64, pub(crate) u64);

impl Serial {
    /// Reads the name of a file in `objects/`. Gives `None` for one that is not an object's.
    pub(crate) fn of_name(name: &str) -> Option<Self> {
        // A file that was being written to a directory has a `#` and a number after its name.
        let [term, number, hash] = name.split('#').next()?.split('-').collect::<Vec<_>>()[..] else { return None };
        let is_hash = hash.len() == 16 && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
        Some(Self(term.parse().ok()?, number.parse().ok()?)).filter(|_| is_hash)
    }
}

/// Names an object, and vouches for its bytes as they are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ObjectRef {
    pub(crate) serial: Serial,
    pub(crate) bytes: u64,
    #[serde(with = "text::hash")]
    hash: Digest,
}

impl ObjectRef {
    pub(crate) fn of(serial: Serial, stored: &[u8]) -> Self {
        Self { serial, bytes: stored.len() as u64, hash: hash(stored) }
    }

    /// Its name in `objects/`.
    pub(crate) fn name(&self) -> String {
        let Serial(term, number) = self.serial;
        format!("{term}-{number}-{}", &self.hash.to_string()[2..18])
    }

    /// Fails if the object would be larger than any that holds `max_len` bytes.
    pub(crate) fn check_len(&self, max_len: usize) -> Result<(), Fault> {
        require(self.bytes <= zstd::zstd_safe::compress_bound(max_len) as u64, "it is listed with too many bytes")
    }

    pub(crate) fn check(&self, stored: &[u8]) -> Result<(), Fault> {
        if stored.len() as u64 != self.bytes {
            return Err(format!("it has {} bytes, not {}", stored.len(), self.bytes));
        }
        require(hash(stored) == self.hash, "it does not have the hash that it was written with")
    }
}

/// Contents that shrink more than a reader allows are padded.
pub(crate) fn compress(contents: &[u8]) -> io::Result<Vec<u8>> {
    let mut stored = zstd::bulk::compress(contents, COMPRESSION_LEVEL)?;
    let padding = contents.len().div_ceil(MAX_EXPANSION).saturating_sub(stored.len());
    if padding > 0 {
        stored.extend(SKIPPABLE_FRAME.to_le_bytes());
        stored.extend(u32::try_from(padding).map_err(io::Error::other)?.to_le_bytes());
        stored.resize(stored.len() + padding, 0);
    }
    Ok(stored)
}

pub(crate) fn decompress(stored: &[u8], max_len: usize) -> Result<Vec<u8>, Fault> {
    let len = zstd::zstd_safe::get_frame_content_size(stored).ok().flatten().ok_or("it is not a Zstandard frame")?;
    require(len <= max_len as u64, "its contents are larger than the limit")?;
    if len as usize > stored.len().saturating_mul(MAX_EXPANSION) {
        return Err(format!("its contents are over {MAX_EXPANSION} times as large as itself"));
    }
    zstd::bulk::decompress(stored, len as usize).map_err(|error| format!("it cannot be decompressed: {error}"))
}
