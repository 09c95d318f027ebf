//! The settings that a genesis file or a chainspec gives its chain, beside the state.

use crate::Result;
use crate::json::{Fields, Json};

/// What a file says about its chain and the first header. A setting that the file leaves out is `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChainSettings {
    /// The id that EIP-155 signatures name.
    pub chain_id: Option<u64>,
    /// The first block's gas limit.
    pub gas_limit: Option<u64>,
    /// The first block's base fee, in wei.
    pub base_fee_per_gas: Option<u64>,
    /// The first block's time, in seconds since 1970.
    pub timestamp: Option<u64>,
}

/// A chainspec and Polygon Edge's file have the header under `genesis`, and the chain's id under `params`.
pub(super) fn read(file: &Fields<'_>) -> Result<ChainSettings> {
    let inner = file.optional("genesis", Json::fields)?;
    let header = inner.as_ref().unwrap_or(file);
    let rules = header.get("config").or(file.get("params")).map(Json::fields).transpose()?;
    let chain_id = rules.and_then(|rules| rules.get("chainId").or(rules.get("networkID")));
    Ok(ChainSettings {
        chain_id: chain_id.map(Json::number).transpose()?,
        gas_limit: header.optional("gasLimit", Json::number)?,
        base_fee_per_gas: header.optional("baseFeePerGas|baseFee", Json::number)?,
        timestamp: header.optional("timestamp", Json::number)?,
    })
}
