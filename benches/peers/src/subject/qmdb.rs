//! Commonware's QMDB, with the types and settings of its own benchmarks. It keeps no history.
//!
//! This is the variant that proves current values and absence: `current::ordered::fixed`.

use std::hint::black_box;
use std::num::NonZero;
use std::path::Path;
use std::pin::pin;
use std::sync::mpsc;
use std::thread::JoinHandle;

use anyhow::{Context as _, Result, ensure};
use colestore::{Block, Bytes};
use colestore_workload::Key;
use commonware_codec::{Decode, Encode};
use commonware_cryptography::sha256::{Digest, Sha256};
use commonware_parallel::Rayon;
use commonware_runtime::buffer::paged::{CacheRef, page_size};
use commonware_runtime::tokio::{Config, Context, Runner};
use commonware_runtime::{BLOB_PAGE_SIZE, Runner as _, Strategizer as _, Supervisor as _};
use commonware_storage::journal::contiguous::fixed;
use commonware_storage::merkle::{full, mmb};
use commonware_storage::qmdb::any::value::FixedEncoding;
use commonware_storage::qmdb::current::ordered::proof::constant;
use commonware_storage::qmdb::current::{FixedConfig, ordered};
use commonware_storage::qmdb::floor::Proportional;
use commonware_storage::translator::EightCap;
use futures::channel::oneshot;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;

use super::{Direction, Proven, Subject};
use crate::machine;
use crate::stats::timed;

/// The bytes in a chunk of the bitmap of live operations.
const CHUNK: usize = 32;
const BUFFER: NonZero<usize> = NonZero::new(2 << 20).unwrap();
/// The most digests that a proof may have when it is decoded.
const PROOF_DIGESTS: usize = 1024;

type Db = ordered::fixed::Db<mmb::Family, Context, Digest, Digest, Sha256, EightCap, CHUNK, Rayon>;
type ValueProof = constant::KeyValueProof<mmb::Family, Digest, Digest, CHUNK>;
type AbsenceProof = constant::ExclusionProof<mmb::Family, Digest, FixedEncoding<Digest>, Digest, CHUNK>;

pub struct Peer {
    /// A change takes the database by value, and does not give it back after an error.
    db: Option<Db>,
    operations_in_a_file: u64,
    runtime: Runtime,
}

