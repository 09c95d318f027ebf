//! The state after each block: which groups and runs make up the store. Start with `step.rs`, which makes the next
//! state.

mod flushed;
mod get;
mod layout;
mod metadata;
mod prove;
mod provider;
mod read;
mod runs;
pub(crate) mod schedule;
mod search;
mod step;

pub(crate) use self::flushed::is_oversized;
pub(crate) use self::get::UnfinishedGet;
pub(crate) use self::layout::{Layout, Waiting};
pub(crate) use self::metadata::{MAX_TABLE_PAGES, MetadataTables};
pub(crate) use self::provider::RunProvider;
pub(crate) use self::read::pages_for;
pub(crate) use self::runs::{Eras, Runs};
pub(crate) use self::step::{State, StateId, Step, add_block, chain_over, empty_digest};
