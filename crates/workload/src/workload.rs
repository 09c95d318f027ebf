//! The description of a workload, and the named ones.

use crate::chooser::Distribution;

/// What a benchmark does: load `keys` keys, then run `operations` operations, `block_size` to a block.
#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    /// The number of keys to load, which is at least one.
    pub keys: u64,
    pub operations: u64,
    /// The number of operations in a block, which is at least one.
    pub block_size: u64,
    pub value_len: usize,
    pub mix: Mix,
    pub distribution: Distribution,
    /// The least and the most keys that a scan reads, chosen uniformly.
    pub scan_len: (u64, u64),
    /// Keys are in the order of their index instead of scattered.
    pub ordered: bool,
    /// The share of a block's operations that add a new key, at most a half. As many delete the oldest keys, so the
    /// number of live keys stays. `mix` decides the rest.
    pub turnover: f64,
}

/// The weight of each kind of operation. Their sum is above zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Mix {
    pub read: f64,
    pub update: f64,
    pub insert: f64,
    pub scan: f64,
    pub read_modify_write: f64,
}

impl Mix {
    /// Reads and updates only, with this share of reads.
    pub fn reads(share: f64) -> Self {
        Self { read: share, update: 1.0 - share, ..Self::default() }
    }
}

impl Workload {
    /// The COLE+ paper's setting: small blocks that update a small state.
    pub fn paper() -> Self {
        Self {
            keys: 20_000,
            operations: 20_000 * 100,
            block_size: 100,
            value_len: 32,
            mix: Mix::reads(0.0),
            distribution: Distribution::Uniform,
            scan_len: (1, 100),
            ordered: false,
            turnover: 0.0,
        }
    }

    /// Large blocks over a state that outgrows the groups in memory.
    pub fn validator() -> Self {
        Self { keys: 4_000_000, operations: 2_000 * 5_000, block_size: 5_000, ..Self::paper() }
    }

    /// A state of constant size whose keys keep changing.
    pub fn churn() -> Self {
        Self { keys: 400_000, operations: 8_000 * 5_000, block_size: 5_000, turnover: 0.2, ..Self::paper() }
    }

    /// The workload with this name.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "paper" => Some(Self::paper()),
            "validator" => Some(Self::validator()),
            "churn" => Some(Self::churn()),
            _ => None,
        }
    }

    /// The number of timed blocks.
    pub fn blocks(&self) -> u64 {
        self.operations.div_ceil(self.block_size)
    }

    /// The key indexes of each block that loads the store.
    pub fn load_ranges(&self) -> impl ExactSizeIterator<Item = std::ops::Range<u64>> + use<> {
        // A large state loads in larger blocks, as long as they stay a few MiB.
        let most = ((4 << 20) / (self.value_len as u64 + 32)).min(5_000);
        let keys = self.keys;
        let step = self.block_size.max((self.keys / 1_000).min(most));
        (0..keys.div_ceil(step) as usize).map(move |at| at as u64 * step..keys.min((at as u64 + 1) * step))
    }
}
