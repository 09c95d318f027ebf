//! Reads the state files that are one JSON object. Each becomes one block.
//!
//! | Written for or by | The accounts | The height | The stated root |
//! |---|---|---|---|
//! | geth, Besu, reth, the OP Stack | `alloc` | `number` | `stateRoot` or `stateHash` |
//! | Polygon Edge, Besu's operator tool | The same, under `genesis` | | |
//! | Nethermind, Parity (a chainspec) | `accounts` | | `genesis.stateRoot` |
//! | `geth dump` | `accounts` | | `root` |
//! | anvil | `accounts` | `best_block_number` | That block's header, in `blocks` |
//! | forge | The whole file | | |

use colestore_engine::{Block, Height};
use revm::primitives::B256;

use super::genesis_checks::{polygon_edge_settings, refuse_misspellings, subnet_evm_settings};
use super::settings::{self, ChainSettings};
use crate::alloc::{self, Code};
use crate::json::{Fields, Json};
use crate::root::{Summary, summarise_block};
use crate::{Result, scalar};

/// A state that is one block.
pub(super) struct Loaded {
    pub(super) block: Block,
    pub(super) summary: Summary,
    pub(super) warnings: Vec<String>,
    /// How a root that the file states contradicts its accounts, if one does.
    pub(super) root_conflict: Option<String>,
    pub(super) settings: Result<ChainSettings, String>,
}

/// Where the parts of one file are.
struct Parts<'a> {
    accounts: Json<'a>,
    /// What messages call `accounts`.
    name: &'static str,
    height: Height,
    /// Roots that the accounts must have.
    roots: Vec<Json<'a>>,
    /// A root that the accounts should have.
    unreliable_root: Option<Json<'a>>,
    /// Settings from which the chain's own client makes more state.
    unloaded_settings: Vec<Json<'a>>,
    /// Whether both geth and Besu read this form.
    is_genesis: bool,
}

/// Reads a file of any of these forms. `height` replaces the file's own.
pub(super) fn read(file: Json<'_>, height: Option<Height>) -> Result<Loaded> {
    let parts = find_parts(file)?;
    let mut block = Block::new(height.unwrap_or(parts.height));
    let put = |address, account, slots| alloc::put_account(&mut block, address, &account, &slots);
    let alloc = alloc::read(parts.accounts, Code::new(), put)?;
    alloc::put_code(&mut block, &alloc.code);
    block.validate().map_err(|error| parts.accounts.error(error))?;
    let summary = summarise_block(&block)?;

    let Parts { name, .. } = parts;
    let root = summary.root;
    let mut root_conflict = None;
    for field in &parts.roots {
        let Some(stated) = other_root(*field, root)? else { continue };
        let conflict = field.error(match summary.accounts {
            0 => format!(
                "{stated} contradicts the empty `{name}`, whose root is {root}; this chain's first state is not in \
                 the file, so load a dump of it instead"
            ),
            _ => format!(
                "{stated} contradicts `{name}`, whose root is {root}; one of the two was changed, or is another chain's"
            ),
        });
        root_conflict.get_or_insert(conflict.to_string());
    }
    let mut warnings = Vec::new();
    if let Some(field) = parts.unreliable_root
        && let Ok(Some(stated)) = other_root(field, root)
    {
        let cause = "anvil's headers miss a forked chain's state and later edits, so `accounts` was loaded as it is";
        warnings.push(field.error(format_args!("{stated} is not the root of `accounts`, {root}; {cause}")));
    }
    if let Some(nonce) = alloc.decimal_nonces.first().filter(|_| parts.is_genesis) {
        let count = alloc.decimal_nonces.len();
        warnings.push(nonce.error(format_args!(
            "a nonce without 0x is decimal to geth, but hex to Besu; each such nonce ({count} in all) was read as decimal, \
             so write them with 0x"
        )));
    }
    warnings.extend(parts.unloaded_settings.iter().map(|setting| {
        setting.error(
            "the chain's own client adds state for this setting, which is not loaded here, so the state root is not \
             that chain's; load a dump of its first block instead",
        )
    }));
    let settings = match is_map_of_accounts(file) {
        true => Ok(ChainSettings::default()),
        false => settings::read(&file.fields()?).map_err(|error| error.to_string()),
    };
    let warnings = warnings.iter().map(ToString::to_string).collect();
    Ok(Loaded { block, summary, warnings, root_conflict, settings })
}

