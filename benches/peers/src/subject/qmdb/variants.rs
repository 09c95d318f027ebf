//! The two variants of QMDB that prove current values, behind one trait. Their methods match, but share no trait.
//!
//! `current::ordered::fixed` also proves absence and scans, as colestore does. `current::unordered::fixed` does neither.

use std::pin::pin;

use anyhow::{Context as _, Result, bail, ensure};
use commonware_codec::{Decode, Encode};
use commonware_cryptography::sha256::{Digest, Sha256};
use commonware_parallel::Rayon;
use commonware_runtime::Spawner;
use commonware_storage::Context;
use commonware_storage::merkle::mmb;
use commonware_storage::qmdb::any;
use commonware_storage::qmdb::any::batch::Slot;
use commonware_storage::qmdb::any::value::FixedEncoding;
use commonware_storage::qmdb::current::ordered::proof::constant;
use commonware_storage::qmdb::current::{FixedConfig, batch, ordered, unordered};
use commonware_storage::qmdb::floor::Proportional;
use commonware_storage::translator::EightCap;
use futures::{StreamExt, TryStreamExt};

use crate::stats::{micros, timed};
use crate::subject::{Direction, Proven};

/// The bytes in a chunk of the bitmap of live operations.
const CHUNK: usize = 32;
/// The most digests that a proof may have when it is decoded.
const PROOF_DIGESTS: usize = 1024;

pub type Ordered<E> = ordered::fixed::Db<mmb::Family, E, Digest, Digest, Sha256, EightCap, CHUNK, Rayon>;
pub type Unordered<E> = unordered::fixed::Db<mmb::Family, E, Digest, Digest, Sha256, EightCap, CHUNK, Rayon>;
type ValueProof = constant::KeyValueProof<mmb::Family, Digest, Digest, CHUNK>;
type AbsenceProof = constant::ExclusionProof<mmb::Family, Digest, FixedEncoding<Digest>, Digest, CHUNK>;

/// A key, and its new value unless it is deleted.
pub type Write = (Digest, Option<Digest>);

pub trait Variant: Sized + 'static {
    type Context;
    /// A batch that knows where the keys that it has read lie, so that writing them needs no second read.
    type Staged;

    async fn open(context: Self::Context, config: FixedConfig<EightCap, Rayon>) -> Result<Self>;

    async fn read(&self, key: &Digest) -> Result<Option<Digest>>;

    async fn read_many(&self, keys: &[&Digest]) -> Result<Vec<Option<Digest>>>;

    async fn stage(&self, keys: &[&Digest]) -> Result<(Vec<Option<Digest>>, Self::Staged)>;

    async fn expand(&self, staged: Self::Staged, key: &Digest) -> Result<(Option<Digest>, Self::Staged)>;

    /// Commits durably. `staged` has a slot for each staged read, and `writes` are those of other keys.
    async fn commit_block(self, staged: Option<(Self::Staged, Vec<Slot<Digest>>)>, writes: Vec<Write>) -> Result<Self>;

    /// Prunes if that drops at least this many operations.
    async fn prune_at_least(self, operations: u64) -> Result<Self>;

    async fn sync_all(self) -> Result<Self>;

    fn digest(&self) -> Digest;

    /// Reads up to `most` keys with their values, and returns the keys.
    async fn scan(&self, _from: Digest, _direction: Direction, _most: usize) -> Result<Vec<Digest>> {
        bail!("QMDB's unordered variant has no scans")
    }

    async fn prove(&self, _key: Digest) -> Result<Proven> {
        bail!("the proofs of QMDB's unordered variant are not measured")
    }
}