/// Commonware's runtime lives only as long as one call, so a thread stays in that call. The work itself runs on the
/// caller's thread.
struct Runtime {
    handle: Handle,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Runtime {
    fn start(dir: &Path) -> Result<(Self, Context)> {
        let config = Config::new().with_worker_threads(machine::cores()).with_storage_directory(dir);
        let (started, has_started) = mpsc::channel();
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::spawn(move || {
            Runner::new(config).start(|context| async move {
                if started.send((Handle::current(), context.child("qmdb"))).is_ok() {
                    _ = stopped.await;
                }
            });
        });
        let (handle, context) = has_started.recv().context("Commonware's runtime did not start")?;
        Ok((Self { handle, running: Some((stop, thread)) }, context))
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

fn word(bytes: &[u8]) -> Result<Digest> {
    Ok(Digest(bytes.try_into().context("QMDB takes only keys and values of 32 bytes")?))
}

impl Peer {
    /// Opens the database in `dir`, or makes an empty one, for about `keys` keys.
    pub fn open(dir: &Path, cache_bytes: u64, keys: u64) -> Result<Self> {
        let (runtime, context) = Runtime::start(dir)?;
        // Pruning frees whole files. These are large enough to be rare, and small enough to waste little space.
        let operations_in_a_file = (keys / 16).max(50_000);
        let items_per_blob = operations_in_a_file.try_into()?;
        let pages = usize::try_from(cache_bytes / u64::from(BLOB_PAGE_SIZE))?;
        let page_cache = CacheRef::new(page_size(BLOB_PAGE_SIZE), pages.try_into()?);
        let config = FixedConfig {
            merkle_config: full::Config {
                journal_partition: "merkle-journal".into(),
                metadata_partition: "merkle-metadata".into(),
                items_per_blob,
                write_buffer: BUFFER,
                replay_buffer: BUFFER,
                strategy: context.strategy(machine::cores().try_into()?),
                page_cache: page_cache.clone(),
            },
            journal_config: fixed::Config {
                partition: "log".into(),
                items_per_blob,
                page_cache,
                write_buffer: BUFFER,
                replay_buffer: BUFFER,
            },
            grafted_metadata_partition: "grafted-metadata".into(),
            translator: EightCap,
            init_cache: NonZero::new(1 << 18),
            init_buffer: BUFFER,
            init_concurrency: (),
        };
        let db = runtime.handle.block_on(Db::init(context, config, None))?;
        Ok(Self { db: Some(db), operations_in_a_file, runtime })
    }

    fn db(&self) -> Result<&Db> {
        self.db.as_ref().context("QMDB failed earlier")
    }

    fn take_db(&mut self) -> Result<Db> {
        self.db.take().context("QMDB failed earlier")
    }

    /// Commits durably, and prunes whenever that frees a file of the log.
    fn write(&mut self, writes: impl Iterator<Item = Result<(Digest, Option<Digest>)>>) -> Result<[u8; 32]> {
        let db = self.take_db()?;
        let mut batch = db.new_batch();
        for write in writes {
            let (key, value) = write?;
            batch = batch.write(key, value);
        }
        let db = self.runtime.handle.block_on(async {
            let batch = batch.merkleize(&db, None, &mut Proportional).await?;
            let db = db.apply_batch(batch).await?.commit().await?;
            let boundary = db.sync_boundary();
            if *boundary >= *db.bounds().start + self.operations_in_a_file { db.prune(boundary).await } else { Ok(db) }
        })?;
        Ok(self.db.insert(db).root().0)
    }

    fn prove_value(&self, key: Digest, value: Digest) -> Result<Proven> {
        let db = self.db()?;
        let (bytes, prove_micros) =
            timed(|| self.runtime.handle.block_on(db.key_value_proof(key)).map(|proof| proof.encode()));
        let bytes = bytes?;
        let (is_valid, verify_micros) = timed(|| {
            let proof = ValueProof::decode_cfg(bytes.clone(), &(PROOF_DIGESTS, ()));
            proof.map(|proof| proof.verify::<Sha256, FixedEncoding<Digest>>(key, value, &db.root()))
        });
        ensure!(is_valid?, "QMDB's proof of a value is not valid");
        // colestore's proofs hold the value, so it counts here too.
        Ok(Proven { bytes: bytes.len() + value.len(), prove_micros, verify_micros, values: vec![value.to_vec()] })
    }

    fn prove_absence(&self, key: Digest) -> Result<Proven> {
        let db = self.db()?;
        let (bytes, prove_micros) =
            timed(|| self.runtime.handle.block_on(db.exclusion_proof(&key)).map(|proof| proof.encode()));
        let bytes = bytes?;
        let (is_valid, verify_micros) = timed(|| {
            let proof = AbsenceProof::decode_cfg(bytes.clone(), &(PROOF_DIGESTS, (), ()));
            proof.map(|proof| proof.verify::<Sha256>(&key, &db.root()))
        });
        ensure!(is_valid?, "QMDB's proof of absence is not valid");
        Ok(Proven { bytes: bytes.len(), prove_micros, verify_micros, values: Vec::new() })
    }
}

impl Subject for Peer {
    fn commit(&mut self, block: &Block) -> Result<[u8; 32]> {
        self.write(block.writes().map(|(key, value)| Ok((word(key)?, value.map(word).transpose()?))))
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        let value = self.runtime.handle.block_on(self.db()?.get(&word(key)?))?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    /// Stays inside the runtime from one get to the next, as an application would.
    fn get_each(&mut self, keys: &[Key]) -> Result<usize> {
        let db = self.db()?;
        self.runtime.handle.block_on(async {
            let mut found = 0;
            for key in keys {
                found += usize::from(black_box(db.get(&Digest(*key)).await?).is_some());
            }
            Ok(found)
        })
    }

    fn get_together(&mut self, keys: &[Key]) -> Result<usize> {
        let keys: Vec<Digest> = keys.iter().copied().map(Digest).collect();
        let keys: Vec<&Digest> = keys.iter().collect();
        Ok(self.runtime.handle.block_on(self.db()?.get_many(&keys))?.iter().flatten().count())
    }

    /// QMDB streams only forward. In reverse it finds each key from the one after it, and then gets the value.
    fn scan(&mut self, from: &Key, direction: Direction, most: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let db = self.db()?;
        let mut at = Digest(*from);
        self.runtime.handle.block_on(async {
            if direction == Direction::Forward {
                let mut entries = pin!(db.stream_range(at..).take(most));
                while let Some((key, _)) = entries.try_next().await? {
                    visit(&key);
                }
                return Ok(());
            }
            for _ in 0..most {
                let Some(key) = db.get_prev_key(&at).await? else { break };
                ensure!(db.get(&key).await?.is_some(), "QMDB lists a key that has no value");
                visit(&key);
                at = key;
            }
            Ok(())
        })
    }

    /// In key order, a new key rewrites no neighbour. The writes wait in one allocation, which goes back to the kernel
    /// and so does not count as QMDB's memory.
    fn load(&mut self, blocks: &mut dyn Iterator<Item = Block>) -> Result<()> {
        let mut writes = Vec::new();
        for block in blocks {
            for (key, value) in block.writes() {
                writes.push((word(key)?, value.map(word).transpose()?));
            }
        }
        writes.sort_by_key(|write| write.0);
        writes.chunks(20_000).try_for_each(|writes| self.write(writes.iter().copied().map(Ok)).map(drop))
    }

    /// A commit syncs only the log, from which the Merkle nodes can be rebuilt. This syncs those too.
    fn settle(&mut self) -> Result<()> {
        let db = self.take_db()?;
        self.db = Some(self.runtime.handle.block_on(db.sync())?);
        Ok(())
    }

    fn prove_latest(&mut self, key: &[u8]) -> Result<Proven> {
        match self.get(key)? {
            Some(value) => self.prove_value(word(key)?, word(&value)?),
            None => self.prove_absence(word(key)?),
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // Closing a file may start a task.
        let _inside = self.runtime.handle.enter();
        self.db = None;
    }
}
