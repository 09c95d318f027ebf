//! The commands that answer questions about keys and blocks.

pub(super) mod diff;
mod key_range;
pub(super) mod proofs;
pub(super) mod read;
#[cfg(feature = "server")]
pub(super) mod watch;
