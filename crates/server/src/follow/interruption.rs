//! Why a follower cannot go on as it is, sorted by what it does next.

use colestore_engine::{Error, ErrorKind};

/// Each holds its cause, in words for the operator.
#[derive(Debug)]
pub(super) enum Interruption {
    /// The cause may pass, as a broken connection or a full disk does.
    Retry(String),
    /// The next block has left the leader's reorg window, so a subscription cannot bring it.
    Behind(String),
    /// The blocks that would bring this store to the leader's state are gone.
    NeedsSnapshot(String),
    /// The leader contradicts this store or itself. Only an operator can tell which of them is wrong.
    Stop(String),
}

impl Interruption {
    pub fn map_cause(mut self, change: impl FnOnce(&str) -> String) -> Self {
        let (Self::Retry(cause) | Self::Behind(cause) | Self::NeedsSnapshot(cause) | Self::Stop(cause)) = &mut self;
        *cause = change(cause);
        self
    }
}

/// For an error of the follower's own store.
impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Unavailable => Self::Retry(error.to_string()),
            ErrorKind::Pruned => Self::NeedsSnapshot(error.to_string()),
            _ => Self::Stop(error.to_string()),
        }
    }
}
