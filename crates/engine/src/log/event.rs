//! The body of a log record: a list of events, which take effect together or not at all.

use bytes::Bytes;
use colestore_proof::internal::{Reader, put_varint};

use crate::block::record::{BlockRecord, Summary, put_sized};
use crate::block::writes::Writes;
use crate::group::Group;
use crate::{Height, MAX_METADATA_LEN};

const BLOCK: u8 = 1;
const SUMMARY: u8 = 2;
const REWIND: u8 = 3;

pub(crate) enum Event<'a> {
    /// Heights skipped before it are empty blocks.
    Block {
        height: Height,
        metadata: &'a [u8],
        count: u64,
        bytes: u64,
        data: &'a [u8],
    },
    /// A block is logged while it is still being hashed, so its summary usually comes with the next record.
    Summary(Height, Summary),
    Rewind(Height),
}

impl<'a> Event<'a> {
    pub(crate) fn decode(input: &mut Reader<'a>) -> Option<Self> {
        let (kind, height) = (input.byte()?, input.varint()?);
        match kind {
            BLOCK => {
                let metadata = input.sized_bytes().filter(|metadata| metadata.len() <= MAX_METADATA_LEN)?;
                Some(Self::Block {
                    height,
                    metadata,
                    count: input.varint()?,
                    bytes: input.varint()?,
                    data: input.sized_bytes()?,
                })
            }
            SUMMARY => Some(Self::Summary(height, Summary::decode(input)?)),
            REWIND => Some(Self::Rewind(height)),
            _ => None,
        }
    }
}

/// A record's body in the making.
#[derive(Default)]
pub(crate) struct Events(pub(crate) Vec<u8>);

impl Events {
    pub(crate) fn block(&mut self, writes: &Writes, metadata: &Bytes) {
        self.start(BLOCK, writes.height);
        put_sized(&mut self.0, metadata);
        put_varint(&mut self.0, writes.count);
        put_varint(&mut self.0, writes.bytes);
        put_sized(&mut self.0, &writes.data);
    }

    pub(crate) fn summary(&mut self, record: &BlockRecord) {
        if let Some(summary) = &record.summary {
            self.start(SUMMARY, record.height);
            summary.encode(&mut self.0);
        }
    }

    pub(crate) fn rewind(&mut self, height: Height) {
        self.start(REWIND, height);
    }

    /// All blocks of a group, whose last has height `last`.
    pub(crate) fn group(group: &Group, last: Height) -> Self {
        let (mut events, mut newest) = (Self::default(), None);
        for record in group.records() {
            events.block(&group.writes(record.height), &record.metadata);
            events.summary(record);
            newest = Some(record.height);
        }
        if newest != Some(last) {
            events.block(&group.writes(last), &Bytes::new());
        }
        events
    }

    fn start(&mut self, kind: u8, height: Height) {
        self.0.push(kind);
        put_varint(&mut self.0, height);
    }
}
