//! What a state has in common with the committed chain. The caches describe that chain, so this is how far they can
//! speak for the state.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::Height;

/// Tells seals apart, whatever their digests are. States that share a seal share all blocks up to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SealId(pub(super) u64);

impl SealId {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// It may understate what is shared. The caches then help less.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ancestry {
    /// Names the committed chain from one rewind to the next.
    pub(crate) fork: u64,
    /// The state has that chain's first this many sealed groups, and its blocks up to this height.
    pub(crate) groups: u64,
    pub(crate) height: Option<Height>,
    /// The newest seals that the state has besides. They may have been committed since.
    proposed: [Option<SealId>; 4],
}

impl Ancestry {
    /// That of a state which shares nothing.
    pub(crate) const NONE: Self = Self::committed(u64::MAX, 0, None);

    pub(crate) const fn committed(fork: u64, groups: u64, height: Option<Height>) -> Self {
        Self { fork, groups, height, proposed: [None; 4] }
    }

    /// That of an earlier state, which has this many sealed groups.
    pub(crate) fn back_to(self, groups: u64, height: Height) -> Self {
        Self::committed(self.fork, self.groups.min(groups), self.height.min(Some(height)))
    }

    /// That of a child state, whose block has sealed a group.
    pub(crate) fn with_seal(self, seal: SealId) -> Self {
        let [first, second, third, _] = self.proposed;
        Self { proposed: [Some(seal), first, second, third], ..self }
    }

    /// The same, once an ancestor of the state has been committed with this ancestry.
    pub(crate) fn above(self, ancestor: Self) -> Self {
        Self { proposed: self.proposed, ..ancestor }
    }

    pub(super) fn has_proposed(&self, seal: SealId) -> bool {
        self.proposed.contains(&Some(seal))
    }
}
