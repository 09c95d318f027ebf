//! The calls that a follower makes to its leader, and what their errors mean for it.

use std::ops::RangeInclusive;
use std::time::Duration;

use colestore_engine::{Digest, Height};
use tonic::{Code, Response, Status, Streaming};

use super::interruption::Interruption;
use crate::client::{Client, Endpoint};
use crate::wire::{self, pb};

/// A leader that takes longer than this over a short call counts as unreachable.
const MAX_ANSWER_TIME: Duration = Duration::from_secs(10);

/// A connection to the leader. If it breaks, the next call opens another.
pub(super) struct Leader {
    pub endpoint: Endpoint,
    client: Client,
    answer_time: Duration,
}

impl Leader {
    pub async fn connect(endpoint: Endpoint, stall_time: Duration) -> Result<Self, Interruption> {
        let client = endpoint.connect().await.map_err(Interruption::Retry)?;
        Ok(Self { endpoint, client, answer_time: stall_time.min(MAX_ANSWER_TIME) })
    }

    pub fn url(&self) -> &str {
        self.endpoint.url()
    }

    /// The status of the leader's store, and its status as a follower if it is one.
    pub async fn status(&self) -> Result<(colestore_engine::Status, Option<pb::FollowerStatus>), Interruption> {
        let request = self.endpoint.request(pb::StatusRequest {});
        let mut reply = self.answer(self.client.clone().status(request)).await.map_err(|status| self.retry(&status))?;
        let unknown =
            || Interruption::Stop("the leader runs a newer release, with a status that this one cannot read".into());
        let upstream = reply.follower.take();
        Ok((wire::decode_status(reply).ok_or_else(unknown)?, upstream))
    }

    /// The digest of the leader's block, or `None` if it has pruned or rewound that block.
    pub async fn digest_at(&self, height: Height) -> Result<Option<Digest>, Interruption> {
        let request = self.endpoint.request(pb::GetBlockRequest { height: Some(height), with_writes: false });
        match self.answer(self.client.clone().get_block(request)).await {
            Ok(reply) => Ok(reply.info.and_then(|info| wire::decode_digest(&info.digest).ok())),
            Err(status) if matches!(status.code(), Code::OutOfRange | Code::FailedPrecondition) => Ok(None),
            Err(status) => Err(self.retry(&status)),
        }
    }

    /// Subscribes to the changes after the `known` blocks, or to the whole chain if there are none.
    pub async fn subscribe(&self, known: &[pb::BlockInfo]) -> Result<Streaming<pb::SubscribeResponse>, Interruption> {
        self.open_subscription(known, true).await
    }

    /// The first change after the `known` blocks, without its writes. It is a rewind if they end on a lost fork.
    pub async fn first_event_after(&self, known: &[pb::BlockInfo]) -> Result<pb::SubscribeResponse, Interruption> {
        let mut events = self.open_subscription(known, false).await?;
        let event = tokio::time::timeout(self.answer_time, self.next_event(&mut events)).await;
        event.map_err(|_| self.retry(&self.silence()))?
    }

    async fn open_subscription(
        &self,
        known: &[pb::BlockInfo],
        with_writes: bool,
    ) -> Result<Streaming<pb::SubscribeResponse>, Interruption> {
        let from_height = known.is_empty().then_some(0);
        let request = pb::SubscribeRequest { known: known.to_vec(), from_height, with_writes };
        let events = self.answer(self.client.clone().subscribe(self.endpoint.request(request))).await;
        events.map_err(|status| match status.code() {
            Code::OutOfRange if status.metadata().contains_key(wire::PRUNED) => self.too_far_behind(&status),
            // `OutOfRange` without the mark means that the leader's chain starts above this store's newest block.
            Code::Aborted | Code::OutOfRange => Interruption::Stop(
                "the leader's chain has none of this store's blocks; check the URL, and to follow that chain, \
                 start from an empty directory"
                    .to_owned(),
            ),
            _ => self.retry(&status),
        })
    }

    pub async fn next_event(
        &self,
        events: &mut Streaming<pb::SubscribeResponse>,
    ) -> Result<pb::SubscribeResponse, Interruption> {
        match events.message().await {
            Ok(Some(event)) => Ok(event),
            Ok(None) => Err(Interruption::Retry(format!("{} ended the subscription", self.url()))),
            Err(status) if status.code() == Code::OutOfRange => Err(self.too_far_behind(&status)),
            Err(status) => Err(self.retry(&status)),
        }
    }

    pub async fn export_blocks(
        &self,
        blocks: &RangeInclusive<Height>,
    ) -> Result<Streaming<pb::ExportBlocksResponse>, Interruption> {
        let request = pb::ExportBlocksRequest {
            state: false,
            from_height: Some(*blocks.start()),
            to_height: Some(*blocks.end()),
            with_digests: true,
        };
        let stream = self.answer(self.client.clone().export_blocks(self.endpoint.request(request))).await;
        stream.map_err(|status| match status.code() {
            Code::Unimplemented => Interruption::NeedsSnapshot("the leader's release cannot export blocks".to_owned()),
            _ => self.retry(&status),
        })
    }

    /// Returns `None` at the end of the stream.
    pub async fn next_parts(
        &self,
        stream: &mut Streaming<pb::ExportBlocksResponse>,
    ) -> Result<Option<Vec<pb::BlockPart>>, Interruption> {
        Ok(stream.message().await.map_err(|status| self.retry(&status))?.map(|message| message.parts))
    }

    fn silence(&self) -> Status {
        Status::unavailable(format!("no answer within {:?}", self.answer_time))
    }

    fn retry(&self, status: &Status) -> Interruption {
        Interruption::Retry(self.endpoint.describe(status))
    }

    fn too_far_behind(&self, status: &Status) -> Interruption {
        Interruption::Behind(format!("the leader cannot send the next block: {}", status.message()))
    }

    async fn answer<T>(&self, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
        Ok(tokio::time::timeout(self.answer_time, call).await.map_err(|_| self.silence())??.into_inner())
    }
}
