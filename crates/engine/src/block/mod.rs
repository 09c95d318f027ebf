//! A block of writes, as the caller builds it. The submodules have the forms that a block takes inside the engine.
//!
//! Invariant: a `Block` stores only writes that are within the limits. It remembers the first one that is not, and
//! `validate` reports it.

pub(crate) mod key;
pub(crate) mod record;
pub(crate) mod writes;

use std::fmt;

use crate::{Error, Height, MAX_KEY_LEN, MAX_VALUE_LEN, Result};

/// The most metadata that a block carries, in bytes.
pub const MAX_METADATA_LEN: usize = 256;

/// The largest block: the bytes of its keys and values, plus 16 for each write.
pub const MAX_BLOCK_BYTES: usize = 256 << 20;

const WRITE_OVERHEAD: usize = 16;

/// The writes of one block. Their order does not matter, except that the last write to a key wins.
///
/// A block that breaks a limit is refused when it is committed or proposed; [`Block::validate`] tells earlier.
#[derive(Clone, Default)]
pub struct Block {
    height: Height,
    metadata: Vec<u8>,
    /// Each write's key, then its value.
    data: Vec<u8>,
    writes: Vec<Write>,
    /// Describes the first limit that a write broke. Later writes are dropped, so that an oversized block takes no more
    /// memory.
    broken_limit: Option<String>,
}

#[derive(Clone, Copy)]
struct Write {
    start: u32,
    key_len: u16,
    value_len: Option<u32>,
}

impl Block {
    /// An empty block.
    pub fn new(height: Height) -> Self {
        Self { height, ..Self::default() }
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.write(key.as_ref(), Some(value.as_ref()))
    }

    /// Deletes `key`. The delete is a version too, whether or not the key has a value.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.write(key.as_ref(), None)
    }

    /// Attaches up to 256 bytes, such as the block's hash. They are stored with the block, outside the digest.
    pub fn set_metadata(&mut self, metadata: impl AsRef<[u8]>) -> &mut Self {
        metadata.as_ref().clone_into(&mut self.metadata);
        self
    }

    /// The block's height.
    pub fn height(&self) -> Height {
        self.height
    }

    /// The block's metadata.
    pub fn metadata(&self) -> &[u8] {
        &self.metadata
    }

    /// The number of writes, counting each write to the same key.
    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Whether the block writes nothing.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// The writes in the order they were made. `None` is a delete.
    pub fn writes(&self) -> impl ExactSizeIterator<Item = (&[u8], Option<&[u8]>)> {
        (0..self.writes.len()).map(|index| self.get(index))
    }

    /// Names the first limit that the block breaks, if any.
    pub fn validate(&self) -> Result<()> {
        if let Some(broken_limit) = &self.broken_limit {
            return Err(Error::InvalidInput(format!("block {}: {broken_limit}", self.height)));
        }
        match self.metadata.len() {
            0..=MAX_METADATA_LEN => Ok(()),
            len => Err(Error::InvalidInput(format!(
                "block {}: the metadata has {len} bytes, but the limit is {MAX_METADATA_LEN}",
                self.height
            ))),
        }
    }

    pub(crate) fn get(&self, index: usize) -> (&[u8], Option<&[u8]>) {
        let write = self.writes[index];
        let (key, rest) = self.data[write.start as usize..].split_at(write.key_len.into());
        (key, write.value_len.map(|len| &rest[..len as usize]))
    }

    /// Adds a write; `None` deletes.
    #[doc(hidden)]
    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> &mut Self {
        if self.broken_limit.is_none() {
            self.broken_limit = self.limit_broken_by(key, value.map_or(0, <[u8]>::len));
        }
        if self.broken_limit.is_none() {
            let value_len = value.map(|value| value.len() as u32);
            self.writes.push(Write { start: self.data.len() as u32, key_len: key.len() as u16, value_len });
            self.data.extend_from_slice(key);
            self.data.extend_from_slice(value.unwrap_or_default());
        }
        self
    }

    fn limit_broken_by(&self, key: &[u8], value_len: usize) -> Option<String> {
        if let Err(error) = validate_key(key) {
            Some(error.to_string())
        } else if value_len > MAX_VALUE_LEN {
            Some(format!("a value has {value_len} bytes, but the limit is {MAX_VALUE_LEN} (16 MiB)"))
        } else if self.data.len() + key.len() + value_len + (self.len() + 1) * WRITE_OVERHEAD > MAX_BLOCK_BYTES {
            Some(format!("the block is larger than the limit of {MAX_BLOCK_BYTES} bytes (256 MiB)"))
        } else {
            None
        }
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Block").field("height", &self.height).field("writes", &self.len()).finish_non_exhaustive()
    }
}

/// Fails unless a key has an allowed length.
#[inline]
pub fn validate_key(key: &[u8]) -> Result<()> {
    match key.len() {
        1..=MAX_KEY_LEN => Ok(()),
        len => Err(Error::InvalidInput(format!("a key has {len} bytes, but must have 1 to {MAX_KEY_LEN}"))),
    }
}
