//! The final blocks with their receipts, and an index of their transactions, in Commonware's archives.
//!
//! A block is written here before the store commits it. So this may hold more blocks than the store: one after a crash,
//! and many if the state was restored from a peer that lags. Readers pass the store's height,
//! and see nothing above it.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

use alloy_consensus::ReceiptEnvelope;
use alloy_primitives::{Address, B256, Bytes, keccak256};
use alloy_rlp::{RlpDecodable, RlpEncodable};
use anyhow::{Context as _, Result};
use commonware_codec::CodecShared;
use commonware_runtime::Supervisor;
use commonware_runtime::buffer::paged::{CacheRef, page_size};
use commonware_runtime::tokio::Context;
use commonware_storage::archive::{Archive as _, Identifier, MultiArchive, prunable};
use commonware_storage::translator::EightCap;
use commonware_utils::{NZU64, NZUsize};
use parking_lot::Mutex;
use tokio::sync::RwLock;

use super::block::{Block, Hash, to_hash};

/// This many of the newest blocks stay decoded in memory, since clients ask mostly for them.
const RECENT_BLOCKS: usize = 32;

const CLOSED: &str = "the block history is closed after an earlier error";

/// Values by block height and by hash.
pub type Archive<V> = prunable::Archive<EightCap, Context, Hash, V>;

pub fn page_cache() -> CacheRef {
    CacheRef::new(page_size(4096), NZUsize!(1024))
}

pub async fn open_archive<V: CodecShared>(context: &Context, name: &'static str, codec: V::Cfg) -> Result<Archive<V>> {
    let config = prunable::Config {
        translator: EightCap,
        metadata_partition: format!("{name}-metadata"),
        key_partition: format!("{name}-keys"),
        key_page_cache: page_cache(),
        value_partition: format!("{name}-values"),
        compression: None,
        codec_config: codec,
        items_per_section: NZU64!(1024),
        key_write_buffer: NZUsize!(1 << 20),
        value_write_buffer: NZUsize!(1 << 20),
        replay_buffer: NZUsize!(1 << 20),
    };
    Archive::init(context.child(name), config).await.with_context(|| format!("cannot open the archive of {name}"))
}

/// A block, and what executing it showed.
pub struct Record {
    pub block: Block,
    pub senders: Vec<Address>,
    pub receipts: Vec<ReceiptEnvelope>,
}

#[derive(RlpEncodable, RlpDecodable)]
struct StoredRecord {
    block: Bytes,
    senders: Vec<Address>,
    receipts: Vec<ReceiptEnvelope>,
}

struct Archives {
    records: Archive<bytes::Bytes>,
    /// For each transaction's hash, the height of its block and its position there.
    transactions: Archive<(u64, u32)>,
}

pub struct History {
    /// An archive's writes consume it, and return it only if they succeed. So this is `None` after an error.
    archives: RwLock<Option<Archives>>,
    recent: Mutex<VecDeque<Arc<Record>>>,
}

impl History {
    pub async fn open(context: &Context) -> Result<Self> {
        let records = open_archive(context, "records", (..).into()).await?;
        let transactions = open_archive(context, "transactions", ((), ())).await?;
        Ok(Self { archives: RwLock::new(Some(Archives { records, transactions })), recent: Mutex::default() })
    }

    /// Stores a block durably, and lets go of those below `keep_from`. Storing a block again is harmless.
    pub async fn append(&self, record: Arc<Record>, keep_from: u64) -> Result<()> {
        let height = record.block.number();
        let stored = StoredRecord {
            block: record.block.bytes().clone(),
            senders: record.senders.clone(),
            receipts: record.receipts.clone(),
        };
        let encoded = alloy_rlp::encode(stored).into();

        let mut archives = self.archives.write().await;
        let Archives { records, mut transactions } = archives.take().context(CLOSED)?;
        for (transaction, position) in record.block.transactions().iter().zip(0..) {
            transactions = transactions.put_multi(height, to_hash(keccak256(transaction)), &(height, position)).await?;
        }
        let records = records.put(height, to_hash(record.block.hash()), &encoded).await?;
        let (records, transactions) = futures::try_join!(records.sync(), transactions.sync())?;
        let records = records.prune(keep_from).await?;
        *archives = Some(Archives { records, transactions: transactions.prune(keep_from).await? });

        let mut recent = self.recent.lock();
        recent.push_front(record);
        recent.truncate(RECENT_BLOCKS);
        Ok(())
    }

    /// The newest blocks that are here without a gap. There is a gap wherever a snapshot was restored.
    pub async fn newest_range(&self) -> Result<Option<RangeInclusive<u64>>> {
        let archives = self.archives.read().await;
        Ok(archives.as_ref().context(CLOSED)?.records.ranges().last().map(|(first, last)| first..=last))
    }

    pub async fn at(&self, height: u64, head: u64) -> Result<Option<Arc<Record>>> {
        self.find(Identifier::Index(height), head).await
    }

    pub async fn by_hash(&self, hash: B256, head: u64) -> Result<Option<Arc<Record>>> {
        self.find(Identifier::Key(&to_hash(hash)), head).await
    }

    /// The block that holds a transaction, and the transaction's position in it.
    pub async fn transaction(&self, hash: B256, head: u64) -> Result<Option<(Arc<Record>, usize)>> {
        let archives = self.archives.read().await;
        let place = archives.as_ref().context(CLOSED)?.transactions.get(Identifier::Key(&to_hash(hash))).await?;
        drop(archives);
        let Some((height, position)) = place else { return Ok(None) };
        Ok(self.at(height, head).await?.map(|record| (record, position as usize)))
    }

    async fn find(&self, id: Identifier<'_, Hash>, head: u64) -> Result<Option<Arc<Record>>> {
        let is_wanted = |record: &&Arc<Record>| match id {
            Identifier::Index(height) => record.block.number() == height,
            Identifier::Key(hash) => record.block.hash() == hash.0,
        };
        let mut record = self.recent.lock().iter().find(is_wanted).cloned();
        if record.is_none() {
            let encoded = self.archives.read().await.as_ref().context(CLOSED)?.records.get(id).await?;
            record = encoded.map(|encoded| decode(&encoded)).transpose()?;
        }
        Ok(record.filter(|record| record.block.number() <= head))
    }
}

fn decode(encoded: &[u8]) -> Result<Arc<Record>> {
    let StoredRecord { block, senders, receipts } = alloy_rlp::decode_exact(encoded)?;
    Ok(Arc::new(Record { block: Block::from_bytes(&block)?, senders, receipts }))
}
