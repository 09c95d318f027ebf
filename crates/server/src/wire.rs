//! The messages of `proto/`, and their conversions to and from the library's types.

use bytes::Bytes;
use colestore_engine::internal::replies;
use tonic::metadata::AsciiMetadataValue;
use tonic::{Code, Status};

use colestore_engine::{Block, BlockInfo, Digest, EraParams, Error, ErrorKind, Params, Preset, Retention};

#[allow(missing_docs, clippy::all, reason = "generated")]
pub mod pb {
    tonic::include_proto!("colestore.v1");
}

pub(super) const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

/// The metadata key that tells a pruned height from one that the store never had.
pub const PRUNED: &str = "colestore-pruned";

/// The metadata key that tells a server that takes no writes from a token that allows none.
pub const READ_ONLY: &str = "colestore-read-only";

/// The metadata key under which a follower that refuses a write gives its leader's URL.
const LEADER: &str = "colestore-leader";

/// The status for a write that this server never takes.
pub(super) fn read_only(message: impl Into<String>, leader: Option<&str>) -> Status {
    let mut status = Status::permission_denied(message);
    status.metadata_mut().insert(READ_ONLY, AsciiMetadataValue::from_static("true"));
    if let Some(url) = leader.and_then(|url| url.parse().ok()) {
        status.metadata_mut().insert(LEADER, url);
    }
    status
}

/// Each kind has its own code, so that a client can tell them apart without reading messages.
pub(super) fn status_of(error: Error) -> Status {
    let code = match error.kind() {
        ErrorKind::InvalidInput => Code::InvalidArgument,
        ErrorKind::Conflict => Code::Aborted,
        ErrorKind::Pruned => Code::OutOfRange,
        ErrorKind::NotCommitted => Code::FailedPrecondition,
        ErrorKind::Damaged => Code::DataLoss,
        _ => Code::Unavailable,
    };
    let mut status = Status::new(code, error.to_string());
    if matches!(error, Error::Pruned { .. }) {
        status.metadata_mut().insert(PRUNED, AsciiMetadataValue::from_static("true"));
    }
    status
}

/// Turns a library error into a status, without making tonic part of the library's API as `From` would.
pub(super) trait OrStatus<T> {
    fn or_status(self) -> Result<T, Status>;
}

impl<T> OrStatus<T> for colestore_engine::Result<T> {
    fn or_status(self) -> Result<T, Status> {
        self.map_err(status_of)
    }
}

pub(super) fn required<T>(field: Option<T>, name: &str) -> Result<T, Status> {
    field.ok_or_else(|| Status::invalid_argument(format!("the request has no `{name}`")))
}

pub(super) fn encode_digest(digest: Digest) -> Bytes {
    Bytes::copy_from_slice(&digest.0)
}

pub fn decode_digest(bytes: &[u8]) -> Result<Digest, Status> {
    let wrong = |_| Status::invalid_argument(format!("a digest has 32 bytes, but this one has {}", bytes.len()));
    bytes.try_into().map(Digest).map_err(wrong)
}

pub(super) fn encode_info(info: BlockInfo) -> pb::BlockInfo {
    pb::BlockInfo { height: info.height, digest: encode_digest(info.digest), metadata: info.metadata }
}

pub fn decode_info(info: pb::BlockInfo) -> Result<BlockInfo, Status> {
    Ok(replies::block_info(info.height, decode_digest(&info.digest)?, info.metadata))
}

/// All keys and values share one allocation.
pub fn encode_block(block: &Block) -> pb::Block {
    let parts = block.writes().flat_map(|(key, value)| [key, value.unwrap_or_default()]);
    let mut data = Bytes::from(parts.collect::<Vec<_>>().concat());
    let writes = block.writes().map(|(key, value)| pb::Write {
        key: data.split_to(key.len()),
        value: value.map(|value| data.split_to(value.len())),
    });
    pb::Block { height: block.height(), writes: writes.collect(), metadata: Bytes::copy_from_slice(block.metadata()) }
}

pub(super) fn decode_block(message: pb::Block) -> Block {
    let mut block = Block::new(message.height);
    block.set_metadata(&message.metadata);
    for write in message.writes {
        block.write(&write.key, write.value.as_deref());
    }
    block
}

pub fn encode_retention(retention: Retention) -> Option<u64> {
    match retention {
        Retention::Blocks(blocks) => Some(blocks),
        _ => None,
    }
}

pub fn decode_retention(keep_blocks: Option<u64>) -> Retention {
    keep_blocks.map_or(Retention::Archive, Retention::Blocks)
}

