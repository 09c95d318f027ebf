//! A new chain's first state and settings: from a genesis file, or else those of Anvil and Hardhat.

use std::path::Path;

use alloy_primitives::{Address, B256, U256, address, hex};
use anyhow::{Result, ensure};
use colestore::Block;
use colestore::evm::{self, ChainSettings, Database, layout};
use revm::state::{AccountInfo, Bytecode};

use crate::chain::rules::Genesis;
use crate::wallet::{self, TEST_KEYS};

const DEFAULT_CHAIN_ID: u64 = 31337;
const DEFAULT_GAS_LIMIT: u64 = 100_000_000;
const DEFAULT_BASE_FEE: u64 = 1_000_000_000;

/// 10,000 ether.
const TEST_BALANCE: u128 = 10u128.pow(22);

/// The contract that Foundry and others use for `CREATE2`. Other chains get it from a transaction without a chain id,
/// which this chain refuses.
const CREATE2_DEPLOYER: Address = address!("4e59b44847b379578588920cA78FbF26c0B4956C");
const CREATE2_DEPLOYER_CODE: [u8; 69] = hex!(
    "7fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffe0"
    "3601600081602082378035828234f58015156039578182fd5b8082525050506014600cf3"
);

pub struct FirstBlock {
    /// Its `state_root` is zero until a store has committed `writes`.
    pub genesis: Genesis,
    pub writes: Block,
}

impl FirstBlock {
    /// Each of the `extra_accounts` gets one wei. `empty` is the state of a store without blocks.
    pub fn new(file: Option<&Path>, extra_accounts: u64, empty: &colestore::Snapshot) -> Result<Self> {
        let funded_keys = if file.is_none() { &TEST_KEYS[..] } else { &[] };
        let funded = funded_keys.iter().map(|&key| (wallet::address(key), TEST_BALANCE));
        let extra = (0..extra_accounts).map(|number| (wallet::extra_account(number), 1));
        let mut state = Database::new(empty);
        for (address, balance) in funded.chain(extra) {
            state.set_account(address, AccountInfo::from_balance(U256::from(balance)));
        }
        if file.is_none() {
            let code = Bytecode::new_legacy(CREATE2_DEPLOYER_CODE.into());
            state.set_account(CREATE2_DEPLOYER, AccountInfo::from_bytecode(code).with_nonce(1));
        }
        let mut writes = state.into_block(0)?;

        let mut settings = ChainSettings::default();
        if let Some(path) = file {
            let file = evm::Genesis::read(path)?;
            file.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
            ensure!(file.block().height() == 0, "{}: the state must be that of block 0", path.display());
            for (key, value) in file.block().writes() {
                writes.put(key, value.unwrap_or_default());
            }
            settings = file.settings()?;
        }
        let genesis = Genesis {
            chain_id: settings.chain_id.unwrap_or(DEFAULT_CHAIN_ID),
            gas_limit: settings.gas_limit.unwrap_or(DEFAULT_GAS_LIMIT),
            base_fee: settings.base_fee_per_gas.unwrap_or(DEFAULT_BASE_FEE),
            timestamp: settings.timestamp.unwrap_or(0),
            state_root: B256::ZERO,
        };
        Ok(Self { genesis, writes })
    }

    pub fn funds_test_accounts(&self) -> bool {
        let test_accounts = TEST_KEYS.map(|key| layout::account_key(wallet::address(key)));
        self.writes.writes().any(|(key, _)| test_accounts.iter().any(|account| account == key))
    }
}