fn is_map_of_accounts(file: Json<'_>) -> bool {
    file.first_name().is_some_and(|name| scalar::fixed::<20>(name).is_ok())
}

/// The root that a field states, if it is not `root`.
fn other_root(field: Json<'_>, root: B256) -> Result<Option<B256>> {
    // Tools that fill in every header field write zeros where they know no root.
    Ok(Some(field.fixed()?).filter(|stated| *stated != root && !stated.is_zero()))
}

impl<'a> Parts<'a> {
    fn new(accounts: Json<'a>, name: &'static str) -> Self {
        Self {
            accounts,
            name,
            height: 0,
            roots: Vec::new(),
            unreliable_root: None,
            unloaded_settings: Vec::new(),
            is_genesis: false,
        }
    }
}

fn find_parts(file: Json<'_>) -> Result<Parts<'_>> {
    if is_map_of_accounts(file) {
        return Ok(Parts::new(file, "the file"));
    }
    let fields = file.fields()?;
    if fields.get("alloc").is_some() {
        return genesis(&fields);
    }
    let inner = fields.optional("genesis", Json::fields)?;
    if let Some(inner) = inner.as_ref().filter(|inner| inner.get("alloc").is_some()) {
        let mut parts = genesis(inner)?;
        parts.unloaded_settings.extend(polygon_edge_settings(&fields));
        return Ok(parts);
    }
    // A file with these is a genesis file, whatever it calls its accounts.
    let Some(accounts) = fields.get("accounts").filter(|_| fields.get("config|number").is_none()) else {
        refuse_misspellings(inner.as_ref().unwrap_or(&fields))?;
        return Err(file.error(
            "the field `alloc` is missing; nor is this a chainspec or a dump with `accounts`, or a map of addresses",
        ));
    };
    if let Some(next) = fields.get("next") {
        return Err(next.error("this is only one page of a dump; dump the state without a limit"));
    }
    let mut parts = Parts::new(accounts, "accounts");
    parts.roots.extend(fields.get("root"));
    parts.roots.extend(inner.and_then(|header| header.get("stateRoot")));
    if let Some(height) = anvil_height(&fields)? {
        parts.height = height;
        parts.unreliable_root = anvil_root(&fields, height);
    }
    Ok(parts)
}

fn genesis<'a>(fields: &Fields<'a>) -> Result<Parts<'a>> {
    refuse_misspellings(fields)?;
    Ok(Parts {
        height: fields.optional("number", Json::number)?.unwrap_or(0),
        roots: ["stateRoot", "stateHash"].into_iter().filter_map(|name| fields.get(name)).collect(),
        unloaded_settings: subnet_evm_settings(fields),
        is_genesis: true,
        ..Parts::new(fields.require("alloc")?, "alloc")
    })
}

fn anvil_height(fields: &Fields<'_>) -> Result<Option<Height>> {
    let in_block = fields.optional("block", Json::fields)?.and_then(|block| block.get("number"));
    fields.get("best_block_number").or(in_block).map(Json::number).transpose()
}

/// The `stateRoot` of the block at `height`. Anvil lists its blocks in any order.
fn anvil_root<'a>(fields: &Fields<'a>, height: Height) -> Option<Json<'a>> {
    fields.list("blocks", Ok).ok()?.into_iter().find_map(|block| {
        let header = block.fields().ok()?.get("header")?.fields().ok()?;
        (header.get("number")?.number::<Height>().ok()? == height).then(|| header.get("stateRoot"))?
    })
}
