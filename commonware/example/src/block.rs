//! The chain's blocks. `T` is the store's sync target.

use commonware_codec::{
    Buf, Codec, Encode, EncodeSize, Error, FixedSize, MaxEncodeSize, Read, ReadExt, ReadRangeExt, Write,
};
use commonware_consensus::types::{Epoch, Height, Round, View};
use commonware_consensus::{BoundedBlock, CertifiableBlock, Heightable, simplex};
use commonware_cryptography::ed25519::{PrivateKey, PublicKey};
use commonware_cryptography::sha256::{Digest, Sha256};
use commonware_cryptography::{Digest as _, Digestible, Hasher, Signer};
use commonware_runtime::BufMut;

pub const MAX_TRANSFERS: usize = 1 << 16;

/// More than all of a block but its transfers can take.
const MAX_HEADER_BYTES: usize = 256;

pub type Context = simplex::types::Context<Digest, PublicKey>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    pub from: u32,
    pub to: u32,
    pub amount: u32,
}

#[derive(Clone, Debug)]
pub struct Block<T> {
    pub context: Context,
    pub height: Height,
    pub transfers: Vec<Transfer>,
    /// The root that light clients check proofs against. A QMDB's target has another one.
    pub root: Digest,
    pub target: T,
}

/// What a block asks of its target.
pub trait Target: Codec<Cfg = ()> + Clone + Send + Sync + 'static {}
impl<T: Codec<Cfg = ()> + Clone + Send + Sync + 'static> Target for T {}

/// The key under which an account's balance is stored.
pub fn account_key(account: u32) -> Digest {
    Sha256::hash(&[&account.to_be_bytes()])
}

impl<T> Block<T> {
    pub fn genesis(target: T) -> Self {
        let context = Context {
            round: Round::new(Epoch::zero(), View::zero()),
            leader: PrivateKey::from_seed(0).public_key(),
            parent: (View::zero(), Digest::EMPTY),
        };
        Self { context, height: Height::zero(), transfers: Vec::new(), root: Digest::EMPTY, target }
    }
}

impl Write for Transfer {
    fn write(&self, buf: &mut impl BufMut) {
        [self.from, self.to, self.amount].write(buf);
    }
}

impl FixedSize for Transfer {
    const SIZE: usize = 3 * u32::SIZE;
}

impl Read for Transfer {
    type Cfg = ();

    fn read_cfg(buf: &mut impl Buf, (): &()) -> Result<Self, Error> {
        Ok(Self { from: u32::read(buf)?, to: u32::read(buf)?, amount: u32::read(buf)? })
    }
}

impl<T: Target> Write for Block<T> {
    fn write(&self, buf: &mut impl BufMut) {
        self.context.write(buf);
        self.height.write(buf);
        self.transfers.write(buf);
        self.root.write(buf);
        self.target.write(buf);
    }
}

impl<T: Target> EncodeSize for Block<T> {
    fn encode_size(&self) -> usize {
        let header = self.context.encode_size() + self.height.encode_size() + Digest::SIZE + self.target.encode_size();
        header + self.transfers.encode_size()
    }
}

impl<T: Target> Read for Block<T> {
    type Cfg = ();

    fn read_cfg(buf: &mut impl Buf, (): &()) -> Result<Self, Error> {
        Ok(Self {
            context: Context::read(buf)?,
            height: Height::read(buf)?,
            transfers: Vec::read_range(buf, ..=MAX_TRANSFERS)?,
            root: Digest::read(buf)?,
            target: T::read(buf)?,
        })
    }
}

impl<T: Target> Digestible for Block<T> {
    type Digest = Digest;

    fn digest(&self) -> Digest {
        Sha256::hash(&[&self.encode()])
    }
}

impl<T: Target> Heightable for Block<T> {
    fn height(&self) -> Height {
        self.height
    }
}

impl<T: Target> commonware_consensus::Block for Block<T> {
    fn parent(&self) -> Digest {
        self.context.parent.1
    }
}

impl<T: Target> CertifiableBlock for Block<T> {
    type Context = Context;

    fn context(&self) -> Context {
        self.context.clone()
    }
}

impl<T: Target> BoundedBlock for Block<T> {
    fn max_encode_size((): &()) -> usize {
        MAX_HEADER_BYTES + MAX_TRANSFERS * Transfer::MAX_ENCODE_SIZE
    }
}
