//! What a light client needs to trust no node: a certified header, and proofs against that header's `stateRoot`.

use alloy_eips::BlockId;
use alloy_primitives::{Address, B256, Bytes, U64};
use colestore::evm::{prove_account, prove_slot};
use commonware_consensus::types::Height;
use serde::Serialize;

use super::error::{Error, Result};
use super::state::Slot;
use super::{Api, wait};
use crate::consensus::certificate::{CertifiedHeader, FinalHeader};

const MAX_SLOTS: usize = 64;

/// A block can become final through a descendant, and then has no certificate. So this many of the newest are tried.
const MAX_UNCERTIFIED_BLOCKS: usize = 16;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Proofs {
    #[serde(flatten)]
    certified: CertifiedHeader,
    /// The certified header's number and `stateRoot`. A light client takes them from the header itself.
    block_number: U64,
    state_root: B256,
    /// The block whose values are proved, or `null` for the certified block.
    at: Option<U64>,
    account_proof: Bytes,
    storage_proofs: Vec<Bytes>,
}

impl Api {
    pub(super) fn certificate(&self) -> Result<CertifiedHeader> {
        Ok((&self.newest_certified()?).into())
    }

    pub(super) fn proof(&self, address: Address, slots: Vec<Slot>, block: Option<BlockId>) -> Result<Proofs> {
        if slots.len() > MAX_SLOTS {
            return Err(Error::over_limit(format!("one call proves at most {MAX_SLOTS} slots")));
        }
        let certified = self.newest_certified()?;
        let height = certified.header.number;
        let state = self.chain.store.snapshot_at(height)?;
        let at = Some(self.height_of(block, &state)?).filter(|&at| at != height);
        let prove = |Slot(slot)| prove_slot(&state, address, slot, at).map(Bytes::from);
        Ok(Proofs {
            block_number: U64::from(height),
            state_root: certified.header.state_root,
            at: at.map(U64::from),
            account_proof: prove_account(&state, address, at)?.into(),
            storage_proofs: slots.into_iter().map(prove).collect::<Result<_, _>>()?,
            certified: (&certified).into(),
        })
    }

    fn newest_certified(&self) -> Result<FinalHeader> {
        let none_yet = || Error::refused("this validator has no recent finality certificate yet");
        let marshal = self.marshal.as_ref().ok_or_else(none_yet)?;
        for height in (1..=self.chain.height()).rev().take(MAX_UNCERTIFIED_BLOCKS) {
            if let Some(finalization) = wait(marshal.get_finalization(Height::new(height))) {
                return Ok(FinalHeader { header: self.kept_record(height)?.block.header().clone(), finalization });
            }
        }
        Err(none_yet())
    }
}
