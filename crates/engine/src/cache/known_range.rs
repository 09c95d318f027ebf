//! What a scan has found in one range of keys.
//!
//! A range runs from one *gap* to another. A gap is a place between keys, and is written as the lowest string above it.
//! So the gap just before a key is the key itself, and the gap just after it is the key with a zero byte added.

use bytes::Bytes;

use crate::Height;

/// A longer value is not remembered, though its key is.
const MAX_VALUE_LEN: usize = 256;
/// About what a range takes besides its keys and values.
const OVERHEAD: usize = 320;

/// Invariant: after block `height` of the committed chain, a key in the range has a value only if it is listed. If it is
/// listed with a value, it has that one.
pub(crate) struct KnownRange {
    pub(crate) low: Bytes,
    pub(crate) high: Bytes,
    pub(crate) height: Height,
    /// About how many deleted keys a scan passes in this range without it.
    pub(crate) deleted_keys: u64,
    /// In rising order.
    listed: Box<[Listed]>,
    data: Box<[u8]>,
}

/// Where a key lies in the data. Its value follows, if that is known.
#[derive(Clone, Copy)]
struct Listed {
    start: u32,
    key_len: u16,
    value_len: Option<u16>,
}

impl KnownRange {
    pub(crate) fn len(&self) -> usize {
        self.listed.len()
    }

    /// A listed key, with its value if that is known.
    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<(&[u8], Option<&[u8]>)> {
        self.listed.get(index).map(|&listed| self.parts(listed))
    }

    #[inline]
    fn parts(&self, listed: Listed) -> (&[u8], Option<&[u8]>) {
        let (key, rest) = self.data[listed.start as usize..].split_at(listed.key_len.into());
        (key, listed.value_len.map(|len| &rest[..len.into()]))
    }

    /// How many listed keys lie below a gap.
    pub(crate) fn keys_below(&self, gap: &[u8]) -> usize {
        self.listed.partition_point(|&listed| self.parts(listed).0 < gap)
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        (OVERHEAD + self.low.len() + self.high.len() + size_of_val(&*self.listed) + self.data.len()) as u64
    }

    /// What it says of a part of its range.
    pub(super) fn part(&self, low: &Bytes, high: &Bytes) -> Self {
        let mut builder = RangeBuilder::default();
        for &listed in &self.listed[self.keys_below(low)..self.keys_below(high)] {
            let (key, value) = self.parts(listed);
            builder.push(key, value);
        }
        builder.finish(low.clone(), high.clone(), self.height, self.deleted_keys)
    }

    /// What it says of an earlier block. `changed` are the keys in its range that were written after that block, in rising
    /// order.
    pub(crate) fn before<'a>(&self, height: Height, changed: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut builder = RangeBuilder::default();
        let mut listed = self.listed.iter().map(|&listed| self.parts(listed)).peekable();
        for changed in changed {
            while let Some((key, value)) = listed.next_if(|&(key, _)| key <= changed) {
                if key < changed {
                    builder.push(key, value);
                }
            }
            builder.push(changed, None);
        }
        listed.for_each(|(key, value)| builder.push(key, value));
        builder.finish(self.low.clone(), self.high.clone(), height, self.deleted_keys)
    }
}

#[derive(Default)]
pub(crate) struct RangeBuilder {
    listed: Vec<Listed>,
    data: Vec<u8>,
}

impl RangeBuilder {
    /// Lists a key. Keys come in rising order, or else in falling order.
    #[inline]
    pub(crate) fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        let value = value.filter(|value| value.len() <= MAX_VALUE_LEN);
        let value_len = value.map(|value| value.len() as u16);
        self.listed.push(Listed { start: self.data.len() as u32, key_len: key.len() as u16, value_len });
        self.data.extend_from_slice(key);
        self.data.extend_from_slice(value.unwrap_or_default());
    }

    pub(crate) fn len(&self) -> usize {
        self.listed.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.data.len() + size_of_val(&self.listed[..])
    }

    pub(crate) fn clear(&mut self) {
        self.listed.clear();
        self.data.clear();
    }

    /// The range from one gap to another. If they come in falling order, so must the keys have.
    pub(crate) fn finish(&self, from: Bytes, to: Bytes, height: Height, deleted_keys: u64) -> KnownRange {
        let mut listed: Box<[Listed]> = self.listed[..].into();
        let (low, high) = if from <= to {
            (from, to)
        } else {
            listed.reverse();
            (to, from)
        };
        KnownRange { low, high, height, deleted_keys, listed, data: self.data[..].into() }
    }
}