macro_rules! methods_of_both_variants {
    () => {
        async fn open(context: Self::Context, config: FixedConfig<EightCap, Rayon>) -> Result<Self> {
            Ok(Self::init(context, config, None).await?)
        }

        async fn read(&self, key: &Digest) -> Result<Option<Digest>> {
            Ok(self.get(key).await?)
        }

        async fn read_many(&self, keys: &[&Digest]) -> Result<Vec<Option<Digest>>> {
            Ok(self.get_many(keys).await?)
        }

        async fn stage(&self, keys: &[&Digest]) -> Result<(Vec<Option<Digest>>, Self::Staged)> {
            Ok(self.new_batch().stage(keys, self).await?)
        }

        async fn expand(&self, staged: Self::Staged, key: &Digest) -> Result<(Option<Digest>, Self::Staged)> {
            let (_, values, staged) = staged.expand(&[key], self).await?;
            Ok((values[0], staged))
        }

        async fn commit_block(
            self,
            staged: Option<(Self::Staged, Vec<Slot<Digest>>)>,
            writes: Vec<Write>,
        ) -> Result<Self> {
            let batch = match staged {
                Some((staged, slots)) => staged.merkleize(slots, writes, None, &self, &mut Proportional).await?,
                None => {
                    let batch =
                        writes.into_iter().fold(self.new_batch(), |batch, (key, value)| batch.write(key, value));
                    batch.merkleize(&self, None, &mut Proportional).await?
                }
            };
            Ok(self.apply_batch(batch).await?.commit().await?)
        }

        async fn prune_at_least(self, operations: u64) -> Result<Self> {
            let boundary = self.sync_boundary();
            Ok(if *boundary >= *self.bounds().start + operations { self.prune(boundary).await? } else { self })
        }

        async fn sync_all(self) -> Result<Self> {
            Ok(self.sync().await?)
        }

        fn digest(&self) -> Digest {
            self.root()
        }
    };
}

impl<E: Context + Spawner> Variant for Unordered<E> {
    type Context = E;
    type Staged = batch::Staged<mmb::Family, Sha256, any::unordered::fixed::Update<Digest, Digest>, CHUNK, Rayon>;

    methods_of_both_variants!();
}

impl<E: Context + Spawner> Variant for Ordered<E> {
    type Context = E;
    type Staged = batch::Staged<mmb::Family, Sha256, any::ordered::fixed::Update<Digest, Digest>, CHUNK, Rayon>;

    methods_of_both_variants!();

    /// QMDB streams only forward. In reverse it finds each key from the one after it, and then gets the value.
    async fn scan(&self, from: Digest, direction: Direction, most: usize) -> Result<Vec<Digest>> {
        let mut keys = Vec::with_capacity(most);
        if direction == Direction::Forward {
            let mut entries = pin!(self.stream_range(from..).take(most));
            while let Some((key, _)) = entries.try_next().await? {
                keys.push(key);
            }
            return Ok(keys);
        }
        while keys.len() < most {
            let Some(key) = self.get_prev_key(keys.last().unwrap_or(&from)).await? else { break };
            ensure!(self.get(&key).await?.is_some(), "QMDB lists a key that has no value");
            keys.push(key);
        }
        Ok(keys)
    }

    async fn prove(&self, key: Digest) -> Result<Proven> {
        let value = self.get(&key).await?;
        let start = std::time::Instant::now();
        let bytes = match value {
            Some(_) => self.key_value_proof(key).await?.encode(),
            None => self.exclusion_proof(&key).await?.encode(),
        };
        let prove_micros = micros(start.elapsed());
        let (is_valid, verify_micros) = timed(|| match value {
            Some(value) => ValueProof::decode_cfg(bytes.clone(), &(PROOF_DIGESTS, ()))
                .map(|proof| proof.verify::<Sha256, FixedEncoding<Digest>>(key, value, &self.root())),
            None => AbsenceProof::decode_cfg(bytes.clone(), &(PROOF_DIGESTS, (), ()))
                .map(|proof| proof.verify::<Sha256>(&key, &self.root())),
        });
        ensure!(is_valid.context("QMDB's proof does not decode")?, "QMDB's proof is not valid");
        // colestore's proofs hold the value, so it counts here too.
        let bytes = bytes.len() + value.map_or(0, |value| value.len());
        Ok(Proven { bytes, prove_micros, verify_micros, values: value.iter().map(|value| value.to_vec()).collect() })
    }
}
