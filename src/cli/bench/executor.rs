//! Where `bench --evm` plugs in: a block's operations go through a contract instead of straight to the store.

use crate::cli::{Result, Target};
use crate::{Block, Height};

/// One transaction.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "evm"), allow(dead_code))]
pub(crate) enum Call {
    Read { key: [u8; 32], len: usize },
    Write { key: [u8; 32], value: Vec<u8> },
}

/// Executes blocks for the benchmark, which commits each one before it asks for the next.
pub(crate) trait Executor {
    /// Runs `calls` on the newest block of `target`, and returns what they wrote as block `height`. The first call, on
    /// the empty store, also sets up the contract and its sender.
    fn execute(&mut self, target: &dyn Target, height: Height, calls: &[Call]) -> Result<Block>;
}
