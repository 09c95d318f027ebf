//! What a proof is asked, and what it answers.

use alloc::vec::Vec;

use crate::Height;

/// What is asked about a key. The same query can be asked about a list of keys, or a [`KeyRange`](crate::KeyRange).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Query {
    /// Its value in the state that the digest commits to.
    Latest,
    /// Its value at the end of a block.
    At(Height),
    /// Its history: every version written in a range of blocks. For a range of keys, see [`KeyRange`](crate::KeyRange).
    Range {
        /// The first block of the range.
        from: Height,
        /// The last block of the range. `Height::MAX` means up to the digest's own block.
        to: Height,
    },
}

/// One write to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version<V = Vec<u8>> {
    /// The block that made it.
    pub height: Height,
    /// The value written, or `None` for a delete.
    pub value: Option<V>,
}

/// What a valid proof shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub(crate) versions: Vec<Version>,
}

impl Answer {
    /// The value asked for, or `None` if the key is absent: never written, or deleted.
    /// For [`Query::Range`], the value of the range's last version.
    pub fn value(&self) -> Option<&[u8]> {
        self.versions.last()?.value.as_deref()
    }

    /// For [`Query::Range`], all versions in the range, oldest first. Otherwise the one in force, if any.
    /// Under the `compact` preset, a deleted key has none in force.
    pub fn versions(&self) -> &[Version] {
        &self.versions
    }
}
