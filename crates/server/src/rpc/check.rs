//! `Check`: reads and re-hashes the store on a thread of its own, for as long as the client stays.

use std::time::{Duration, Instant};

use tonic::Status;

use super::replies::{ReplyStream, StreamPermit};
use crate::state::Session;
use crate::wire::{OrStatus, encode_check_report, pb};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

pub(super) async fn check(session: &Session, _: pb::CheckRequest) -> Result<ReplyStream<pb::CheckResponse>, Status> {
    let shared = &session.shared;
    let permit = StreamPermit::take(session)?;
    let busy = || Status::resource_exhausted("another check is running on this server; try again when it has ended");
    let slot = shared.checker.try_reserve().ok_or_else(busy)?;
    let store = shared.store().clone();
    let peer = session.peer;
    let stopping = shared.stopping();
    let end = async {
        stopping.await;
        Status::unavailable("the server is stopping, so the check is incomplete")
    };
    Ok(permit.run_on_thread(slot, end, move |replies| {
        tracing::info!(%peer, "check started");
        let expected_bytes = 2 * store.status().disk_bytes;
        let mut next_progress = Instant::now();
        let report = store.check_with(&mut |read_bytes| {
            if Instant::now() < next_progress {
                return replies.check_wanted();
            }
            next_progress = Instant::now() + PROGRESS_INTERVAL;
            replies.send(pb::CheckResponse { read_bytes, expected_bytes, report: None })
        });
        let report = report.inspect_err(|error| tracing::warn!(%peer, %error, "check ended early")).or_status()?;
        tracing::info!(%peer, files = report.files, damaged_places = report.damage.len(), "check finished");
        Ok(pb::CheckResponse { read_bytes: expected_bytes, expected_bytes, report: Some(encode_check_report(report)) })
    }))
}
