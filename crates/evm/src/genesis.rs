//! A chain's genesis file, as geth, Besu, reth and the OP Stack publish it.

use std::path::Path;
use std::str::FromStr;

use revm::primitives::B256;

use super::alloc::{self, Code};
use super::json::{self, Fields, Json};
use super::root::{Summary, summarise_block};
use super::{Error, Result};
use colestore_engine::Block;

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

/// A chain's first state, ready to commit. If its file has a `stateRoot`, that is the root of its `alloc`.
#[derive(Clone, Debug)]
pub struct Genesis {
    block: Block,
    #[doc(hidden)]
    pub summary: Summary,
}

impl Genesis {
    /// Reads a genesis file of at most 512 MiB, in UTF-8 or UTF-16, plain or compressed with gzip or zstd.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        json::read(path.as_ref(), Self::from_json)
    }

    /// The block that writes the state, at the file's `number` or else at height 0.
    pub fn block(&self) -> &Block {
        &self.block
    }

    /// The Ethereum state root of that state.
    pub fn state_root(&self) -> B256 {
        self.summary.root
    }

    fn from_json(json: Json<'_>) -> Result<Self> {
        let fields = json.fields()?;
        refuse_misspellings(&fields)?;
        let height = fields.optional("number", Json::number)?.unwrap_or(0);
        let accounts = fields.require("alloc")?;
        let mut block = Block::new(height);
        let put = |address, account, slots| alloc::put_account(&mut block, address, &account, &slots);
        let code = alloc::read(accounts, Code::new(), put)?;
        alloc::put_code(&mut block, &code);
        block.validate().map_err(|error| accounts.error(error))?;
        let summary = summarise_block(&block)?;
        for field in ["stateRoot", "stateHash"].into_iter().filter_map(|name| fields.get(name)) {
            let stated = field.fixed()?;
            let root = summary.root;
            // Tools that fill in every header field write zeros where they know no root.
            if stated != root && !stated.is_zero() {
                return Err(field.error(match summary.accounts {
                    0 => format!(
                        "{stated} contradicts the empty `alloc`, whose root is {root}; this chain's first state is \
                         not in the file, so put a dump of it into `alloc`"
                    ),
                    _ => format!("{stated} contradicts `alloc`, whose root is {root}; one of the two was changed"),
                }));
            }
        }
        Ok(Self { block, summary })
    }
}

impl FromStr for Genesis {
    type Err = Error;

    /// Parses the text of a genesis file.
    fn from_str(text: &str) -> Result<Self> {
        Self::from_json(Json::parse(text)?)
    }
}

/// Chains add fields of their own, so an unknown one is refused only if it is within a typo or two of a known one.
fn refuse_misspellings(fields: &Fields<'_>) -> Result<()> {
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
