//! The first section of a snapshot file: the manifest's fields, under `compact` where the eras start, and then extensions
//! that each have a tag.
//!
//! One extension describes the newest block. It holds the inputs of that block's digest and not the digest itself, so a
//! head that gives the trusted digest has proved the consensus parameters too. The first release wrote no extensions
//! and ignores them, which is why they need no new format version.

use bytes::Bytes;
use colestore_proof::internal::{Reader, put_varint};

use super::EraStart;
use crate::block::record::{BlockRecord, Summary, put_list, put_sized, take_optional};
use crate::manifest::Manifest;
use crate::state::empty_digest;
use crate::{Digest, Height, Params, Preset, Retention};

/// The tag of the extension that describes the newest block.
const NEWEST_BLOCK: u64 = 1;
/// The tag of the extension which says that the file ends with metadata tables. It holds nothing.
const METADATA_TABLES: u64 = 2;

/// What a snapshot file says of itself. Only a restore shows that the rest of the file agrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// The height of its newest block.
    pub height: Height,
    /// That block's digest.
    pub digest: Digest,
    /// The consensus parameters.
    pub params: Params,
    /// The length of the whole file.
    pub bytes: u64,
    /// A store restored from it can read no height below this. A dishonest sender may have left out more history, which
    /// the restored store's [`Status`](crate::Status) shows.
    pub lowest_read: Height,
    /// The retention of the store that it came from.
    pub retention: Retention,
    /// The reorg window of that store, in blocks.
    pub reorg_window: u64,
}

pub(crate) struct Head {
    /// It lists no eras.
    pub(crate) manifest: Manifest,
    /// `None` under `classic`.
    pub(crate) eras: Option<EraStart>,
    /// The height of the chain's first block.
    pub(crate) first: Height,
    /// `None` in a file of the first release.
    pub(crate) info: Option<SnapshotInfo>,
    pub(crate) has_metadata_tables: bool,
}

impl Head {
    /// The section for a file of `bytes` bytes whose newest block has `height`. Its length does not depend on `bytes`.
    ///
    /// `last_change` is the record of the newest non-empty block, with the digest before it.
    pub(crate) fn encode(
        manifest: &Manifest,
        eras: Option<&EraStart>,
        height: Height,
        bytes: u64,
        last_change: Option<&(Digest, BlockRecord)>,
    ) -> Vec<u8> {
        let mut extension = Vec::new();
        put_varint(&mut extension, height);
        extension.extend_from_slice(&bytes.to_le_bytes());
        let inputs = last_change.and_then(|(parent, record)| Some((parent, record.height, record.summary?)));
        put_list(&mut extension, inputs.as_slice(), |out, (parent, height, summary)| {
            out.extend_from_slice(&parent.0);
            put_varint(out, *height);
            summary.encode(out);
        });

        let mut section = Vec::new();
        debug_assert!(manifest.eras.is_none());
        manifest.encode_fields(&mut section);
        eras.iter().for_each(|eras| eras.encode(&mut section));
        put_varint(&mut section, NEWEST_BLOCK);
        put_sized(&mut section, &extension);
        if !manifest.extras.tables.is_empty() {
            put_varint(&mut section, METADATA_TABLES);
            put_sized(&mut section, &[]);
        }
        section
    }

    /// Gives `None` if the section is malformed. Extensions with other tags are passed over.
    pub(crate) fn decode(section: &[u8], preset: Preset) -> Option<Self> {
        let mut input = Reader(section);
        let manifest = Manifest::decode_without_eras(&mut input, preset)?;
        let params = &manifest.params;
        let eras = if params.eras.is_some() { Some(EraStart::decode(&mut input, params)?) } else { None };
        let mut head = Self { first: manifest.first?, manifest, eras, info: None, has_metadata_tables: false };
        while !input.0.is_empty() {
            let tag = input.varint()?;
            let extension = input.sized_bytes()?;
            head.has_metadata_tables |= tag == METADATA_TABLES;
            if tag == NEWEST_BLOCK {
                let info = head.decode_newest_block(&mut Reader(extension)).filter(|_| head.info.is_none())?;
                head.info = Some(info);
            }
        }
        // Only release 0.1.0 leaves the newest block out, and it has no eras.
        (head.info.is_some() || head.eras.is_none()).then_some(head)
    }

    fn decode_newest_block(&self, input: &mut Reader<'_>) -> Option<SnapshotInfo> {
        let params = &self.manifest.params;
        let height = input.varint()?;
        let bytes = input.u64()?;
        let last_change = take_optional(input, |input| {
            let parent = Digest(input.array()?);
            Some(BlockRecord::new(params, &parent, input.varint()?, Some(Summary::decode(input)?), Bytes::new()))
        })?;
        match last_change {
            _ if !input.0.is_empty() => None,
            None => Some(self.info_with(height, empty_digest(params), bytes)),
            Some(record) => (record.height <= height).then(|| self.info_with(height, record.digest, bytes)),
        }
    }

    pub(crate) fn info_with(&self, height: Height, digest: Digest, bytes: u64) -> SnapshotInfo {
        let Manifest { params, settings, floor, .. } = self.manifest;
        let lowest_read = floor.max(self.first);
        SnapshotInfo {
            height,
            digest,
            params,
            bytes,
            lowest_read,
            retention: settings.retention,
            reorg_window: settings.window,
        }
    }
}
