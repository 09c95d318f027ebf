//! Plain bytes that start as zeros, on the boundary of a cache line.

#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use super::mapping::Mapping;

const CACHE_LINE: usize = 64;
/// Fewer bytes than this come from the heap, which needs no system call.
const FEWEST_MAPPED: usize = 64 << 10;

/// An array of a fixed length. Making a large one takes no time, and dropping it frees its memory at once.
pub struct ZeroedBytes {
    first: NonNull<u8>,
    len: usize,
    /// One of these holds the bytes.
    _mapping: Option<Mapping>,
    _heap: Vec<u8>,
}

// SAFETY: it owns its bytes, as a `Vec` does.
unsafe impl Send for ZeroedBytes {}
// SAFETY: as above.
unsafe impl Sync for ZeroedBytes {}

impl ZeroedBytes {
    /// It falls back on the heap if the kernel refuses a mapping.
    pub fn new(len: usize) -> Self {
        if let Some(mapping) = (len >= FEWEST_MAPPED).then(|| Mapping::new(len)).flatten() {
            return Self { first: mapping.first, len, _mapping: Some(mapping), _heap: Vec::new() };
        }
        let mut heap = vec![0; len.saturating_add(CACHE_LINE)];
        let padding = heap.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        Self { first: NonNull::from(&mut heap[padding..]).cast(), len, _mapping: None, _heap: heap }
    }

    /// The same memory as words, in the machine's byte order.
    #[inline]
    pub fn as_u32s(&self) -> &[u32] {
        // SAFETY: as for the bytes. They are aligned, and any four are a valid word.
        unsafe { std::slice::from_raw_parts(self.first.as_ptr().cast(), self.len / size_of::<u32>()) }
    }

    /// Likewise, for writing.
    #[inline]
    pub fn as_u32s_mut(&mut self) -> &mut [u32] {
        // SAFETY: as above, and they are reached only through `self`.
        unsafe { std::slice::from_raw_parts_mut(self.first.as_ptr().cast(), self.len / size_of::<u32>()) }
    }
}

impl Deref for ZeroedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: these bytes are initialised, and stay where they are until `self` is dropped.
        unsafe { std::slice::from_raw_parts(self.first.as_ptr(), self.len) }
    }
}

impl DerefMut for ZeroedBytes {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and they are reached only through `self`.
        unsafe { std::slice::from_raw_parts_mut(self.first.as_ptr(), self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_of_any_length_are_aligned_zeros_that_can_be_written() {
        for len in [0, 1, 100, FEWEST_MAPPED - 1, FEWEST_MAPPED, 5 << 20] {
            let mut bytes = ZeroedBytes::new(len);
            assert_eq!((bytes.len(), bytes.as_ptr().addr() % CACHE_LINE), (len, 0));
            assert_eq!(bytes[..], vec![0; len]);
            bytes.fill(7);
            assert_eq!(bytes[..], vec![7; len]);
            assert_eq!(bytes.as_u32s(), vec![0x0707_0707; len / 4]);
        }
    }
}
