//! Reads the hashes that complete a Merkle tree, and computes its root.

use alloc::vec::Vec;

use super::{Result, Verifier};
use crate::hash::{self, Domain, Hash, ZERO};

impl Verifier<'_> {
    /// The root of a tree of `width` leaves. `known` has the hashes of some, at rising positions below `width`.
    pub(super) fn path(
        &mut self,
        mut known: Vec<(u64, Hash)>,
        mut width: u64,
        fanout: u64,
        domain: Domain,
    ) -> Result<Hash> {
        if known.is_empty() {
            return if width == 0 { Ok(ZERO) } else { self.hash() };
        }
        while width > 1 {
            // Each chunk's hash overwrites a known node that has been read already.
            let mut read = 0;
            let mut written = 0;
            while let Some(&(position, _)) = known.get(read) {
                let first = position / fanout * fanout;
                self.message.clear();
                for sibling in first..width.min(first.saturating_add(fanout)) {
                    let given = known.get(read).filter(|&&(position, _)| position == sibling);
                    read += usize::from(given.is_some());
                    let hash = given.map_or_else(|| self.hash(), |&(_, hash)| Ok(hash))?;
                    self.message.extend_from_slice(&hash);
                }
                let only_child = Hash::try_from(&self.message[..]);
                let parent = only_child.unwrap_or_else(|_| hash::hash(self.params.hash, domain, &self.message));
                known[written] = (position / fanout, parent);
                written += 1;
            }
            known.truncate(written);
            width = width.div_ceil(fanout);
        }
        Ok(known[0].1)
    }

    /// The same for a binary tree.
    pub(super) fn binary_path(&mut self, known: Vec<(u64, Hash)>, width: u64) -> Result<Hash> {
        self.path(known, width, 2, Domain::Pair)
    }
}
