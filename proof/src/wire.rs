//! Varints in their one shortest form, and a reader that never goes past its input. Proofs and the store's files both
//! use them.

use alloc::vec::Vec;

/// Appends an unsigned LEB128 integer.
#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// The length of the prefix that two keys share.
#[inline]
pub fn shared_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = 8 * a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count();
    words + a[words..].iter().zip(&b[words..]).take_while(|(a, b)| a == b).count()
}

/// Takes fields off the front of a byte string. Each method gives `None` if the field is cut short or ill-formed.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        let (head, rest) = self.0.split_at_checked(len)?;
        self.0 = rest;
        Some(head)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    #[inline]
    pub fn byte(&mut self) -> Option<u8> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// An unsigned LEB128 integer in its shortest form.
    #[inline]
    pub fn varint(&mut self) -> Option<u64> {
        let first = self.byte()?;
        if first < 0x80 {
            return Some(first.into());
        }
        let mut value = u64::from(first & 0x7f);
        for shift in (7..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return (byte != 0 && (shift < 63 || byte == 1)).then_some(value);
            }
        }
        None
    }

    /// A varint that is at most `max`.
    #[inline]
    pub fn size(&mut self, max: usize) -> Option<usize> {
        usize::try_from(self.varint()?).ok().filter(|&size| size <= max)
    }

    /// A varint length and that many bytes.
    #[inline]
    pub fn sized_bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.size(self.0.len())?;
        self.bytes(len)
    }
}
