//! The connections between the validators, and their limits.

use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use anyhow::{Context, Result};
use commonware_consensus::marshal;
use commonware_consensus::marshal::standard::Standard;
use commonware_cryptography::ChaCha20Poly1305;
use commonware_cryptography::ed25519::{PrivateKey, PublicKey};
use commonware_p2p::Address;
use commonware_p2p::authenticated::lookup;
use commonware_runtime::Quota;
use commonware_stream::SakeCups;
use commonware_stream::cups::{self, Cups};
use commonware_stream::sake::{self, Sake};
use commonware_utils::ordered::Map;

use super::MAILBOX;
use super::certificate::{self, Scheme};
use crate::chain::block::Block;
use crate::config::Config;

pub fn config(config: &Config, signer: PrivateKey) -> lookup::Config<SakeCups<PrivateKey, ChaCha20Poly1305>> {
    let key_exchange = Sake {
        signer,
        synchrony_bound: Duration::from_secs(5),
        max_handshake_age: Duration::from_secs(10),
        version: sake::Version::V1,
    };
    let validators = config.validators.len() as u32;
    let recommended = lookup::Config::recommended(
        Cups::new(key_exchange, cups::Version::V1),
        &certificate::namespace(config),
        config.p2p_listen,
        NonZeroUsize::new(config.validators.len()).unwrap_or(NonZeroUsize::MIN),
        marshal::max_payload_size::<Standard<Block>, Scheme>(validators, &()) as u32,
        MAILBOX,
    );
    lookup::Config {
        // The only addresses are those in `node.toml`, and all validators may share one.
        allow_private_ips: true,
        allowed_handshake_rate_per_ip: quota(validators, validators),
        // The validators never change. Each further set would multiply the size of every channel's mailbox.
        tracked_peer_sets: NonZeroUsize::MIN,
        // With so few peers, one that restarts is needed again at once, and not in a minute.
        peer_connection_cooldown: Duration::from_secs(1),
        dial_frequency: Duration::from_millis(500),
        // All validators must have the same, since a peer that pings more often is made to wait.
        ping_frequency: Duration::from_secs(5),
        ..recommended
    }
}

/// A channel's mailbox holds one `burst` of messages for each validator, and a message may be as large as a block.
pub fn quota(per_second: u32, burst: u32) -> Quota {
    let positive = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
    Quota::per_second(positive(per_second)).allow_burst(positive(burst))
}

pub fn addresses(config: &Config) -> Result<Map<PublicKey, Address>> {
    let pairs = config.validators.iter().map(|validator| Ok((validator.key()?, validator.p2p.into())));
    Map::try_from(pairs.collect::<Result<Vec<_>>>()?).ok().context("node.toml names a validator twice")
}
