//! The chain of states: which groups and runs make up the store after each block.

#![deny(clippy::disallowed_methods)]

mod layout;
mod read;
pub(crate) mod schedule;
mod state;

pub(crate) use self::layout::{Layout, Supply};
pub(crate) use self::state::{State, StateId, add_block, chain_over, empty_digest};
