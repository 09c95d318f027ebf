//! The messages of `proto/`, and their conversions to and from the library's types.

mod status;

use bytes::Bytes;
use colestore_engine::internal::replies;
use tonic::metadata::AsciiMetadataValue;
use tonic::{Code, Status};

use colestore_engine::{Block, BlockInfo, CheckReport, Digest, Error, ErrorKind, KeyRange, Retention};

pub use self::status::decode_status;
pub(super) use self::status::encode_status;
use self::status::{decode_damage, encode_damage};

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

/// A report with more damage than this might not fit in a message.
const MAX_REPORTED_DAMAGE: usize = 1000;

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

pub fn encode_key_range(range: &KeyRange) -> pb::KeyRange {
    pb::KeyRange { start: Bytes::copy_from_slice(range.start()), end: range.end().map(Bytes::copy_from_slice) }
}

pub(super) fn decode_key_range(range: Option<pb::KeyRange>) -> KeyRange {
    match range.unwrap_or_default() {
        pb::KeyRange { start, end: Some(end) } => KeyRange::new(start..end),
        pb::KeyRange { start, end: None } => KeyRange::new(start..),
    }
}

pub(super) fn encode_check_report(report: CheckReport) -> pb::CheckReport {
    pb::CheckReport {
        height: report.height,
        digest: report.digest.map(encode_digest).unwrap_or_default(),
        files: report.files,
        bytes: report.bytes,
        damage: report.damage.into_iter().take(MAX_REPORTED_DAMAGE).map(encode_damage).collect(),
    }
}

/// Gives `None` for a malformed message.
pub fn decode_check_report(message: pb::CheckReport) -> Option<CheckReport> {
    let mut report = CheckReport::default();
    report.height = message.height;
    report.digest = Some(decode_digest(&message.digest).ok()?);
    report.files = message.files;
    report.bytes = message.bytes;
    report.damage = message.damage.into_iter().map(decode_damage).collect();
    Some(report)
}
