//! A server's commits and rewinds, as they happen.

use colestore_server::wire::{self, pb, pb::subscribe_response::Event};
use tonic::Status;

use super::calls::malformed;
use super::{Remote, Stop};
use crate::cli::Result;
use crate::{BlockInfo, Height};

/// Each holds the block that is the newest after it.
pub(in crate::cli) enum Change {
    Commit(BlockInfo),
    Rewind(BlockInfo),
}

impl Remote {
    /// Calls `started` once no later change can be missed, and then `visit` for each change, until either side fails.
    pub(in crate::cli) fn watch(
        &self,
        from_height: Option<Height>,
        started: impl FnOnce(),
        mut visit: impl FnMut(Change) -> Result<()>,
    ) -> Result<()> {
        let request = self.request(pb::SubscribeRequest { from_height, ..Default::default() });
        self.call(async |client| {
            let mut events = client.subscribe(request).await?.into_inner();
            started();
            while let Some(message) = events.message().await? {
                let change = match message.event.ok_or_else(malformed)? {
                    Event::Committed(info) => wire::decode_info(info).map(Change::Commit),
                    Event::Rewound(info) => wire::decode_info(info).map(Change::Rewind),
                };
                visit(change.map_err(|_| malformed())?).map_err(Stop::Caller)?;
            }
            Err(Status::unavailable("the server ended the subscription").into())
        })
    }
}
