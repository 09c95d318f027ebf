//! Fetches the *gap*: the blocks that a follower lacks and that have left its leader's reorg window.
//!
//! `Subscribe` cannot send those, but `ExportBlocks` can, down to the leader's lowest readable height. One round is:
//!
//! 1. Go back to the leader's chain, if this store is on a lost fork.
//! 2. Download as many blocks as there is room for (`spool`). None is applied meanwhile, because the leader cuts off a
//!    client that stops reading.
//! 3. Apply them, each only if it gives the leader's digest.

mod spool;

use std::ops::RangeInclusive;

use colestore_engine::{Height, MAX_BLOCK_BYTES};
use colestore_text::Escaped;

use self::spool::{Blocks, Spool};
use super::Follower;
use super::apply::known_blocks;
use super::backlog::Backlog;
use super::interruption::Interruption;
use super::leader::Leader;
use crate::wire::encode_digest;
use crate::wire::pb::{self, subscribe_response::Event};

const SPOOL_MEMORY_BYTES: usize = 64 << 20;

/// Room for any one block, whatever the settings say.
const ONE_BLOCK_BYTES: u64 = 4 * MAX_BLOCK_BYTES as u64;

/// How a download ended. The blocks that are whole by then can be applied in any case.
enum Ending {
    /// All blocks arrived, and took this share of the room.
    Complete {
        share: f64,
    },
    Full,
    Broken(Interruption),
}

impl Follower {
    /// Brings the store to the leader's newest block, or to one that was its newest meanwhile.
    pub(super) async fn fetch_gap(&self, leader: &Leader) -> Result<(), Interruption> {
        let mut earlier_fault = None;
        loop {
            let is_on_leaders_chain = self.leave_lost_fork(leader).await?;
            let missing = match self.missing_blocks(leader).await? {
                Some(missing) => missing,
                None if is_on_leaders_chain => return Ok(()),
                None => return Err(Interruption::NeedsSnapshot("the leader has pruned the start of its fork".into())),
            };
            let first = *missing.start();
            let span = self.gap_span.get();
            let count = if earlier_fault.is_some() { 1 } else { span };
            let last = first.saturating_add(count - 1).min(*missing.end());
            tracing::info!(leader = %leader.url(), first, last, "fetching missed blocks");
            let (blocks, ending) = self.download(leader, first..=last).await?;

            match self.apply_blocks(leader, blocks).await {
                // The leader may have switched forks between two calls, so it gets one more try at that block.
                Err(Interruption::Stop(fault)) if earlier_fault.as_ref() != Some(&fault) => {
                    tracing::warn!("fetching a block again: {}", Escaped(&fault));
                    earlier_fault = Some(fault);
                    continue;
                }
                Err(Interruption::Stop(fault)) if !is_on_leaders_chain => {
                    return Err(Interruption::NeedsSnapshot(format!("this store is on a lost fork: {fault}")));
                }
                applied => applied?,
            }
            earlier_fault = None;
            let newest = self.tip().height;
            match ending {
                Ending::Broken(interruption) => return Err(interruption),
                Ending::Complete { .. } if newest < Some(last) => return Err(malformed(leader)),
                Ending::Complete { .. } if last == *missing.end() => return Ok(()),
                Ending::Complete { share } if share < 0.25 => self.gap_span.set(span.saturating_mul(2)),
                Ending::Full if newest < Some(first) && first == last => return Err(malformed(leader)),
                Ending::Full if newest < Some(first) => self.gap_span.set((last - first).div_ceil(2)),
                Ending::Complete { .. } | Ending::Full => {}
            }
        }
    }

    /// Rewinds to the newest block that the leader has too. Returns false if the leader has pruned all of this store's
    /// blocks. Only the digest of the next block can then tell whether they are on its chain.
    async fn leave_lost_fork(&self, leader: &Leader) -> Result<bool, Interruption> {
        let known = known_blocks(self.shared.store())?;
        if known.is_empty() {
            return Err(Interruption::NeedsSnapshot("this store is empty".to_owned()));
        }
        match leader.first_event_after(&known).await {
            Ok(event) if matches!(event.event, Some(Event::Rewound(_))) => self.apply(event).await.map(|()| true),
            Ok(_) => Ok(true),
            Err(Interruption::Behind(_)) => Ok(false),
            Err(interruption) => Err(interruption),
        }
    }

    /// The leader's blocks above this store's newest, if it has any. Fails if it has pruned some of them.
    async fn missing_blocks(&self, leader: &Leader) -> Result<Option<RangeInclusive<Height>>, Interruption> {
        let status = self.ask_status(leader).await?;
        let first = self.tip().height.and_then(|newest| newest.checked_add(1));
        match (first, status.lowest_read.zip(status.height)) {
            (Some(first), Some((lowest, _))) if first < lowest => Err(Interruption::NeedsSnapshot(format!(
                "this store needs block {first}, and the leader has pruned all below {lowest}"
            ))),
            (Some(first), Some((_, newest))) if first <= newest => Ok(Some(first..=newest)),
            _ => Ok(None),
        }
    }

    async fn download(
        &self,
        leader: &Leader,
        blocks: RangeInclusive<Height>,
    ) -> Result<(Blocks, Ending), Interruption> {
        let room = if blocks.start() == blocks.end() { ONE_BLOCK_BYTES } else { self.spool_room() };
        let mut spool = Spool::new(Backlog::create(&self.dir)?, SPOOL_MEMORY_BYTES);
        let mut stream = leader.export_blocks(&blocks).await?;
        let ending = 'download: loop {
            let parts = match leader.next_parts(&mut stream).await {
                Ok(Some(parts)) => parts,
                Ok(None) => break Ending::Complete { share: spool.bytes() as f64 / room as f64 },
                Err(interruption) => break Ending::Broken(interruption),
            };
            for part in parts {
                if !blocks.contains(&part.height) {
                    return Err(malformed(leader));
                }
                spool.push(part)?;
                if spool.bytes() > room {
                    break 'download Ending::Full;
                }
            }
        };
        Ok((spool.finish()?, ending))
    }

    /// The blocks need room in the store too, while the spool still has them.
    fn spool_room(&self) -> u64 {
        let allowed = self.settings.follow.backlog_bytes as u64;
        match self.shared.store().status().disk_free_bytes {
            0 => allowed,
            free => allowed.min(free / 4),
        }
    }

    async fn apply_blocks(&self, leader: &Leader, mut blocks: Blocks) -> Result<(), Interruption> {
        while let Some((mut info, block)) = blocks.next()? {
            // A leader of release 0.1.1 sends no digests with the blocks.
            if info.digest.is_empty() {
                let gone = || Interruption::Retry(format!("the leader no longer has block {}", info.height));
                info.digest = encode_digest(leader.digest_at(info.height).await?.ok_or_else(gone)?);
            }
            self.apply(pb::SubscribeResponse { event: Some(Event::Committed(info)), block: Some(block) }).await?;
        }
        Ok(())
    }
}

fn malformed(leader: &Leader) -> Interruption {
    Interruption::Retry(format!("{} sent other blocks than those asked for", leader.url()))
}
