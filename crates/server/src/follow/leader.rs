//! The calls that a follower makes to its leader, and what their errors mean for it.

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

    pub async fn status(&self) -> Result<colestore_engine::Status, Interruption> {
        let request = self.endpoint.request(pb::StatusRequest {});
        let reply = self.answer(self.client.clone().status(request)).await.map_err(|status| self.retry(&status))?;
        let unknown =
            || Interruption::Stop("the leader runs a newer release, with a status that this one cannot read".into());
        wire::decode_status(reply).ok_or_else(unknown)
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
        let from_height = known.is_empty().then_some(0);
        let request = pb::SubscribeRequest { known: known.to_vec(), from_height, with_writes: true };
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

    fn retry(&self, status: &Status) -> Interruption {
        Interruption::Retry(self.endpoint.describe(status))
    }

    fn too_far_behind(&self, status: &Status) -> Interruption {
        Interruption::NeedsSnapshot(format!("the leader cannot send the next block: {}", status.message()))
    }

    async fn answer<T>(&self, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
        let silent = |_| Status::unavailable(format!("no answer within {:?}", self.answer_time));
        Ok(tokio::time::timeout(self.answer_time, call).await.map_err(silent)??.into_inner())
    }
}
