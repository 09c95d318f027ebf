//! The chain's rules for headers, and the EVM that a header sets up. The fork is Osaka, without blobs or system calls.

use std::time::UNIX_EPOCH;

use alloy_consensus::{EMPTY_ROOT_HASH, Header};
use alloy_eips::eip1559::BaseFeeParams;
use alloy_eips::eip7685::EMPTY_REQUESTS_HASH;
use alloy_evm::EvmEnv;
use alloy_primitives::{Address, B256, Bytes, U256};
use colestore::evm::{Database, Eip7610Journal, with_eip7610};
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::handler::MainnetEvm;
use revm::primitives::hardfork::SpecId;
use revm::{Context, MainBuilder, MainContext};
use serde::{Deserialize, Serialize};

use super::block::Block;
use crate::values;

/// Each block's base fee is at least this many wei, so that EIP-1559's formula can always raise it.
pub const MIN_BASE_FEE: u64 = 7;

/// What all validators must agree on before the first block.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Genesis {
    #[serde(deserialize_with = "values::number")]
    pub chain_id: u64,
    #[serde(deserialize_with = "values::number")]
    pub gas_limit: u64,
    #[serde(deserialize_with = "values::number")]
    pub base_fee: u64,
    #[serde(deserialize_with = "values::number")]
    pub timestamp: u64,
    /// The store's digest after the first block.
    pub state_root: B256,
}

impl Genesis {
    pub fn block(&self) -> Block {
        let header = Header {
            state_root: self.state_root,
            gas_limit: self.gas_limit,
            timestamp: self.timestamp,
            base_fee_per_gas: Some(self.base_fee),
            // Two chains that differ only in their ids get different hashes, and so cannot share votes.
            extra_data: self.chain_id.to_be_bytes().into(),
            ..empty_header()
        };
        Block::new(header, Vec::new())
    }
}

/// What a leader chooses for its header. All else follows from the parent and the transactions.
pub struct Choices {
    pub timestamp: u64,
    pub fee_recipient: Address,
    /// The leader's public key, which becomes `extraData`.
    pub leader: Bytes,
}

impl Choices {
    pub fn of(header: &Header) -> Self {
        Self { timestamp: header.timestamp, fee_recipient: header.beneficiary, leader: header.extra_data.clone() }
    }
}

/// The header of `parent`'s child, before any transaction has run. Several blocks may share one second.
pub fn next_header(parent: &Header, choices: Choices) -> Header {
    Header {
        parent_hash: parent.hash_slow(),
        number: parent.number + 1,
        timestamp: choices.timestamp.max(parent.timestamp),
        beneficiary: choices.fee_recipient,
        extra_data: choices.leader,
        gas_limit: parent.gas_limit,
        base_fee_per_gas: Some(next_base_fee(parent)),
        ..empty_header()
    }
}

/// This host's clock, as a timestamp.
pub fn unix_time() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

pub fn base_fee(header: &Header) -> u64 {
    header.base_fee_per_gas.unwrap_or_default()
}

pub fn next_base_fee(parent: &Header) -> u64 {
    parent.next_block_base_fee(BaseFeeParams::ethereum()).unwrap_or_default().max(MIN_BASE_FEE)
}

fn empty_header() -> Header {
    Header {
        withdrawals_root: Some(EMPTY_ROOT_HASH),
        blob_gas_used: Some(0),
        excess_blob_gas: Some(0),
        parent_beacon_block_root: Some(B256::ZERO),
        requests_hash: Some(EMPTY_REQUESTS_HASH),
        ..Header::default()
    }
}

pub fn evm_env(chain_id: u64, header: &Header) -> EvmEnv {
    let block_env = BlockEnv {
        number: U256::from(header.number),
        beneficiary: header.beneficiary,
        timestamp: U256::from(header.timestamp),
        gas_limit: header.gas_limit,
        basefee: base_fee(header),
        prevrandao: Some(header.mix_hash),
        ..BlockEnv::default()
    };
    EvmEnv { cfg_env: CfgEnv::new_with_spec(SpecId::OSAKA).with_chain_id(chain_id), block_env }
}

pub type Evm<'a> = MainnetEvm<Context<BlockEnv, TxEnv, CfgEnv, Database<'a>, Eip7610Journal<Database<'a>>>>;

pub fn evm(env: EvmEnv, database: Database<'_>) -> Evm<'_> {
    with_eip7610(Context::mainnet().with_cfg(env.cfg_env).with_block(env.block_env).with_db(database)).build_mainnet()
}
