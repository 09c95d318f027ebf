//! Commonware's QMDB, with the types and settings of its own benchmarks. It keeps no history.

mod runtime;
mod variants;

use std::hint::black_box;
use std::num::NonZero;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context as _, Result};
use colestore::{Block, Bytes};
use colestore_workload::Key;
use commonware_cryptography::sha256::Digest;
use commonware_runtime::buffer::paged::{CacheRef, page_size};
use commonware_runtime::{BLOB_PAGE_SIZE, Runner, Spawner, Strategizer, iouring, tokio};
use commonware_storage::Context;
use commonware_storage::journal::contiguous::fixed;
use commonware_storage::merkle::full;
use commonware_storage::qmdb::any::batch::Slot;
use commonware_storage::qmdb::current::FixedConfig;
use commonware_storage::translator::EightCap;

use self::runtime::Runtime;
use self::variants::{Ordered, Unordered, Variant, Write};
use super::{Direction, Kind, Proven, QmdbRuntime, ReadMode, Subject, Visit};
use crate::machine;
use crate::settings::Settings;

const BUFFER: NonZero<usize> = NonZero::new(2 << 20).unwrap();

/// Opens the database in `dir`, or makes an empty one, for about `keys` keys.
pub fn open(settings: &Settings, kind: Kind, dir: &Path, cache_bytes: u64, keys: u64) -> Result<Box<dyn Subject>> {
    match settings.qmdb_runtime {
        QmdbRuntime::IoUring => {
            let workers = machine::cores().min(64);
            let config = iouring::Config::new().with_worker_threads(workers).with_storage_directory(dir);
            open_on(iouring::Runner::new(config), settings, kind, cache_bytes, keys)
        }
        QmdbRuntime::Tokio => {
            let config = tokio::Config::new().with_worker_threads(machine::cores()).with_storage_directory(dir);
            open_on(tokio::Runner::new(config), settings, kind, cache_bytes, keys)
        }
    }
}

fn open_on<R>(runner: R, settings: &Settings, kind: Kind, cache_bytes: u64, keys: u64) -> Result<Box<dyn Subject>>
where
    R: Runner<Context: Context + Spawner + Strategizer> + 'static,
{
    let (runtime, context) = Runtime::start(runner)?;
    Ok(if kind == Kind::QmdbUnordered {
        Box::new(Peer::<Unordered<R::Context>>::open(runtime, context, settings, cache_bytes, keys)?)
    } else {
        Box::new(Peer::<Ordered<R::Context>>::open(runtime, context, settings, cache_bytes, keys)?)
    })
}

struct Peer<V: Variant> {
    /// A change takes the database by value, and does not give it back after an error.
    db: Option<Rc<V>>,
    /// The coming block's reads, with their keys.
    staged: Option<(V::Staged, Vec<Digest>)>,
    has_plain_gets: bool,
    operations_in_a_file: u64,
    runtime: Runtime,
}

fn word(bytes: &[u8]) -> Result<Digest> {
    Ok(Digest(bytes.try_into().context("QMDB takes only keys and values of 32 bytes")?))
}

fn words(keys: &[Key]) -> Vec<Digest> {
    keys.iter().copied().map(Digest).collect()
}

fn writes_of(block: &Block) -> impl Iterator<Item = Result<Write>> {
    block.writes().map(|(key, value)| Ok((word(key)?, value.map(word).transpose()?)))
}

/// Gives each staged key the write that goes with it, and returns the writes that are left. A block writes its keys in
/// the order in which it has read them.
fn fill_slots(staged_keys: &[Digest], writes: Vec<Write>) -> (Vec<Slot<Digest>>, Vec<Write>) {
    let mut writes = writes.into_iter().peekable();
    let slot = |key: &Digest| match writes.next_if(|write| write.0 == *key) {
        Some((_, Some(value))) => Slot::Put(value),
        Some((_, None)) => Slot::Delete,
        None => Slot::Keep,
    };
    (staged_keys.iter().map(slot).collect(), writes.collect())
}

impl<V: Variant<Context: Strategizer>> Peer<V> {
    fn open(
        mut runtime: Runtime,
        context: V::Context,
        settings: &Settings,
        cache_bytes: u64,
        keys: u64,
    ) -> Result<Self> {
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
        let db = runtime.block_on(V::open(context, config))?;
        Ok(Self {
            db: Some(Rc::new(db)),
            staged: None,
            has_plain_gets: settings.qmdb_plain_gets,
            operations_in_a_file,
            runtime,
        })
    }
}

