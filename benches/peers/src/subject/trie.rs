//! The paper's baseline: Ethereum's Merkle Patricia trie on RocksDB, as an archive that deletes no node.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use anyhow::{Context, Result};
use colestore::{Block, Bytes, Height};
use eth_trie::{EthTrie, Trie};
use rocksdb::{BlockBasedOptions, Cache, DBCompressionType, Options, WriteBatch, WriteOptions};

use super::{Proven, Subject, load_sorted, path};
use crate::machine;
use crate::settings::Settings;
use crate::stats::timed;

/// Stands before each value, where Ethereum has an RLP header: the trie takes an empty value for a delete.
const TAG: u8 = 0xa0;

pub struct Peer {
    trie: EthTrie<Nodes>,
    /// That of the newest block.
    root: B256,
}

struct Nodes {
    db: rocksdb::DB,
}

impl eth_trie::DB for Nodes {
    type Error = rocksdb::Error;

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Self::Error> {
        self.db.get(key)
    }

    fn insert(&self, key: &[u8], value: Vec<u8>) -> Result<(), Self::Error> {
        self.db.put(key, value)
    }

    fn insert_batch(&self, keys: Vec<Vec<u8>>, values: Vec<Vec<u8>>) -> Result<(), Self::Error> {
        let mut batch = WriteBatch::default();
        keys.iter().zip(values).for_each(|(key, value)| batch.put(key, value));
        self.db.write(batch)
    }

    fn remove(&self, _: &[u8]) -> Result<(), Self::Error> {
        Ok(())
    }

    fn flush(&self) -> Result<(), Self::Error> {
        Ok(())
    }
}

impl Peer {
    /// The settings of RocksDB's "Setup Options and Basic Tuning", and direct I/O, so that the kernel's page cache
    /// does not add to its memory.
    pub fn create(settings: &Settings, dir: &Path) -> Result<Self> {
        let mut table = BlockBasedOptions::default();
        table.set_block_cache(&Cache::new_lru_cache((settings.cache_mib as usize) << 20)?);
        table.set_bloom_filter(10.0, false);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&table);
        options.increase_parallelism(machine::cores() as i32);
        options.set_level_compaction_dynamic_level_bytes(true);
        options.set_compression_type(DBCompressionType::Lz4);
        options.set_bytes_per_sync(1 << 20);
        options.set_use_direct_reads(true);
        options.set_use_direct_io_for_flush_and_compaction(true);
        options.set_compaction_readahead_size(2 << 20);
        let nodes = Nodes { db: rocksdb::DB::open(&options, dir)? };
        Ok(Self { trie: EthTrie::new(Arc::new(nodes)), root: B256::ZERO })
    }

    fn root_at(&self, height: Height) -> Result<B256> {
        let root = self.trie.db.db.get(height.to_be_bytes())?;
        Ok(B256::from_slice(&root.with_context(|| format!("the trie has no root for block {height}"))?))
    }

    fn prove_under(&self, root: B256, key: &[u8]) -> Result<Proven> {
        let key = path(key);
        let (proof, prove_micros) = timed(|| EthTrie::from(Arc::clone(&self.trie.db), root)?.get_proof(&key));
        let proof = proof?;
        let bytes = proof.iter().map(Vec::len).sum();
        let (value, verify_micros) = timed(|| self.trie.verify_proof(root, &key, proof));
        let values = value?.iter().map(|value| value[1..].to_vec()).collect();
        Ok(Proven { bytes, prove_micros, verify_micros, values })
    }
}

impl Subject for Peer {
    fn commit(&mut self, block: &Block) -> Result<[u8; 32]> {
        for (key, value) in block.writes() {
            match value {
                Some(value) => self.trie.insert(&path(key), &[&[TAG], value].concat())?,
                None => drop(self.trie.remove(&path(key))?),
            }
        }
        self.root = self.trie.root_hash()?;
        // This one sync also covers the nodes, which are before it in RocksDB's log.
        let mut synced = WriteOptions::default();
        synced.set_sync(true);
        self.trie.db.db.put_opt(block.height().to_be_bytes(), self.root, &synced)?;
        Ok(self.root.0)
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.trie.get(&path(key))?.map(|value| Bytes::from(value).slice(1..)))
    }

    fn load(&mut self, blocks: &mut dyn Iterator<Item = Block>) -> Result<()> {
        load_sorted(self, blocks)
    }

    fn settle(&mut self) -> Result<()> {
        let owed = ["mem-table-flush-pending", "num-running-flushes", "compaction-pending", "num-running-compactions"];
        loop {
            let count = |name| self.trie.db.db.property_int_value(&format!("rocksdb.{name}")).map(|n| n.unwrap_or(0));
            anyhow::ensure!(count("background-errors")? == 0, "a flush or compaction of RocksDB failed");
            if owed.into_iter().map(count).sum::<Result<u64, _>>()? == 0 {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn prove_latest(&mut self, key: &[u8]) -> Result<Proven> {
        self.prove_under(self.root, key)
    }

    /// A proof against each block's root. The one before the range only tells whether its first block wrote the key,
    /// so it is not counted.
    fn provenance(&mut self, key: &[u8], from: Height, to: Height) -> Result<Proven> {
        let mut previous = self.prove_under(self.root_at(from - 1)?, key)?.values;
        let mut proven = Proven::default();
        for height in from..=to {
            let one = self.prove_under(self.root_at(height)?, key)?;
            proven.bytes += one.bytes;
            proven.prove_micros += one.prove_micros;
            proven.verify_micros += one.verify_micros;
            if one.values != previous {
                proven.values.extend(one.values.iter().cloned());
            }
            previous = one.values;
        }
        Ok(proven)
    }
}
