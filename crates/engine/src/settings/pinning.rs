//! Whether threads are pinned to CPUs.

use std::fmt;
use std::str::FromStr;

use colestore_runtime::cores;

use crate::{Error, Result};

/// Whether threads are pinned to CPUs. Its text forms are `auto`, `on` and `off`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pinning {
    /// Threads are pinned to CPUs that a setting names. Others are pinned only if the process has CPUs of its own: a CPU
    /// set smaller than the machine, and no quota below that set. Under Kubernetes it is never taken to have any.
    #[default]
    Auto,
    /// All threads are pinned.
    On,
    /// No thread is pinned. A list of CPUs then only says how many threads there are.
    Off,
}

impl Pinning {
    /// Whether to pin threads, given whether a setting names their CPUs. Not part of the stable API.
    #[doc(hidden)]
    pub fn pins(self, cpus_are_named: bool) -> bool {
        match self {
            Self::Auto => cpus_are_named || cores::are_exclusive(),
            Self::On => true,
            Self::Off => false,
        }
    }
}

impl fmt::Display for Pinning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::On => "on",
            Self::Off => "off",
        })
    }
}

impl FromStr for Pinning {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "on" => Ok(Self::On),
            "off" => Ok(Self::Off),
            _ => Err(Error::InvalidInput("pinning is auto, on or off".to_owned())),
        }
    }
}
