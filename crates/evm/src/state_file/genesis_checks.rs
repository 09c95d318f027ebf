//! Looks at the fields of a genesis file that lie outside `alloc`: for misspellings, and for settings that add state.

use crate::Result;
use crate::json::{Fields, Json};

/// The fields that decide the state or check it. The others describe the header and the chain's rules.
const READ: [&str; 4] = ["alloc", "number", "stateRoot", "stateHash"];

/// The header's and the rules' fields, known so that their misspellings are noticed.
const UNREAD: [&str; 17] = [
    "baseFeePerGas",
    "blobGasUsed",
    "coinbase",
    "config",
    "difficulty",
    "excessBlobGas",
    "extraData",
    "gasLimit",
    "gasUsed",
    "hash",
    "mixHash",
    "name",
    "nonce",
    "parentHash",
    "timestamp",
    "uncleHash",
    "uncles",
];

/// Chains add fields of their own, so an unknown one is refused only if it is within a typo or two of a known one.
pub(super) fn refuse_misspellings(fields: &Fields<'_>) -> Result<()> {
    for (name, value) in fields.iter().filter(|(name, _)| name.len() <= 32) {
        let name = name.to_ascii_lowercase();
        let distances =
            READ.iter().chain(&UNREAD).map(|known| (strsim::osa_distance(&name, &known.to_lowercase()), known));
        if let Some((distance @ 1.., known)) = distances.min()
            && distance <= if known.len() > 6 { 2 } else { 1 }
        {
            return Err(value.error(format_args!("unknown field; did you mean `{known}`?")));
        }
    }
    Ok(())
}

/// The settings with which subnet-evm adds to the genesis state. What cannot be read is passed over, since the rest of
/// `config` is no concern of ours.
pub(super) fn subnet_evm_settings<'a>(genesis: &Fields<'a>) -> Vec<Json<'a>> {
    let airdrop = genesis.get("airdropHash").filter(|hash| hash.word().is_ok_and(|hash| !hash.is_zero()));
    let genesis_time: u64 = genesis.get("timestamp").and_then(|time| time.number().ok()).unwrap_or(0);
    // A precompile's settings have a `blockTimestamp`. From then on it has an account, and often storage.
    let is_active = |settings: &Json<'_>| {
        let start = settings.fields().ok().and_then(|settings| settings.get("blockTimestamp")?.number::<u64>().ok());
        start.is_some_and(|start| start <= genesis_time)
    };
    let config = genesis.get("config").and_then(|config| config.fields().ok());
    let precompiles = config.iter().flat_map(Fields::iter).map(|(_, settings)| settings).filter(is_active);
    airdrop.into_iter().chain(precompiles).collect()
}

/// The settings with which Polygon Edge adds to the genesis state: its lists of allowed and blocked addresses.
pub(super) fn polygon_edge_settings<'a>(file: &Fields<'a>) -> Vec<Json<'a>> {
    let Some(params) = file.get("params").and_then(|params| params.fields().ok()) else { return Vec::new() };
    let lists = params.iter().filter(|(name, _)| name.ends_with("AllowList") || name.ends_with("BlockList"));
    lists.filter_map(|(name, _)| params.get(name)).collect()
}
