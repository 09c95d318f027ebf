//! The validators' signatures, and a header together with their proof that it is final.

use alloy_consensus::Header;
use alloy_primitives::Bytes;
use anyhow::{Context, Result, ensure};
use commonware_codec::{Decode, Encode};
use commonware_consensus::simplex;
use commonware_cryptography::ed25519::PublicKey;
use commonware_parallel::Sequential;
use commonware_utils::ordered::Set;
use serde::{Deserialize, Serialize};

use crate::chain::block::Hash;
use crate::config::Config;

pub type Scheme = simplex::scheme::ed25519::Scheme;
pub type Finalization = simplex::types::Finalization<Scheme, Hash>;

/// Every signature covers this, so that none counts on another chain.
pub fn namespace(config: &Config) -> Vec<u8> {
    [b"colestore-node", config.genesis.block().hash().as_slice()].concat()
}

pub fn validators(config: &Config) -> Result<Set<PublicKey>> {
    let keys: Vec<_> = config.validators.iter().map(|validator| validator.key()).collect::<Result<_>>()?;
    Set::try_from(keys).ok().context("node.toml names a validator twice")
}

/// A header and its finality certificate, as `colestore_getCertificate` gives them. Nothing is checked until `verify`.
#[derive(Clone, Deserialize, Serialize)]
pub struct CertifiedHeader {
    /// RLP.
    pub header: Bytes,
    /// Commonware's encoding of a Simplex finalization.
    pub certificate: Bytes,
}

/// A header that is known to be final.
#[derive(Clone)]
pub struct FinalHeader {
    pub header: Header,
    pub finalization: Finalization,
}

impl CertifiedHeader {
    /// Checks that more than two thirds of `config`'s validators have signed this header's hash as final.
    pub fn verify(&self, config: &Config) -> Result<FinalHeader> {
        let header: Header = alloy_rlp::decode_exact(&self.header).context("the header is malformed")?;
        let finalization = Finalization::decode_cfg(self.certificate.0.clone(), &config.validators.len())
            .context("the certificate is malformed")?;
        ensure!(header.hash_slow() == finalization.proposal.payload.0, "the certificate is for another header");
        let scheme = Scheme::verifier(&namespace(config), validators(config)?);
        ensure!(finalization.verify(&mut rand::rng(), &scheme, &Sequential), "the certificate's signatures are wrong");
        Ok(FinalHeader { header, finalization })
    }
}

impl From<&FinalHeader> for CertifiedHeader {
    fn from(known: &FinalHeader) -> Self {
        Self { header: alloy_rlp::encode(&known.header).into(), certificate: known.finalization.encode().into() }
    }
}
