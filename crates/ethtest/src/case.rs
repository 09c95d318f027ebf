//! Reads the files of Ethereum's blockchain tests.
//!
//! A file gives each block twice: as `rlp`, which is what runs, and as JSON fields. The two must agree, so that an edit
//! to the fields fails the case instead of being ignored.

use std::path::Path;

use alloy_consensus::Header;
use revm::primitives::B256;

use super::block::{header, transaction};
use super::state::State;
use super::{EthBlock, Fault, Fork};
use colestore_evm::Result;
use colestore_evm::alloc::Code;
use colestore_evm::json::{self, Fields, Json};

/// A named case, or why it cannot be run.
pub struct Entry {
    /// The case's name.
    pub name: String,
    /// The case.
    pub case: Result<Case, Fault>,
}

/// A pre-state, blocks that may branch, and the head and state that they must lead to.
pub struct Case {
    pub(super) fork: Fork,
    pub(super) genesis: Header,
    pub(super) pre: State,
    /// In the order of import. Invalid blocks that do not even decode are left out.
    pub(super) blocks: Vec<TestBlock>,
    pub(super) head: B256,
    pub(super) post: PostState,
}

pub(super) struct TestBlock {
    pub(super) block: EthBlock,
    pub(super) hash: B256,
    /// Why the block must be rejected, if it must.
    pub(super) exception: Option<String>,
}

pub(super) enum PostState {
    State(State),
    Root(B256),
}

/// Reads all cases of a file, in its order.
pub fn read_cases(path: &Path) -> Result<Vec<Entry>> {
    json::read(path, |json| {
        let mut entries = Vec::new();
        json.members(|name, value| {
            entries.push(Entry { name: name.to_owned(), case: case(&value.fields()?)? });
            Ok(())
        })?;
        if entries.is_empty() { Err(json.error("the file holds no cases")) } else { Ok(entries) }
    })
}

fn case(fields: &Fields<'_>) -> Result<Result<Case, Fault>> {
    let network = fields.require("network")?.string("a fork's name")?;
    let Some(fork) = Fork::named(&network) else {
        let cause = format!("the block rules of {network:.80} are not implemented, only single forks up to Cancun");
        return Ok(Err(Fault::Skipped(cause)));
    };
    let mut contradiction = None;
    let blocks = fields.require("blocks")?.list(|block| import(block, fork, &mut contradiction))?;
    let case = Case {
        fork,
        genesis: header(&fields.require("genesisBlockHeader")?.fields()?)?,
        pre: State::parse(fields.require("pre")?, Code::new())?,
        blocks: blocks.into_iter().flatten().collect(),
        head: fields.require("lastblockhash")?.fixed()?,
        post: match fields.get("postState") {
            Some(state) => PostState::State(State::parse(state, Code::new())?),
            None => PostState::Root(fields.require("postState|postStateHash")?.fixed()?),
        },
    };
    Ok(contradiction.map_or(Ok(case), |cause| Err(Fault::Failed(cause))))
}

fn import(json: Json<'_>, fork: Fork, contradiction: &mut Option<String>) -> Result<Option<TestBlock>> {
    let fields = json.fields()?;
    let rlp = fields.require("rlp")?;
    let exception = match fields.iter().find(|(name, _)| name.starts_with("expectException")) {
        Some((_, exception)) if fields.get("blockHeader").is_none() => Some(exception.string("a name")?.into_owned()),
        _ => None,
    };
    let block = match (rlp.bytes().map(|bytes| EthBlock::decode(&bytes, fork)), &exception) {
        (Err(_) | Ok(Err(_)), Some(_)) => return Ok(None),
        (decoded, _) => decoded?.map_err(|cause| rlp.error(cause))?,
    };
    if exception.is_none() && contradiction.is_none() {
        *contradiction =
            differing_field(&fields, &block)?.map(|field| field.error("it differs from `rlp`").to_string());
    }
    Ok(Some(TestBlock { hash: block.header.hash_slow(), block, exception }))
}

fn differing_field<'a>(fields: &Fields<'a>, block: &EthBlock) -> Result<Option<Json<'a>>> {
    let listed = fields.require("blockHeader")?;
    let header_fields = listed.fields()?;
    let root = header_fields.require("stateRoot")?;
    let hash = header_fields.require("hash")?;
    if root.fixed()? != block.header.state_root {
        return Ok(Some(root));
    } else if header(&header_fields)? != block.header {
        return Ok(Some(listed));
    } else if hash.fixed()? != block.header.hash_slow() {
        return Ok(Some(hash));
    }
    let Some(listed) = fields.get("transactions") else { return Ok(None) };
    let items = listed.list(Ok)?;
    for (&item, decoded) in items.iter().zip(&block.transactions) {
        let fields = item.fields()?;
        let mut parsed = transaction(&fields, fields.optional("sender", Json::address)?.unwrap_or(decoded.caller))?;
        if parsed.tx_type == 0 {
            // A legacy transaction has its chain in `v`.
            parsed.chain_id = decoded.chain_id;
        }
        if parsed != *decoded {
            return Ok(Some(item));
        }
    }
    Ok((items.len() != block.transactions.len()).then_some(listed))
}
