//! Takes a transaction into the pool, if a block could run it once its nonce's turn has come and the base fee allows.

use std::sync::Arc;

use alloy_primitives::keccak256;
use anyhow::{Result, bail, ensure};
use colestore::evm::{self, Database};
use revm::context::result::EVMError;
use revm::handler::{EthFrame, Handler, MainnetHandler};

use super::rules::{self, Choices};
use super::transaction::{Transaction, describe};
use super::{Chain, funds};

impl Chain {
    /// An error's message is for the transaction's sender.
    pub fn admit(&self, bytes: &[u8]) -> Result<Arc<Transaction>> {
        ensure!(self.pool.lock().get(&keccak256(bytes)).is_none(), "already known");
        let transaction = Arc::new(Transaction::decode(bytes, self.id)?);

        let head = self.head();
        let mut env = rules::evm_env(self.id, &rules::next_header(&head.header, Choices::of(&head.header)));
        // The pool checks the nonce, and allows one that is ahead.
        env.cfg_env.disable_nonce_check = true;
        // It also keeps a transaction until the base fee has fallen to its fee cap, if it ever can.
        env.block_env.basefee = env.block_env.basefee.min(rules::MIN_BASE_FEE);
        let mut evm = rules::evm(env, Database::new(&head.state).with_code_cache(&self.code));
        evm.ctx.tx = transaction.env();
        match MainnetHandler::<_, EVMError<evm::Error>, EthFrame>::default().validate(&mut evm) {
            Err(EVMError::Transaction(refusal)) => bail!(describe(&refusal)),
            outcome => outcome?,
        };

        // The head is read again under the pool's lock. So a block that has used this nonce meanwhile is either seen
        // here, or removes the transaction afterwards.
        let mut pool = self.pool.lock();
        pool.insert(transaction.clone(), funds(&self.head().state, transaction.sender)?)?;
        Ok(transaction)
    }
}
