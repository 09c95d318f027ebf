//! A block: an Ethereum header and its transactions, in the form that consensus orders and stores.
//!
//! Invariant: a block's hash commits to all its bytes. Decoding refuses transactions that are not the header's, and any
//! encoding but the canonical one.

use alloy_consensus::Header;
use alloy_consensus::proofs::ordered_trie_root_with_encoder;
use alloy_primitives::{B256, Bytes};
use alloy_rlp::{RlpDecodable, RlpEncodable};
use anyhow::{Result, ensure};
use bytes::BufMut;
use commonware_codec::{Buf, EncodeSize, Read, Write};
use commonware_consensus::types::Height;
use commonware_consensus::{BoundedBlock, Heightable};
use commonware_cryptography::{Digestible, keccak256};

/// The most bytes that a block's encoding may have.
pub const MAX_BLOCK_BYTES: usize = 2 << 20;

/// Commonware's type for a block's or a transaction's hash.
pub type Hash = keccak256::Digest;

pub fn to_hash(hash: B256) -> Hash {
    keccak256::Digest(hash.0)
}

#[derive(Clone, Debug)]
pub struct Block {
    contents: Contents,
    hash: B256,
    encoded: Bytes,
}

#[derive(Clone, Debug, RlpEncodable, RlpDecodable)]
struct Contents {
    header: Header,
    /// Each in its EIP-2718 encoding.
    transactions: Vec<Bytes>,
}

impl Block {
    /// Fills in the header's `transactions_root`.
    pub fn new(mut header: Header, transactions: Vec<Bytes>) -> Self {
        header.transactions_root = transactions_root(&transactions);
        let contents = Contents { header, transactions };
        Self { hash: contents.header.hash_slow(), encoded: alloy_rlp::encode(&contents).into(), contents }
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let Contents { header, transactions } = alloy_rlp::decode_exact(bytes)?;
        let block = Self::new(header, transactions);
        ensure!(*block.encoded == bytes, "the block is not canonical, or its transactions are not its header's");
        Ok(block)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.encoded
    }

    pub fn hash(&self) -> B256 {
        self.hash
    }

    pub fn header(&self) -> &Header {
        &self.contents.header
    }

    pub fn number(&self) -> u64 {
        self.header().number
    }

    pub fn transactions(&self) -> &[Bytes] {
        &self.contents.transactions
    }
}

fn transactions_root(transactions: &[Bytes]) -> B256 {
    ordered_trie_root_with_encoder(transactions, |transaction, out| out.extend_from_slice(transaction))
}

impl Write for Block {
    fn write(&self, out: &mut impl BufMut) {
        self.encoded.0.write(out);
    }
}

impl EncodeSize for Block {
    fn encode_size(&self) -> usize {
        self.encoded.0.encode_size()
    }
}

impl Read for Block {
    type Cfg = ();

    fn read_cfg(input: &mut impl Buf, _: &()) -> Result<Self, commonware_codec::Error> {
        let bytes = bytes::Bytes::read_cfg(input, &(..=MAX_BLOCK_BYTES).into())?;
        Self::from_bytes(&bytes).map_err(|_| commonware_codec::Error::Invalid("Block", "malformed"))
    }
}

impl Digestible for Block {
    type Digest = Hash;

    fn digest(&self) -> Hash {
        to_hash(self.hash)
    }
}

impl Heightable for Block {
    fn height(&self) -> Height {
        Height::new(self.number())
    }
}

impl commonware_consensus::Block for Block {
    fn parent(&self) -> Hash {
        to_hash(self.header().parent_hash)
    }
}

impl BoundedBlock for Block {
    fn max_encode_size(_: &()) -> usize {
        MAX_BLOCK_BYTES.encode_size() + MAX_BLOCK_BYTES
    }
}
