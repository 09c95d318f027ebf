//! Passes the transactions that a validator takes from clients on to the others, so that any leader can include them.
//!
//! A lost message costs only time: the validator that took the transaction includes it when it leads.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Bytes;
use anyhow::Result;
use commonware_p2p::{Receiver, Recipients, Sender};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_blocking;

use crate::chain::Chain;

/// Messages go out at most this often.
const INTERVAL: Duration = Duration::from_millis(25);

/// A message takes no more transactions once it has this many bytes.
const MESSAGE_BYTES: usize = 256 << 10;

/// How many bytes of one validator's messages may wait here. Its further messages are lost, and no other's.
const BACKLOG_BYTES: usize = 4 << 20;

/// A message counts as at least this many bytes, for the memory around it.
const LEAST_BYTES: usize = 4 << 10;

pub async fn send(mut taken: mpsc::Receiver<Bytes>, mut peers: impl Sender) -> Result<()> {
    while let Some(first) = taken.recv().await {
        let mut size = first.len();
        let mut transactions = vec![first];
        while size < MESSAGE_BYTES
            && let Ok(next) = taken.try_recv()
        {
            size += next.len();
            transactions.push(next);
        }
        peers.send(Recipients::All, alloy_rlp::encode(transactions), false);
        tokio::time::sleep(INTERVAL).await;
    }
    Ok(())
}

/// Empties the channel's mailbox as fast as it fills, since all validators share it.
pub async fn receive(chain: Arc<Chain>, mut peers: impl Receiver) -> Result<()> {
    let (backlog, mut waiting) = mpsc::unbounded_channel();
    let sorting = async move {
        let mut budgets = HashMap::new();
        while let Ok((peer, message)) = peers.recv().await {
            let budget: &Arc<_> = budgets.entry(peer).or_insert_with(|| Arc::new(Semaphore::new(BACKLOG_BYTES)));
            if let Ok(share) = budget.clone().try_acquire_many_owned(message.len().max(LEAST_BYTES) as u32) {
                drop(backlog.send((message, share)));
            }
        }
        Ok(())
    };
    let admitting = async {
        while let Some((message, _share)) = waiting.recv().await {
            let chain = chain.clone();
            spawn_blocking(move || admit_all(&chain, message.as_ref())).await?;
        }
        Ok(())
    };
    tokio::try_join!(sorting, admitting).map(drop)
}

fn admit_all(chain: &Chain, mut message: &[u8]) {
    let Ok(mut list) = alloy_rlp::Header::decode_bytes(&mut message, true) else { return };
    while let Ok(transaction) = alloy_rlp::Header::decode_bytes(&mut list, false) {
        // A refusal is normal here: the transaction may be known, or in a block already.
        drop(chain.admit(transaction));
    }
}