fn encode_params(params: &Params) -> pb::Params {
    pb::Params {
        hash: params.hash.to_string(),
        group_size: params.group_size,
        group_bytes: params.group_bytes,
        size_ratio: params.size_ratio,
        merge_delay: params.merge_delay,
        fanout: params.fanout,
        chunk_fanout: params.chunk_fanout,
        max_chunk_fanout: params.max_chunk_fanout,
        preset: params.preset().to_string(),
        eras: params.eras.map(|eras| pb::EraParams {
            ratio: eras.ratio,
            min_length: eras.min_length,
            bucket_size: eras.bucket_size,
            fingerprint_bits: eras.fingerprint_bits,
        }),
    }
}

fn decode_params(sent: pb::Params) -> Option<Params> {
    let mut params = Params::default();
    params.hash = sent.hash.parse().ok()?;
    params.group_size = sent.group_size;
    params.group_bytes = sent.group_bytes;
    params.size_ratio = sent.size_ratio;
    params.merge_delay = sent.merge_delay;
    params.fanout = sent.fanout;
    params.chunk_fanout = sent.chunk_fanout;
    params.max_chunk_fanout = sent.max_chunk_fanout;
    if let Some(sent) = sent.eras {
        let eras = params.eras.insert(EraParams::default());
        eras.ratio = sent.ratio;
        eras.min_length = sent.min_length;
        eras.bucket_size = sent.bucket_size;
        eras.fingerprint_bits = sent.fingerprint_bits;
    }
    // A server of the first release names no preset.
    let preset = if sent.preset.is_empty() { Preset::Classic } else { sent.preset.parse().ok()? };
    (preset == params.preset()).then_some(params)
}

pub(super) fn encode_status(status: colestore_engine::Status) -> pb::StatusResponse {
    let cache = status.cache;
    pb::StatusResponse {
        height: status.height,
        digest: encode_digest(status.digest),
        lowest_read: status.lowest_read,
        lowest_rewind: status.lowest_rewind,
        lowest_proof: status.lowest_proof,
        params: Some(encode_params(&status.params)),
        keep_blocks: encode_retention(status.retention),
        reorg_window: status.reorg_window,
        disk_bytes: status.disk_bytes,
        disk_free_bytes: status.disk_free_bytes,
        io_backend: status.io_backend.to_string(),
        log_dir: status.log_dir.map(|dir| dir.display().to_string()),
        notices: status.notices,
        failure: status.failure,
        group_memory_bytes: status.group_memory_bytes,
        pending_merges: status.pending_merges,
        levels: (status.levels.iter())
            .map(|level| pb::LevelStatus {
                level: level.level.into(),
                runs: level.runs,
                keys: level.keys,
                bytes: level.bytes,
            })
            .collect(),
        cache: Some(pb::CacheStatus {
            budget_bytes: cache.budget_bytes,
            resident_bytes: cache.resident_bytes,
            hits: cache.hits,
            misses: cache.misses,
            evictions: cache.evictions,
            page_reads: cache.page_reads,
        }),
        version: env!("CARGO_PKG_VERSION").to_owned(),
    }
}

/// `None` if a part is missing, or names something that this release does not know.
pub fn decode_status(message: pb::StatusResponse) -> Option<colestore_engine::Status> {
    let cache = message.cache?;
    let mut status = replies::blank_status(decode_params(message.params?)?);
    status.height = message.height;
    status.digest = decode_digest(&message.digest).ok()?;
    status.lowest_read = message.lowest_read;
    status.lowest_rewind = message.lowest_rewind;
    status.lowest_proof = message.lowest_proof;
    status.retention = decode_retention(message.keep_blocks);
    status.reorg_window = message.reorg_window;
    status.disk_bytes = message.disk_bytes;
    status.disk_free_bytes = message.disk_free_bytes;
    status.io_backend = message.io_backend.parse().ok()?;
    status.log_dir = message.log_dir.map(Into::into);
    status.notices = message.notices;
    status.failure = message.failure;
    status.group_memory_bytes = message.group_memory_bytes;
    status.pending_merges = message.pending_merges;
    for sent in message.levels {
        let mut level = colestore_engine::LevelStatus::default();
        level.level = sent.level.try_into().ok()?;
        level.runs = sent.runs;
        level.keys = sent.keys;
        level.bytes = sent.bytes;
        status.levels.push(level);
    }
    status.cache.budget_bytes = cache.budget_bytes;
    status.cache.resident_bytes = cache.resident_bytes;
    status.cache.hits = cache.hits;
    status.cache.misses = cache.misses;
    status.cache.evictions = cache.evictions;
    status.cache.page_reads = cache.page_reads;
    Some(status)
}