impl<V: Variant> Peer<V> {
    fn read<T: 'static>(&mut self, read: impl AsyncFnOnce(&V) -> Result<T> + 'static) -> Result<T> {
        let db = self.db.clone().context("QMDB failed earlier")?;
        self.runtime.block_on(async move { read(&db).await })
    }

    /// Returns the root after the change.
    fn change(&mut self, change: impl AsyncFnOnce(V) -> Result<V> + 'static) -> Result<[u8; 32]> {
        let db = self.db.take().and_then(Rc::into_inner).context("QMDB failed earlier")?;
        let db = self.runtime.block_on(async move { change(db).await })?;
        Ok(self.db.insert(Rc::new(db)).digest().0)
    }

    /// Commits durably, and prunes whenever that frees a file of the log.
    fn write(&mut self, mut writes: Vec<Write>) -> Result<[u8; 32]> {
        let staged = self.staged.take().map(|(staged, keys)| {
            let slots;
            (slots, writes) = fill_slots(&keys, std::mem::take(&mut writes));
            (staged, slots)
        });
        let operations = self.operations_in_a_file;
        self.change(async move |db| db.commit_block(staged, writes).await?.prune_at_least(operations).await)
    }
}

impl<V: Variant> Subject for Peer<V> {
    fn commit(&mut self, block: &Block) -> Result<[u8; 32]> {
        self.write(writes_of(block).collect::<Result<_>>()?)
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        let key = word(key)?;
        let value = self.read(async move |db| db.read(&key).await)?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    /// Stays inside the runtime from one get to the next, as an application would.
    fn get_each(&mut self, keys: &[Key]) -> Result<usize> {
        let keys = words(keys);
        self.read(async move |db| {
            let mut found = 0;
            for key in &keys {
                found += usize::from(black_box(db.read(key).await?).is_some());
            }
            Ok(found)
        })
    }

    fn get_together(&mut self, keys: &[Key]) -> Result<usize> {
        let keys = words(keys);
        self.read(async move |db| Ok(db.read_many(&keys.iter().collect::<Vec<_>>()).await?.iter().flatten().count()))
    }

    fn read_first(&mut self, keys: &[Key], mode: ReadMode, visit: Visit<'_>) -> Result<()> {
        let keys = words(keys);
        let has_plain_gets = self.has_plain_gets;
        let values;
        (values, self.staged) = self.read(async move |db| {
            let (values, staged) = match mode {
                ReadMode::Together => db.stage(&keys.iter().collect::<Vec<_>>()).await?,
                ReadMode::Single if has_plain_gets => {
                    let mut values = Vec::with_capacity(keys.len());
                    for key in &keys {
                        values.push(db.read(key).await?);
                    }
                    return Ok((values, None));
                }
                ReadMode::Single => {
                    let (mut values, mut staged) = db.stage(&[]).await?;
                    for key in &keys {
                        let value;
                        (value, staged) = db.expand(staged, key).await?;
                        values.push(value);
                    }
                    (values, staged)
                }
            };
            Ok((values, Some((staged, keys))))
        })?;
        values.iter().for_each(|value| visit(value.as_deref()));
        Ok(())
    }

    fn scan(&mut self, from: &Key, direction: Direction, most: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let from = Digest(*from);
        self.read(async move |db| db.scan(from, direction, most).await)?.iter().for_each(|key| visit(key));
        Ok(())
    }

    /// In key order, a new key rewrites no neighbour. The writes wait in one allocation, which goes back to the kernel
    /// and so does not count as QMDB's memory.
    fn load(&mut self, blocks: &mut dyn Iterator<Item = Block>) -> Result<()> {
        let mut writes = Vec::new();
        for block in blocks {
            for write in writes_of(&block) {
                writes.push(write?);
            }
        }
        writes.sort_by_key(|write| write.0);
        writes.chunks(20_000).try_for_each(|writes| self.write(writes.to_vec()).map(drop))
    }

    /// A commit syncs only the log, from which the Merkle nodes can be rebuilt. This syncs those too.
    fn settle(&mut self) -> Result<()> {
        self.change(async |db| db.sync_all().await).map(drop)
    }

    fn prove_latest(&mut self, key: &[u8]) -> Result<Proven> {
        let key = word(key)?;
        self.read(async move |db| db.prove(key).await)
    }
}

impl<V: Variant> Drop for Peer<V> {
    fn drop(&mut self) {
        // Closing a file may start a task, so it happens inside the runtime.
        let open = (self.staged.take(), self.db.take());
        if !std::thread::panicking() {
            self.runtime.block_on(async move { drop(open) });
        }
    }
}
