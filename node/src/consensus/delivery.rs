//! Commits the final blocks that marshal delivers, in order, and acknowledges each once it is durable.
//!
//! While one block becomes durable, the next one executes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use commonware_actor::Feedback;
use commonware_consensus::Reporter;
use commonware_consensus::marshal::Update;
use commonware_consensus::types::Height;
use commonware_utils::Acknowledgement;
use commonware_utils::acknowledgement::Exact;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Marshal;
use crate::chain::block::Block;
use crate::chain::{Chain, Checked};

/// A validator that is far behind, and gets no block for this long, takes it that its peers have pruned them.
const STALL_TIME: Duration = Duration::from_secs(30);

type Delivery = (Arc<Block>, Exact);

/// Marshal's end of the queue. The queue is short, since marshal waits once `max_pending_acks` blocks are in it.
#[derive(Clone)]
pub struct Inbox {
    pub chain: Arc<Chain>,
    pub blocks: mpsc::UnboundedSender<Delivery>,
}

impl Reporter for Inbox {
    type Activity = Update<Block>;

    fn report(&mut self, update: Update<Block>) -> Feedback {
        match update {
            Update::Tip(_, height, _) => {
                self.chain.highest_final.fetch_max(height.get(), Relaxed);
                Feedback::Ok
            }
            Update::Block(block, acknowledgement) => {
                self.blocks.send((block.inner_shared(), acknowledgement)).map_or(Feedback::Closed, |()| Feedback::Ok)
            }
        }
    }
}

pub async fn commit_all(chain: Arc<Chain>, blocks: mpsc::UnboundedReceiver<Delivery>, marshal: Marshal) -> Result<()> {
    let (queue, mut executed) = mpsc::channel(1);
    let committing = async {
        while let Some((checked, acknowledgement)) = executed.recv().await {
            if let Some(checked) = checked {
                chain.commit(checked).await?;
            }
            Exact::acknowledge(acknowledgement);
            // Twice as many as a peer may be behind without a snapshot, so that they stay while it catches up.
            if let Some(lowest) = chain.keep_blocks.and_then(|keep| chain.height().checked_sub(keep.checked_mul(2)?)) {
                marshal.prune(Height::new(lowest));
            }
        }
        Ok(())
    };
    tokio::try_join!(committing, execute_all(&chain, blocks, queue)).map(drop)
}

/// Passes on each block once it has executed, or `None` for one that was delivered before, as happens after a crash.
async fn execute_all(
    chain: &Arc<Chain>,
    mut blocks: mpsc::UnboundedReceiver<Delivery>,
    executed: mpsc::Sender<(Option<Arc<Checked>>, Exact)>,
) -> Result<()> {
    let mut newest = chain.head().header.clone();
    loop {
        let Ok(delivery) = timeout(STALL_TIME, blocks.recv()).await else {
            let lag = chain.highest_final.load(Relaxed).saturating_sub(chain.height());
            let can_catch_up = chain.keep_blocks.is_none_or(|keep| lag <= keep);
            ensure!(can_catch_up, "this validator is {lag} blocks behind; start it again, and it restores a snapshot");
            continue;
        };
        let (block, acknowledgement) = delivery.context("consensus has stopped")?;
        let mut checked = None;
        if block.number() > newest.number {
            let parent = std::mem::replace(&mut newest, block.header().clone());
            checked = Some(chain.check_final(parent, block).await?);
        }
        executed.send((checked, acknowledgement)).await.ok().context("commits have stopped")?;
    }
}
