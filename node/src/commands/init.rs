//! `init`: writes each validator's directory. They appear in `DIR` only once all of them are whole and synced.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use alloy_primitives::{Address, B256};
use anyhow::{Context, Result, ensure};
use colestore::{HashFunction, Store};
use commonware_codec::DecodeExt;
use commonware_cryptography::Signer;
use commonware_cryptography::ed25519::PrivateKey;
use tempfile::TempDir;

use super::files;
use super::genesis::FirstBlock;
use crate::config::{self, Config, Validator};

#[derive(clap::Args)]
pub struct Flags {
    /// How many validators there are. Fewer than a third may fail
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=64))]
    validators: u16,
    /// Validator i serves JSON-RPC on this port plus i
    #[arg(long, default_value_t = 8545)]
    rpc_port: u16,
    /// Validator i listens for its peers on this port plus i
    #[arg(long, default_value_t = 9545)]
    p2p_port: u16,
    /// Validator i serves its store's gRPC on this port plus 2i, and its metrics on the next
    #[arg(long, default_value_t = 7600)]
    store_port: u16,
    /// A genesis file, in place of chain 31337 with the ten test accounts
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// The least time between two blocks, such as 250ms or 2s
    #[arg(long, default_value = "250ms", value_parser = milliseconds)]
    block_time: u64,
    /// How many blocks' state and receipts are kept
    #[arg(long, default_value_t = 8192, value_name = "N")]
    keep: u64,
    /// Keep all blocks' state and receipts
    #[arg(long, conflicts_with = "keep")]
    archive: bool,
    /// Add N accounts to the first state, for `load` to pay
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u64).range(..=4_000_000))]
    extra_accounts: u64,
    /// The hash function of digests and proofs. A contract can check only proofs with sha256
    #[arg(long, default_value = "blake3", value_name = "blake3|sha256")]
    hash: HashFunction,
    /// Pages that may call JSON-RPC beside those on localhost, such as https://app.example.org, or * for all
    #[arg(long, value_name = "ORIGIN", num_args = 1.., value_delimiter = ',', value_parser = crate::origin::parse)]
    pub cors: Vec<String>,
}

fn milliseconds(text: &str) -> Result<u64, &'static str> {
    let whole_seconds = || text.strip_suffix('s')?.parse::<u64>().ok()?.checked_mul(1000);
    let parsed = text.strip_suffix("ms").map_or_else(whole_seconds, |number| number.parse().ok());
    parsed.ok_or("write it like 250ms or 2s")
}

/// Whether `dir` is missing or empty.
pub fn is_new(dir: &Path) -> bool {
    !dir.exists() || fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_none())
}

pub fn init(dir: &Path, flags: &Flags) -> Result<()> {
    ensure!(is_new(dir), "{} is not empty; choose a new directory", dir.display());
    check_ports(flags)?;
    let dir = std::path::absolute(dir)?;
    if dir.exists() {
        files::as_owner_of(&dir, || fill_directory(&dir, flags))?;
    } else {
        let parent = dir.parent().context("the directory has no parent")?;
        let changed_dirs = 1 + parent.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        fs::create_dir_all(parent).with_context(|| format!("cannot create {}", parent.display()))?;
        let draft = write_draft(parent, flags)?;
        fs::rename(draft.path(), &dir).with_context(|| format!("cannot create {}", dir.display()))?;
        parent.ancestors().take(changed_dirs).try_for_each(sync)?;
    }
    println!("wrote {} validators to {}", flags.validators, dir.display());
    Ok(())
}

/// A directory that exists is not replaced, since someone has chosen its owner, its permissions and its disk.
fn fill_directory(dir: &Path, flags: &Flags) -> Result<()> {
    let draft = write_draft(dir, flags)?;
    // `devnet` starts from validator 0, so that one appears last.
    for name in (0..flags.validators).rev().map(|index| index.to_string()) {
        fs::rename(draft.path().join(&name), dir.join(&name))?;
        sync(dir)?;
    }
    Ok(())
}

/// Makes a file's contents durable, or a directory's names.
fn sync(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).with_context(|| format!("cannot sync {}", path.display()))
}

fn check_ports(flags: &Flags) -> Result<()> {
    let ranges = [(flags.rpc_port, 1), (flags.p2p_port, 1), (flags.store_port, 2)];
    let mut ports = Vec::new();
    for (first, per_validator) in ranges {
        let last = first.checked_add(per_validator * flags.validators - 1).filter(|_| first > 0);
        ports.extend(first..=last.with_context(|| format!("the ports from {first} up are not all from 1 to 65535"))?);
    }
    ports.sort_unstable();
    ensure!(ports.is_sorted_by(|a, b| a < b), "the ports from --rpc-port, --p2p-port and --store-port overlap");
    Ok(())
}

fn write_draft(within: &Path, flags: &Flags) -> Result<TempDir> {
    let draft = tempfile::tempdir_in(within).with_context(|| format!("cannot write in {}", within.display()))?;
    let dir = draft.path();
    let loopback = |port: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let secrets: Vec<B256> = (0..flags.validators).map(|_| B256::new(rand::random())).collect();
    let mut validators = Vec::new();
    for (secret, index) in secrets.iter().zip(0..) {
        validators.push(Validator {
            public_key: B256::from_slice(&PrivateKey::decode(secret.to_vec())?.public_key()),
            p2p: loopback(flags.p2p_port + index),
            rpc_url: format!("http://{}", loopback(flags.rpc_port + index)),
            store_url: format!("http://{}", loopback(flags.store_port + 2 * index)),
        });
    }
    let keep_blocks = (!flags.archive).then_some(flags.keep);
    let create_store = |index: u16| -> Result<Store> {
        let data = dir.join(index.to_string()).join("data");
        fs::create_dir_all(&data)?;
        Ok(config::store_options(keep_blocks, flags.hash).create(data.join("state"))?)
    };
    let stores: Vec<_> = (0..flags.validators).map(create_store).collect::<Result<_>>()?;
    let mut first = FirstBlock::new(flags.genesis.as_deref(), flags.extra_accounts, &stores[0].snapshot())?;
    let funds_test_accounts = first.funds_test_accounts();

    for ((store, secret), index) in stores.into_iter().zip(secrets).zip(0u16..) {
        first.genesis.state_root = store.commit(&first.writes)?.digest.0.into();
        let config = Config {
            rpc_listen: loopback(flags.rpc_port + index),
            cors: flags.cors.clone(),
            p2p_listen: loopback(flags.p2p_port + index),
            block_time_ms: flags.block_time,
            keep_blocks,
            hash: flags.hash,
            fee_recipient: Address::ZERO,
            funds_test_accounts,
            snapshot_token_file: None,
            snapshot_ca_file: None,
            genesis: first.genesis.clone(),
            validators: validators.clone(),
            dir: dir.join(index.to_string()),
        };
        let config = config.validated()?;
        config.write()?;
        let grpc = loopback(flags.store_port + 2 * index);
        let http = loopback(grpc.port() + 1);
        fs::write(config.dir.join("server.toml"), format!("[listen]\ngrpc = \"{grpc}\"\nhttp = \"{http}\"\n"))?;
        let mut key_file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(config.dir.join("key"))?;
        writeln!(key_file, "{secret}")?;
        key_file.sync_all()?;
        ["node.toml", "server.toml", "data", "."].iter().try_for_each(|name| sync(&config.dir.join(name)))?;
    }
    sync(dir)?;
    Ok(draft)
}
