//! The calls that go through much of a server's store: `Diff`, `Usage` and `Check`.

use colestore_engine::internal::Usage;
use colestore_server::wire::{self, pb};

use super::calls::malformed;
use super::{Remote, Stop};
use crate::cli::Result;
use crate::cli::output::progress::{byte_progress, set_byte_total};
use crate::cli::target::{VisitChange, VisitUsage};
use crate::{Bytes, CheckReport, Height, KeyRange};

impl Remote {
    pub(super) fn stream_diff(
        &self,
        range: &KeyRange,
        from: Height,
        to_height: Option<Height>,
        visit: &mut VisitChange<'_>,
    ) -> Result<()> {
        let keys = Some(wire::encode_key_range(range));
        let request = self.request(pb::DiffRequest { keys, from_height: Some(from), to_height });
        self.call(async |client| {
            let mut replies = client.diff(request).await?.into_inner();
            while let Some(reply) = replies.message().await? {
                for change in reply.changes {
                    visit(&change.key, change.old_value.as_deref(), change.new_value.as_deref())
                        .map_err(Stop::Caller)?;
                }
            }
            Ok(())
        })
    }

    pub(super) fn stream_usage(&self, prefix: &[u8], depth: u16, visit: &mut VisitUsage<'_>) -> Result<()> {
        let request = self.request(pb::UsageRequest { prefix: Bytes::copy_from_slice(prefix), depth: depth.into() });
        self.call(async |client| {
            let mut replies = client.usage(request).await?.into_inner();
            while let Some(reply) = replies.message().await? {
                for pb::PrefixUsage { prefix, live_keys, live_bytes, bytes_with_history } in reply.prefixes {
                    let usage = Usage { live_keys, live_bytes, stored_bytes: bytes_with_history };
                    visit(&prefix, usage).map_err(Stop::Caller)?;
                }
            }
            Ok(())
        })
    }

    /// Has the server check its store, with a progress bar.
    pub(in crate::cli) fn check(&self) -> Result<CheckReport> {
        let bar = byte_progress(None);
        self.call(async |client| {
            let mut replies = client.check(self.request(pb::CheckRequest {})).await?.into_inner();
            let mut report = None;
            while let Some(reply) = replies.message().await? {
                set_byte_total(&bar, reply.expected_bytes.max(reply.read_bytes));
                bar.set_position(reply.read_bytes);
                report = reply.report;
            }
            Ok(report.and_then(wire::decode_check_report).ok_or_else(malformed)?)
        })
    }
}
