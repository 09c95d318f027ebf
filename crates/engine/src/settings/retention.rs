//! How much history a store keeps, and how far back it can rewind quickly.

use crate::{Error, Result};

/// How much history a store keeps. A local setting: it never changes the digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retention {
    /// Every version of every key.
    Archive,
    /// What is needed to answer for this many of the newest blocks, at least one.
    Blocks(u64),
}

/// The local settings that a store remembers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    pub(crate) retention: Retention,
    pub(crate) window: u64,
}

pub(crate) fn validate_retention(retention: Retention) -> Result<()> {
    match retention {
        Retention::Blocks(0) => Err(Error::InvalidInput("a store must keep at least 1 block".to_owned())),
        _ => Ok(()),
    }
}
