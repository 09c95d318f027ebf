//! Pages, their checksums, and buffers aligned for `O_DIRECT`.
//!
//! A checksum is seeded with the file's salt and the page's number, so a page in the wrong file or place fails it too.

use std::fmt;
use std::ops::{Deref, DerefMut};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The unit of all I/O, in bytes.
pub const PAGE: usize = 4096;

/// The bytes of a checksummed page that come before its checksum.
pub const PAYLOAD: usize = PAGE - 8;

fn checksum(page: &[u8], salt: u64, number: u64) -> [u8; 8] {
    xxh3_64_with_seed(&page[..PAYLOAD], salt ^ number).to_le_bytes()
}

/// Writes the checksum of `page`, which has [`PAGE`] bytes, into its last eight.
pub fn seal_page(page: &mut [u8], salt: u64, number: u64) {
    let sum = checksum(page, salt, number);
    page[PAYLOAD..].copy_from_slice(&sum);
}

/// Whether `page` is what [`seal_page`] left for this salt and number.
pub fn page_is_intact(page: &[u8], salt: u64, number: u64) -> bool {
    page.len() == PAGE && page[PAYLOAD..] == checksum(page, salt, number)
}

/// Bytes that start on a page boundary.
#[derive(Default)]
pub struct AlignedBuf {
    /// Padding up to `start`, then the contents. Never grown in place, since that could move it.
    bytes: Vec<u8>,
    start: usize,
}

impl AlignedBuf {
    /// A buffer of `len` zeros.
    pub fn zeroed(len: usize) -> AlignedBuf {
        let mut bytes = vec![0; len + PAGE];
        let start = bytes.as_ptr().addr().wrapping_neg() % PAGE;
        bytes.truncate(start + len);
        AlignedBuf { bytes, start }
    }

    /// Changes the length. Keeps the contents and the capacity; new bytes are zero.
    pub fn resize(&mut self, len: usize) {
        let capacity = self.bytes.capacity() - self.start;
        if len > capacity {
            let mut larger = AlignedBuf::zeroed(len.max(2 * capacity));
            larger[..self.len()].copy_from_slice(self);
            *self = larger;
        }
        self.bytes.resize(self.start + len, 0);
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for AlignedBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

impl AsRef<[u8]> for AlignedBuf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for AlignedBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AlignedBuf({} bytes)", self.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checksum_covers_every_byte_the_salt_and_the_place() {
        let mut page = [7; PAGE];
        seal_page(&mut page, 1 << 40, 2);
        assert!(page_is_intact(&page, 1 << 40, 2));
        assert!(!page_is_intact(&page, 1 << 41, 2) && !page_is_intact(&page, 1 << 40, 3));
        assert!(!page_is_intact(&page[1..], 1 << 40, 2) && !page_is_intact(&[0; PAGE], 0, 0));
        for at in 0..PAGE {
            let mut damaged = page;
            damaged[at] ^= 1 << (at % 8);
            assert!(!page_is_intact(&damaged, 1 << 40, 2), "byte {at}");
        }
    }

    #[test]
    fn resizing_keeps_alignment_and_contents() {
        let mut buffer = AlignedBuf::default();
        for len in [1, PAGE, 10, 3 * PAGE, 0, 100 * PAGE] {
            let kept = buffer.len().min(len);
            buffer.resize(len);
            assert_eq!((buffer.len(), buffer.as_ptr().addr() % PAGE), (len, 0));
            assert!(buffer[..kept].iter().all(|&byte| byte == 9) && buffer[kept..].iter().all(|&byte| byte == 0));
            buffer.fill(9);
        }
    }
}
