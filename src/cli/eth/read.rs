//! `eth root`, `eth account` and `eth dump`.

use colestore_evm::revm::primitives::{Address, B256, U256};
use colestore_evm::{Source, scalar, summarise, write_dump};
use serde_json::json;

use super::state::with_state;
use crate::Height;
use crate::cli::target::open::{Access, StoreArgs};
use crate::cli::{Failure, Output, Result, args, note};

/// One block's state of a store.
#[derive(clap::Args)]
pub(in crate::cli) struct StateArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// As of the end of block H [default: the newest]
    #[arg(long, value_name = "H", value_parser = args::height)]
    at: Option<Height>,
}

impl StateArgs {
    /// Calls `read` with the state and its height, which is `None` for a store without blocks.
    fn read<T>(&self, read: impl FnOnce(&dyn Source, Option<Height>) -> Result<T>) -> Result<T> {
        let target = self.store.open(Access::Read)?;
        // A stated height keeps all reads on one block while a server commits more.
        let height = self.at.or(target.status()?.height);
        with_state(&*target, height, |state| read(state, height))
    }
}

pub(super) fn root(args: &StateArgs, out: &mut Output) -> Result<()> {
    let (summary, height) = args.read(|state, height| Ok((summarise(state)?, height)))?;
    if summary.accounts == 0 {
        note("note: the store holds no Ethereum accounts, so this is the root of the empty state");
    }
    out.result(summary.root, || {
        json!({
            "accounts": summary.accounts,
            "balance_wei": summary.balance.to_string(),
            "state_root": summary.root.to_string(),
            "height": height,
        })
    })
}

pub(super) fn dump(args: &StateArgs, out: &mut Output) -> Result<()> {
    let summary = args.read(|state, _| write_dump(state, |piece| out.write(piece)))?;
    if summary.accounts == 0 {
        note("note: the store holds no Ethereum accounts");
    }
    Ok(())
}

#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if the account is absent. A slot that was never set is zero.\n\n\
    Examples:\n  colestore eth account state 0x00000000219ab540356cBB839Cbe05303d7705Fa\n  \
    colestore eth account state 0x00000000219ab540356cBB839Cbe05303d7705Fa --slot 0x22 --at 100")]
pub(in crate::cli) struct AccountArgs {
    #[command(flatten)]
    state: StateArgs,
    /// 40 hex digits, with or without 0x
    #[arg(value_parser = parse_address)]
    address: Address,
    /// Print this storage slot instead: a number in decimal or 0x hex, or 64 hex digits
    #[arg(long, value_name = "S", value_parser = parse_slot)]
    slot: Option<U256>,
}

fn parse_address(text: &str) -> Result<Address, String> {
    scalar::fixed(text).map(Address)
}

fn parse_slot(text: &str) -> Result<U256, String> {
    scalar::fixed::<32>(text).map(Into::into).or_else(|_| scalar::number(text))
}

pub(super) fn account(args: &AccountArgs, out: &mut Output) -> Result<()> {
    let address = format!("{:#x}", args.address);
    args.state.read(|state, height| {
        state.require_complete()?;
        if let Some(slot) = args.slot {
            let value = B256::from(state.slot(args.address, slot)?).to_string();
            let slot = B256::from(slot).to_string();
            return out.result(&value, || json!({"address": address, "slot": slot, "value": value, "height": height}));
        }
        let account = state.account(args.address)?;
        let json = || {
            json!({
                "address": address,
                "balance": account.map(|account| account.balance.to_string()),
                "nonce": account.map(|account| account.nonce),
                "code_hash": account.map(|account| account.code_hash.to_string()),
                "height": height,
            })
        };
        let Some(account) = account else {
            if out.is_json() {
                out.result("", json)?;
            }
            return Err(Failure::no("the account is absent"));
        };
        let rows = [
            ("balance", format!("{} wei", account.balance)),
            ("nonce", account.nonce.to_string()),
            ("code hash", account.code_hash.to_string()),
        ];
        out.table(&rows, json)
    })
}
