//! The history that a follower loses when a snapshot replaces its store.

use std::ops::RangeInclusive;

use colestore_engine::{Height, Retention, Status};

use crate::config::Follow;
use crate::follow::interruption::Interruption;

/// The blocks that the `old` store has and its retention asks for, but the `new` one lacks. Fails if there are any, and
/// the settings forbid that.
pub(super) fn check_loss(
    old: &Status,
    new: &Status,
    follow: &Follow,
) -> Result<Option<RangeInclusive<Height>>, Interruption> {
    match lost_blocks(old, new) {
        Some(lost) if follow.stop_on_history_loss => Err(Interruption::Stop(format!(
            "only a snapshot can bring this store up to date, and {}; follow a server that keeps more history, or \
             turn off follow.stop_on_history_loss",
            describe_loss(&lost)
        ))),
        lost => Ok(lost),
    }
}

pub(super) fn describe_loss(lost: &RangeInclusive<Height>) -> String {
    format!("it would lose the history of blocks {} to {}, which the retention asks for", lost.start(), lost.end())
}

fn lost_blocks(old: &Status, new: &Status) -> Option<RangeInclusive<Height>> {
    let lowest_wanted = match old.retention {
        Retention::Blocks(blocks) => new.height?.saturating_sub(blocks.saturating_sub(1)),
        _ => 0,
    };
    let first = old.lowest_read?.max(lowest_wanted);
    let last = old.height?.min(new.lowest_read?.checked_sub(1)?);
    (first <= last).then_some(first..=last)
}

#[cfg(test)]
mod tests {
    use colestore_engine::Params;
    use colestore_engine::internal::replies;

    use super::*;

    fn store(blocks: RangeInclusive<Height>, retention: Retention) -> Status {
        let mut status = replies::blank_status(Params::default());
        status.lowest_read = Some(*blocks.start());
        status.height = Some(*blocks.end());
        status.retention = retention;
        status
    }

    #[test]
    fn only_blocks_that_the_store_has_and_would_keep_are_lost() {
        for (old, retention, new, lost) in [
            (1..=50, Retention::Archive, 91..=100, Some(1..=50)),
            (1..=50, Retention::Archive, 20..=100, Some(1..=19)),
            (1..=50, Retention::Archive, 1..=100, None),
            (0..=50, Retention::Archive, 0..=100, None),
            (1..=50, Retention::Blocks(51), 91..=100, Some(50..=50)),
            (1..=50, Retention::Blocks(50), 91..=100, None),
            (49..=50, Retention::Blocks(2), 1..=5, None),
        ] {
            assert_eq!(lost_blocks(&store(old, retention), &store(new, Retention::Archive)), lost, "{retention:?}");
        }
        let empty = replies::blank_status(Params::default());
        assert_eq!(lost_blocks(&empty, &store(91..=100, Retention::Archive)), None);
    }
}
