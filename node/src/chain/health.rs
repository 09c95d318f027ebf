//! Notices that the chain has stopped, and does the chores that must not wait for a block.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use super::Chain;

/// The chain counts as stopped after three block times and this. A few leaders that fail in a row take less.
const STALL_TIME: Duration = Duration::from_secs(10);

impl Chain {
    /// Says so if no block has become final here for too long.
    pub fn stall(&self) -> Option<String> {
        let head = self.head();
        let waited = head.since.elapsed();
        let hint = "check that more than two thirds of the validators run and reach each other";
        let text = || format!("the chain has stopped here, at block {}, for {waited:.0?}; {hint}", head.header.number);
        (waited > 3 * self.block_time + STALL_TIME).then(text)
    }

    pub async fn watch(&self) -> Infallible {
        let mut had_stopped = false;
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.pool.lock().discard_expired(Instant::now());
            let stall = self.stall();
            match (std::mem::replace(&mut had_stopped, stall.is_some()), stall) {
                (false, Some(stall)) => tracing::warn!("{stall}"),
                (true, None) => tracing::info!(height = self.height(), "the chain goes on"),
                _ => {}
            }
        }
    }
}
