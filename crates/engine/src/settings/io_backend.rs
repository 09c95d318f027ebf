//! How a store does its I/O.

use std::fmt;
use std::str::FromStr;

use crate::{Error, Result};

/// How a store does its I/O. Its text forms are `uring` and `sync`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IoBackend {
    /// io_uring.
    Uring,
    /// `pread` and `pwrite`.
    Sync,
}

impl fmt::Display for IoBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Uring => "uring",
            Self::Sync => "sync",
        })
    }
}

impl FromStr for IoBackend {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found =
            [Self::Uring, Self::Sync].into_iter().find(|backend| backend.to_string().eq_ignore_ascii_case(text));
        found.ok_or_else(|| Error::InvalidInput("the I/O back end is uring or sync".to_owned()))
    }
}
