//! Keeps the log in proportion to the blocks that it must hold, and the metadata of empty blocks out of memory.
//!
//! Each commit takes at least a page of the log, and only a seal frees any. So tiny, empty or rewound blocks would fill
//! the disk with padding. When the log is a few times larger than its blocks, the writer replaces it by one that has a
//! single record for each group. The work is a fraction of what was written since the last time.

use colestore_runtime::Backend;

use super::Writer;
use crate::Result;
use crate::reorg::Tip;
use crate::store::Shared;

/// The log may be this many times larger than its blocks. Ordinary blocks stay below that, whatever their size.
const MAX_RATIO: u64 = 3;

/// Empty blocks' records stay in memory until the log is rewritten. So rewrite it once there is one such record for each
/// KiB of log.
const LOG_BYTES_PER_EMPTY_RECORD: u64 = 1 << 10;

struct Limits {
    /// What the log may take besides, so that a short one is not rewritten all the time.
    spare_log_bytes: u64,
    /// With more records of empty blocks than this in the dynamic group, the log is rewritten to be rid of them.
    most_empty_records: u64,
    /// Fewer than this are not worth a metadata table.
    least_empty_records: u64,
}

const REAL: Limits = Limits { spare_log_bytes: 16 << 20, most_empty_records: 8192, least_empty_records: 512 };
/// Low limits make the simulator take these steps often.
const SIMULATED: Limits = Limits { spare_log_bytes: 1 << 20, most_empty_records: 16, least_empty_records: 8 };

impl Shared {
    /// Rewrites the log if it is too long, or if a part of it is lost.
    pub(super) fn limit_log(&self, writer: &mut Writer) -> Result<()> {
        writer.log.look_at_tail()?;
        self.rewrite_lost_log(writer)?;
        let tip = self.tip.load_full();
        let limits = if self.context.disk.backend() == Backend::Simulated { &SIMULATED } else { &REAL };
        let empty_records = tip.state.dynamic.empty_record_count();
        let has_too_many_records = empty_records > limits.most_empty_records
            && empty_records > tip.needed_log_bytes() / LOG_BYTES_PER_EMPTY_RECORD;
        let is_too_long = writer.log.has_new_segment()
            && self.segments.filled_bytes(tip.log.salt, tip.intervals[0].log_start)
                > MAX_RATIO * tip.needed_log_bytes() + limits.spare_log_bytes;
        if !has_too_many_records && !is_too_long {
            return Ok(());
        }
        let mut tip = Tip::clone(&tip);
        if empty_records >= limits.least_empty_records {
            tip.state = tip.state.with_metadata_moved(&mut writer.queue)?.into();
        }
        self.publish_on_new_log(writer, &tip)
    }
}
