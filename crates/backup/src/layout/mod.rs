//! The format of a backup, which `docs/backup.md` specifies. Nothing here does I/O, and no input makes it panic.
//!
//! ```text
//! index ─┬─► a snapshot's list of pieces ─► pieces
//!        └─► spans of blocks ─┬─► a block file
//!                             └─► a list of spans ─► ...
//! ```
//!
//! The index is the only thing that changes. All else is an object: written once, and named with its hash by whatever
//! refers to it. An object that the index does not lead to is no part of any backup.

mod block_file;
mod index;
mod object;
mod span;
mod text;

use colestore_engine::{BlockInfo, Digest, Height};
use serde::{Deserialize, Serialize};

pub(crate) use self::block_file::{BlockFileReader, BlockFileWriter, ChainHash, MAX_BLOCK_FILE_LEN};
pub(crate) use self::index::{
    Holder, Index, IndexFault, MAX_INDEX_LEN, PieceList, Snapshot, describe_ranges, range_with,
};
pub(crate) use self::object::{MAX_LIST_LEN, MAX_PIECE_LEN, ObjectRef, Serial, compress, decompress};
pub(crate) use self::span::{MAX_SPAN_LIST_LEN, SPANS_PER_LIST, Span};

/// What is wrong with some bytes, for people to read.
pub(crate) type Fault = String;

/// Tells one block from any other. The digest alone does not, since it covers neither metadata nor empty blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BlockId {
    pub(crate) height: Height,
    #[serde(with = "text::hash")]
    pub(crate) digest: Digest,
    #[serde(with = "text::hash")]
    metadata_hash: Digest,
}

impl BlockId {
    pub(crate) fn new(height: Height, digest: Digest, metadata: &[u8]) -> Self {
        Self { height, digest, metadata_hash: hash(metadata) }
    }

    pub(crate) fn of(info: &BlockInfo) -> Self {
        Self::new(info.height, info.digest, &info.metadata)
    }
}

fn hash(bytes: &[u8]) -> Digest {
    Digest(blake3::hash(bytes).into())
}

fn require(holds: bool, fault: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(fault.to_owned()) }
}

/// Gives the bytes to every reader of the format, behind the checksums that would stop them, and checks what holds of
/// whatever is accepted.
#[doc(hidden)]
pub fn fuzz_layout(bytes: &[u8]) {
    let _ = decompress(bytes, 1 << 20);
    assert_eq!(decompress(&compress(bytes).expect("there is memory"), bytes.len()).as_deref(), Ok(bytes));
    let _ = Index::decode(bytes);
    let _ = PieceList::decode(bytes);
    let _ = Serial::of_name(&String::from_utf8_lossy(bytes));
    if let Ok(index) = Index::decode(&index::with_header(bytes)) {
        assert_eq!(Index::decode(&index.encode()).ok().as_ref(), Some(&index));
        assert!(index.covered().windows(2).all(|pair| pair[0].end() < pair[1].start()));
        assert!(index.snapshots.iter().all(|snapshot| index.covers(snapshot.block.height)));
    }
    if let Ok(spans) = serde_json::from_slice::<Vec<Span>>(bytes)
        && let Some(list) = Span::over(&spans, ObjectRef::of(Serial(1, 0), bytes))
        && let Ok(children) = list.decode_list(bytes)
    {
        assert!(children.len() <= SPANS_PER_LIST);
        assert!(children[0].parent == list.parent && children[children.len() - 1].last == list.last);
    }
    let mut reader = BlockFileReader::new(bytes, 0);
    let mut writer = BlockFileWriter::default();
    while let Ok(Some((block, id, chain_hash))) = reader.next_block() {
        assert!(block.validate().is_ok() && !(block.is_empty() && chain_hash.is_some()));
        block.writes().for_each(|(key, value)| writer.write(key, value));
        writer.end_block(id.digest, chain_hash, block.metadata());
    }
    assert!(bytes.starts_with(&writer.take()), "blocks have one encoding");
}
