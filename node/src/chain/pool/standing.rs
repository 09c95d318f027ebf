//! What a waiting transaction costs and is worth. Both depend on its sender's earlier ones, which must run first.
//!
//! With the account at nonce 4 and a base fee of 10:
//!
//! | Nonce | Fee cap | Tip | Worth |
//! |---|---|---|---|
//! | 4 | 20 | 3 | 3 |
//! | 5 | 8 | 3 | -2, since the base fee must fall by that much |
//! | 6 | 90 | 50 | -2, since it waits for 5 |
//! | 8 | 90 | 50 | Less than all of those, since 7 is missing |

use alloy_consensus::Transaction as _;
use alloy_primitives::U256;

use crate::chain::transaction::Transaction;

/// A full pool lets go of the transactions that are worth least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth {
    has_no_gap: bool,
    tip: i128,
}

impl Worth {
    /// Whether the next block could run the transaction, if it had room.
    pub fn is_ready(self) -> bool {
        self.has_no_gap && self.tip >= 0
    }
}

/// A sender's queue, up to and with one transaction.
#[derive(Clone, Copy)]
pub struct Standing {
    next_nonce: u64,
    /// The most that all these transactions can take from the sender.
    pub cost: U256,
    pub worth: Worth,
}

impl Standing {
    pub fn of_empty_queue(account_nonce: u64) -> Self {
        Self { next_nonce: account_nonce, cost: U256::ZERO, worth: Worth { has_no_gap: true, tip: i128::MAX } }
    }

    pub fn after(self, transaction: &Transaction, base_fee: u64) -> Self {
        let signed = |wei: u128| i128::try_from(wei).unwrap_or(i128::MAX);
        let headroom = signed(transaction.signed.max_fee_per_gas()) - i128::from(base_fee);
        let tip = headroom.min(signed(transaction.signed.priority_fee_or_price()));
        let has_no_gap = self.worth.has_no_gap && transaction.nonce() == self.next_nonce;
        Self {
            next_nonce: transaction.nonce().saturating_add(1),
            cost: self.cost.saturating_add(transaction.cost()),
            worth: Worth { has_no_gap, tip: tip.min(self.worth.tip) },
        }
    }
}
