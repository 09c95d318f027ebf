//! One key with its value, as it lies in the cache's words.
//!
//! ```text
//! | header | key, padded to whole words | value, padded likewise |
//! ```
//!
//! A reader may meet words that are being changed. So nothing here trusts them, and the reader finds out afterwards.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::super::sync::AtomicU64;

const WORD: usize = size_of::<u64>();
const KEY_LEN_BITS: u32 = 11;
const CODE_BITS: u32 = 13;

/// The longest entry, in words.
pub(super) const MAX_WORDS: usize = 512;
/// A header has room for numbers of groups below this.
pub(super) const MAX_GROUPS: u64 = 1 << (64 - KEY_LEN_BITS - CODE_BITS);

/// From its high bits down: `since`, the key's length, and the value's length plus one, or 0 for a key without a value.
///
/// A *hole*, which is free space, has a key of no bytes, and its own length in words in the last field.
#[derive(Clone, Copy)]
pub(super) struct Header(u64);

impl Header {
    pub(super) fn hole(words: usize) -> Self {
        Self(words as u64)
    }

    #[inline]
    pub(super) fn load(word: &AtomicU64) -> Self {
        Self(word.load(Relaxed))
    }

    pub(super) fn store(self, word: &AtomicU64) {
        word.store(self.0, Relaxed);
    }

    /// The key has had this value since this many groups were sealed, or for longer.
    #[inline]
    pub(super) fn since(self) -> u64 {
        self.0 >> (KEY_LEN_BITS + CODE_BITS)
    }

    #[inline]
    fn key_len(self) -> usize {
        (self.0 >> CODE_BITS) as usize & ((1 << KEY_LEN_BITS) - 1)
    }

    #[inline]
    fn code(self) -> usize {
        self.0 as usize & ((1 << CODE_BITS) - 1)
    }

    pub(super) fn is_hole(self) -> bool {
        self.key_len() == 0
    }

    /// The length of the whole entry or hole.
    #[inline]
    pub(super) fn words(self) -> usize {
        if self.is_hole() { self.code() } else { words_for(self.key_len(), self.code().saturating_sub(1)) }
    }
}

#[inline]
pub(super) fn words_for(key_len: usize, value_len: usize) -> usize {
    1 + key_len.div_ceil(WORD) + value_len.div_ceil(WORD)
}

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) header: Header,
    key: &'a [AtomicU64],
    value: &'a [AtomicU64],
}

impl<'a> Entry<'a> {
    /// The entry at the start of `words`. `None` if there is a hole, or something that does not fit.
    #[inline]
    pub(super) fn at(words: &'a [AtomicU64]) -> Option<Self> {
        let header = Some(Header::load(words.first()?)).filter(|header| !header.is_hole())?;
        let (key, value) = words.get(1..header.words())?.split_at(header.key_len().div_ceil(WORD));
        Some(Self { header, key, value })
    }

    #[inline]
    pub(super) fn has_key(self, key: &[u8]) -> bool {
        let differences =
            || self.key.iter().zip(to_words(key)).fold(0, |sum, (own, word)| sum | own.load(Relaxed) ^ word);
        self.header.key_len() == key.len() && differences() == 0
    }

    pub(super) fn key_into(self, out: &mut Vec<u8>) {
        out.resize(self.header.key_len(), 0);
        copy_out(self.key, out);
    }

    #[inline]
    pub(super) fn value(self) -> Option<Bytes> {
        let len = self.header.code().checked_sub(1)?;
        // A vector without spare room becomes `Bytes` without a second allocation.
        #[expect(
            clippy::slow_vector_initialization,
            reason = "glibc's calloc is slower than its malloc for a few bytes"
        )]
        let mut value = Vec::with_capacity(len);
        value.resize(len, 0);
        copy_out(self.value, &mut value);
        Some(value.into())
    }
}

/// Writes an entry at the start of `words`, which must have room for it.
#[inline]
pub(super) fn write(words: &[AtomicU64], key: &[u8], value: Option<&[u8]>, since: u64) {
    debug_assert!(since < MAX_GROUPS && (1..1 << KEY_LEN_BITS).contains(&key.len()));
    let code = value.map_or(0, |value| value.len() as u64 + 1);
    Header((since << KEY_LEN_BITS | key.len() as u64) << CODE_BITS | code).store(&words[0]);
    let (key_words, value_words) = words[1..].split_at(key.len().div_ceil(WORD));
    for (words, bytes) in [(key_words, key), (value_words, value.unwrap_or_default())] {
        words.iter().zip(to_words(bytes)).for_each(|(own, word)| own.store(word, Relaxed));
    }
}

#[inline]
fn to_words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let (whole, rest) = bytes.as_chunks::<WORD>();
    let last = (!rest.is_empty()).then(|| rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    (0..bytes.len().div_ceil(WORD))
        .map(move |at| whole.get(at).map_or(last.unwrap_or(0), |word| u64::from_le_bytes(*word)))
}

#[inline]
fn copy_out(words: &[AtomicU64], out: &mut [u8]) {
    let (whole, rest) = out.as_chunks_mut::<WORD>();
    whole.iter_mut().zip(words).for_each(|(bytes, word)| *bytes = word.load(Relaxed).to_le_bytes());
    if let Some(last) = words.get(whole.len()) {
        rest.copy_from_slice(&last.load(Relaxed).to_le_bytes()[..rest.len()]);
    }
}
