//! What the validators of a simulation have finalised, and the balances that must follow from it.

use std::collections::BTreeMap;

use colestore::{Bytes, Query, verify};
use colestore_commonware::View;
use commonware_cryptography::sha256::Digest;
use transfers::block::{Transfer, account_key};
use transfers::settings::{Finalized, OPENING_BALANCE};

pub const ACCOUNTS: u32 = 60;
pub const OPENED_PER_BLOCK: u32 = 25;

#[derive(Default)]
pub struct Ledger {
    pub blocks: BTreeMap<u64, (Digest, Vec<Transfer>)>,
    /// The heights that each validator has applied, in order.
    pub applied: BTreeMap<usize, Vec<u64>>,
}

impl Ledger {
    pub fn record(&mut self, validator: usize, block: &Finalized<'_>) {
        let seen = (block.root, block.transfers.to_vec());
        assert_eq!(*self.blocks.entry(block.height).or_insert_with(|| seen.clone()), seen, "block {}", block.height);
        self.applied.entry(validator).or_default().push(block.height);
    }

    /// The balances after a block, by account number.
    pub fn balances(&self, height: u64) -> Vec<u64> {
        let mut balances = Vec::new();
        for height in 1..=height {
            for transfer in &self.blocks[&height].1 {
                balances[transfer.from as usize] -= u64::from(transfer.amount);
                balances[transfer.to as usize] += u64::from(transfer.amount);
            }
            balances.resize((height as u32 * OPENED_PER_BLOCK).min(ACCOUNTS) as usize, OPENING_BALANCE);
        }
        balances
    }

    /// Compares all of a validator's balances, now and at its lowest readable height, and checks a proof.
    pub fn check(&self, view: &View<Digest, u64>) {
        let target = view.target();
        assert_eq!(target.root, self.blocks[&target.height].0);
        let lowest = view.snapshot().lowest_read().unwrap();
        for height in [lowest, target.height] {
            let pair = |(account, balance): (u32, u64)| (account_key(account).to_vec(), balance.to_be_bytes().to_vec());
            let expected: BTreeMap<_, _> = (0..).zip(self.balances(height)).map(pair).collect();
            let owned = |(key, value): (Bytes, Bytes)| (key.to_vec(), value.to_vec());
            let stored = view.snapshot().at(height).unwrap().scan().map(|pair| owned(pair.unwrap()));
            assert!(stored.eq(expected), "the balances after block {height}");
        }

        let past = target.height.midpoint(lowest);
        let proof = view.snapshot().prove(account_key(7), Query::At(past)).unwrap();
        let answer = verify(&proof, &target.digest(), &account_key(7), Query::At(past)).unwrap();
        assert_eq!(answer.value(), Some(&self.balances(past)[7].to_be_bytes()[..]));
    }
}
