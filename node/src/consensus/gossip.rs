//! Passes the transactions that a validator takes from clients on to the others, so that any leader can include them.
//!
//! A lost message costs only time: the validator that took the transaction includes it when it leads.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Bytes;
use anyhow::Result;
use commonware_p2p::{Receiver, Recipients, Sender};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::chain::Chain;

/// Messages go out at most this often.
const INTERVAL: Duration = Duration::from_millis(25);

/// A message takes no more transactions once it has this many bytes.
const MESSAGE_BYTES: usize = 256 << 10;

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

pub async fn receive(chain: Arc<Chain>, mut peers: impl Receiver) -> Result<()> {
    while let Ok((_, message)) = peers.recv().await {
        let chain = chain.clone();
        let admit_all = move || {
            for transaction in alloy_rlp::decode_exact::<Vec<Bytes>>(message).unwrap_or_default() {
                // A refusal is normal here: the transaction may be known, or in a block already.
                drop(chain.admit(&transaction));
            }
        };
        spawn_blocking(admit_all).await?;
    }
    Ok(())
}
