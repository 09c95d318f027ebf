//! A validator's directory, and the settings in its `node.toml`.
//!
//! | Path | Holds |
//! |---|---|
//! | `node.toml`, `server.toml` | The validator's settings; those of its store's server |
//! | `key` | Its secret Ed25519 key, in hex |
//! | `data/state` | The store |
//! | `data/consensus` | Commonware's votes, blocks and certificates, and the receipts |
//! | `data/anchor.json` | The certified block that the state was last restored at, if it ever was |

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use alloy_primitives::{Address, B256};
use anyhow::{Context, Error, Result, ensure};
use colestore::{HashFunction, Options, Params, Retention};
use commonware_codec::DecodeExt;
use commonware_cryptography::ed25519::{PrivateKey, PublicKey};
use serde::{Deserialize, Serialize, Serializer};

use crate::chain::rules::{Genesis, unix_time};
use crate::{origin, values};

/// With fewer, a validator that restarts could not fetch the blocks that it has missed.
pub const MIN_KEEP_BLOCKS: u64 = 16;

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "values::address")]
    pub rpc_listen: SocketAddr,
    /// The pages that may call JSON-RPC, beside those on `localhost`.
    #[serde(default)]
    pub cors: Vec<String>,
    #[serde(deserialize_with = "values::address")]
    pub p2p_listen: SocketAddr,
    #[serde(deserialize_with = "values::number")]
    pub block_time_ms: u64,
    /// How many blocks' state and receipts are kept. Without it, all are.
    #[serde(default, deserialize_with = "values::number_or_all")]
    pub keep_blocks: Option<u64>,
    /// The hash function of the store's digests and proofs. It is the same for all validators, and never changes.
    #[serde(default = "blake3", deserialize_with = "values::hash", serialize_with = "write_hash")]
    pub hash: HashFunction,
    pub fee_recipient: Address,
    /// Whether the genesis funds accounts whose keys are public.
    pub funds_test_accounts: bool,
    /// The token that the peers' stores want for a snapshot, and the certificates to trust for their TLS.
    pub snapshot_token_file: Option<PathBuf>,
    pub snapshot_ca_file: Option<PathBuf>,
    pub genesis: Genesis,
    /// All validators, with this one.
    pub validators: Vec<Validator>,
    #[serde(skip)]
    pub dir: PathBuf,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Validator {
    pub public_key: B256,
    #[serde(deserialize_with = "values::address")]
    pub p2p: SocketAddr,
    /// Where to ask it for a finality certificate.
    pub rpc_url: String,
    /// Where to ask it for a snapshot.
    pub store_url: String,
}

impl Validator {
    pub fn key(&self) -> Result<PublicKey> {
        PublicKey::decode(self.public_key.to_vec()).with_context(|| format!("{} is not a public key", self.public_key))
    }
}

impl Config {
    pub fn read(dir: &Path) -> Result<Self> {
        let path = dir.join("node.toml");
        let text = values::read_text(&path).with_context(|| {
            format!("cannot read {}; give a validator's directory, which `init` makes", path.display())
        })?;
        let config = values::from_toml(&text).and_then(Self::validated);
        Ok(Self { dir: dir.to_owned(), ..config.with_context(|| format!("{} is not valid", path.display()))? })
    }

    pub fn write(&self) -> Result<()> {
        let path = self.dir.join("node.toml");
        fs::write(&path, toml::to_string(self)?).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn validated(mut self) -> Result<Self> {
        self.cors = self.cors.iter().map(|text| origin::parse(text).map_err(Error::msg)).collect::<Result<_>>()?;
        ensure!((1..=60_000).contains(&self.block_time_ms), "the block time must be from 1 ms to 60 s");
        let keeps_enough = self.keep_blocks.is_none_or(|blocks| blocks >= MIN_KEEP_BLOCKS);
        ensure!(keeps_enough, "at least {MIN_KEEP_BLOCKS} blocks must be kept");
        ensure!(self.genesis.gas_limit >= 21_000, "the gas limit must be at least 21000, the gas of one transfer");
        // A later time would stop the chain, since no validator votes for a block from the future.
        let has_begun = self.genesis.timestamp <= unix_time();
        ensure!(has_begun, "the genesis timestamp is in the future; it counts seconds since 1970");
        Ok(self)
    }

    pub fn secret_key(&self) -> Result<PrivateKey> {
        let path = self.dir.join("key");
        let text = values::read_text(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let key = text.trim().parse::<B256>().ok().and_then(|bytes| PrivateKey::decode(bytes.to_vec()).ok());
        key.with_context(|| format!("{} must hold 32 bytes in hex", path.display()))
    }

    pub fn block_time(&self) -> Duration {
        Duration::from_millis(self.block_time_ms)
    }

    pub fn data(&self, name: &str) -> PathBuf {
        self.dir.join("data").join(name)
    }

    pub fn store_options(&self) -> Options {
        store_options(self.keep_blocks, self.hash)
    }
}

pub fn store_options(keep_blocks: Option<u64>, hash: HashFunction) -> Options {
    let mut params = Params::compact();
    params.hash = hash;
    Options::new().params(params).retention(keep_blocks.map_or(Retention::Archive, Retention::Blocks))
}

fn blake3() -> HashFunction {
    HashFunction::Blake3
}

fn write_hash<S: Serializer>(hash: &HashFunction, output: S) -> Result<S::Ok, S::Error> {
    output.collect_str(hash)
}
