//! The forks whose block rules this crate implements: Frontier to Cancun.

use revm::context::CfgEnv;
use revm::context_interface::cfg::GasId;
use revm::interpreter::instructions::host::sstore_with_gas_accounting;
use revm::interpreter::interpreter::EthInterpreter;
use revm::interpreter::{Host, InstructionContext, InstructionExecResult, InstructionResult};
use revm::primitives::eip4844::MAX_BLOB_NUMBER_PER_BLOCK_CANCUN;
use revm::primitives::hardfork::SpecId::{self, *};

const ETHER: u128 = 1_000_000_000_000_000_000;

/// The forks that mainnet scheduled by block number, with their first blocks. Later ones go by time.
const BY_NUMBER: [(u64, SpecId); 10] = [
    (0, FRONTIER),
    (1_150_000, HOMESTEAD),
    (2_463_000, TANGERINE),
    (2_675_000, SPURIOUS_DRAGON),
    (4_370_000, BYZANTIUM),
    (7_280_000, PETERSBURG),
    (9_069_000, ISTANBUL),
    (12_244_000, BERLIN),
    (12_965_000, LONDON),
    (15_537_394, MERGE),
];
const DAO_BLOCK: u64 = 1_920_000;
const SHANGHAI_TIME: u64 = 1_681_338_455;
const CANCUN_TIME: u64 = 1_710_338_135;
const PRAGUE_TIME: u64 = 1_746_612_311;

/// One fork's rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fork {
    spec: SpecId,
    /// Constantinople is Petersburg with EIP-1283. Mainnet never ran it, and revm does not have it.
    pub(super) eip1283: bool,
}

impl Fork {
    /// The newest fork in which a block does nothing but run its transactions.
    pub const SHANGHAI: Self = Self { spec: SHANGHAI, eip1283: false };

    /// By the name that the blockchain tests give it.
    pub fn named(network: &str) -> Option<Self> {
        let spec = match network {
            "Frontier" => FRONTIER,
            "Homestead" => HOMESTEAD,
            "EIP150" | "TangerineWhistle" => TANGERINE,
            "EIP158" | "SpuriousDragon" => SPURIOUS_DRAGON,
            "Byzantium" => BYZANTIUM,
            "Constantinople" | "ConstantinopleFix" | "Petersburg" => PETERSBURG,
            "Istanbul" | "MuirGlacier" => ISTANBUL,
            "Berlin" => BERLIN,
            "London" | "ArrowGlacier" | "GrayGlacier" => LONDON,
            "Merge" | "Paris" => MERGE,
            "Shanghai" => SHANGHAI,
            "Cancun" => CANCUN,
            _ => return None,
        };
        Some(Self { spec, eip1283: network == "Constantinople" })
    }

    /// The rules of a mainnet block, or which ones are lacking.
    pub(super) fn of_mainnet(number: u64, timestamp: u64) -> Result<Self, &'static str> {
        let by_number = BY_NUMBER.iter().rfind(|(first, _)| number >= *first).map_or(FRONTIER, |(_, spec)| *spec);
        let spec = match (by_number, timestamp) {
            _ if number == DAO_BLOCK => return Err("the DAO fork's transfers are not implemented"),
            (MERGE, PRAGUE_TIME..) => return Err("the block rules of Prague and later forks are not implemented"),
            (MERGE, CANCUN_TIME..) => CANCUN,
            (MERGE, SHANGHAI_TIME..) => SHANGHAI,
            _ => by_number,
        };
        Ok(Self { spec, eip1283: false })
    }

    pub(super) fn has(self, spec: SpecId) -> bool {
        self.spec.is_enabled_in(spec)
    }

    /// The miner's reward for a block without uncles, in wei.
    pub(super) fn block_reward(self) -> u128 {
        match self {
            _ if self.has(MERGE) => 0,
            _ if self.has(PETERSBURG) => 2 * ETHER,
            _ if self.has(BYZANTIUM) => 3 * ETHER,
            _ => 5 * ETHER,
        }
    }

    pub(super) fn config(self) -> CfgEnv {
        let mut config = CfgEnv::new_with_spec(self.spec).with_max_blobs_per_tx(MAX_BLOB_NUMBER_PER_BLOCK_CANCUN);
        if self.eip1283 {
            // Every store costs a load's 200, and the rest is charged, and refunded, as in EIP-2200.
            config.gas_params.override_gas([
                (GasId::sstore_static(), 200),
                (GasId::sstore_set_without_load_cost(), 19_800),
                (GasId::sstore_set_refund(), 19_800),
                (GasId::sstore_reset_without_cold_load_cost(), 4_800),
                (GasId::sstore_reset_refund(), 4_800),
            ]);
        }
        config
    }
}

/// `SSTORE` under EIP-1283: Istanbul's net metering, without its demand for more gas than a call's stipend.
pub(super) fn sstore_eip1283<H: Host>(context: InstructionContext<'_, H, EthInterpreter>) -> InstructionExecResult {
    sstore_with_gas_accounting(context, |context, _, store| {
        let prices = context.host.gas_params();
        if !context.interpreter.gas.record_regular_cost(prices.sstore_dynamic_gas(true, &store.data, false)) {
            return Err(InstructionResult::OutOfGas);
        }
        context.interpreter.gas.record_refund(prices.sstore_refund(true, &store.data));
        Ok(())
    })
}
