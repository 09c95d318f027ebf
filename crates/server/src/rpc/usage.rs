//! `Usage`: streams what the keys under each prefix take. It passes over whole runs, so it counts as an export.

use std::mem::take;

use bytes::Bytes;
use colestore_engine::internal::{Usage, visit_usage};
use prost::Message;
use tonic::Status;

use super::replies::{MESSAGE_BYTES, ReplyStream, StreamPermit, expire_after};
use crate::state::Session;
use crate::wire::{OrStatus, pb};

pub(super) async fn usage(
    session: &Session,
    request: pb::UsageRequest,
) -> Result<ReplyStream<pb::UsageResponse>, Status> {
    let shared = &session.shared;
    let permit = StreamPermit::take(session)?;
    let newest = shared.store().snapshot();
    let end = expire_after("export_age", shared.limits.export_age);
    Ok(permit.run_on_thread(shared.export_slot()?, end, move |replies| {
        let mut prefixes = Vec::new();
        let mut bytes = 0;
        let mut add = |prefix: &[u8], Usage { live_keys, live_bytes, stored_bytes }| {
            let prefix = Bytes::copy_from_slice(prefix);
            let usage = pb::PrefixUsage { prefix, live_keys, live_bytes, bytes_with_history: stored_bytes };
            bytes += prefixes.push_mut(usage).encoded_len();
            if bytes < MESSAGE_BYTES {
                return Ok(());
            }
            bytes = 0;
            replies.send(pb::UsageResponse { prefixes: take(&mut prefixes) })
        };
        visit_usage(&newest, &request.prefix, request.depth as usize, &|| replies.check_wanted(), &mut add)
            .or_status()?;
        Ok(pb::UsageResponse { prefixes })
    }))
}
