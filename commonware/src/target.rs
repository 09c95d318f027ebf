//! What a block says of the database's state.

use std::fmt;

use bytes::BufMut;
use colestore::Snapshot;
use commonware_codec::{Buf, Error, FixedSize, Read, ReadExt, Write};
use commonware_cryptography::sha256::Digest;

/// The state after a batch. A block carries it, and recovery and state sync aim at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    /// The store's height, which is the number of batches applied. An empty batch leaves the root as it is, so only this
    /// tells the two states apart.
    pub height: u64,
    /// The store's digest. The type only holds its 32 bytes: the hash function is that of the store's parameters.
    pub root: Digest,
}

impl Target {
    /// The target of a new database. Its root is zeros, since the glue asks for it without naming any parameters.
    pub const INITIAL: Self = Self { height: 0, root: Digest([0; 32]) };

    /// The root in the type that colestore's verifier takes.
    pub fn digest(&self) -> colestore::Digest {
        colestore::Digest(self.root.0)
    }

    pub(crate) fn new(height: u64, digest: colestore::Digest) -> Self {
        Self { height, root: Digest(digest.0) }
    }

    pub(crate) fn of(snapshot: &Snapshot) -> Self {
        Self::new(snapshot.height().unwrap_or(0), snapshot.digest())
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "height {} with the root {}", self.height, self.root)
    }
}

impl Write for Target {
    fn write(&self, buf: &mut impl BufMut) {
        self.height.write(buf);
        self.root.write(buf);
    }
}

impl FixedSize for Target {
    const SIZE: usize = u64::SIZE + Digest::SIZE;
}

impl Read for Target {
    type Cfg = ();

    fn read_cfg(buf: &mut impl Buf, (): &()) -> Result<Self, Error> {
        Ok(Self { height: u64::read(buf)?, root: Digest::read(buf)? })
    }
}
