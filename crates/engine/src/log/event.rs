//! The body of a log record: a list of events, which take effect together or not at all. For example, a fork switch is
//! a rewind followed by the new blocks.

use std::ops::Range;

use bytes::Bytes;
use colestore_proof::internal::{Reader, put_varint};

use crate::block::record::{BlockRecord, Summary, put_sized};
use crate::block::writes::Writes;
use crate::group::Group;
use crate::{Height, MAX_BLOCK_BYTES, MAX_METADATA_LEN};

const BLOCK: u8 = 1;
const SUMMARY: u8 = 2;
const REWIND: u8 = 3;

/// No event is longer, leaving out a block's writes: a kind, five numbers and the metadata.
const MAX_EVENT_LEN: usize = 1 + 5 * 10 + MAX_METADATA_LEN;

pub(crate) enum Event<'a> {
    /// A block. Any heights between the previous block and this one are empty blocks.
    Block {
        height: Height,
        metadata: &'a [u8],
        count: u64,
        bytes: u64,
        data: &'a [u8],
    },
    /// The inputs to a block's digest. A block is written to the log while it is still being hashed, so its summary
    /// usually comes in the next record.
    Summary(Height, Summary),
    Rewind(Height),
}

impl<'a> Event<'a> {
    pub(crate) fn decode(input: &mut Reader<'a>) -> Option<Self> {
        let (mut event, data_len) = Self::decode_without_data(input)?;
        if let Self::Block { data, .. } = &mut event {
            *data = input.bytes(data_len)?;
        }
        Some(event)
    }

    /// Stops before a block's writes, and gives their length.
    fn decode_without_data(input: &mut Reader<'a>) -> Option<(Self, usize)> {
        let kind = input.byte()?;
        let height = input.varint()?;
        match kind {
            BLOCK => {
                let metadata = input.sized_bytes().filter(|metadata| metadata.len() <= MAX_METADATA_LEN)?;
                let block = Self::Block { height, metadata, count: input.varint()?, bytes: input.varint()?, data: &[] };
                Some((block, input.size(MAX_BLOCK_BYTES)?))
            }
            SUMMARY => Some((Self::Summary(height, Summary::decode(input)?), 0)),
            REWIND => Some((Self::Rewind(height), 0)),
            _ => None,
        }
    }
}

/// Cuts well-formed events into pieces, each before a block. A piece has at most `limit` bytes, or a single block with its
/// summary.
pub(crate) fn cut_between_blocks(mut events: &[u8], limit: usize) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let mut len = block_len(events);
        while len < events.len() {
            let longer = len + block_len(&events[len..]);
            if longer > limit {
                break;
            }
            len = longer;
        }
        events.split_off(..len).filter(|piece| !piece.is_empty())
    })
}

/// The length of the first event and of those after it, up to the next block.
fn block_len(events: &[u8]) -> usize {
    let mut input = Reader(events);
    while Event::decode(&mut input).is_some() {
        if input.0.first() == Some(&BLOCK) {
            return events.len() - input.0.len();
        }
    }
    events.len()
}

/// Finds the events of a record's body that arrives in pieces, and passes over the blocks' writes.
///
/// A block goes to `take` without its `data`, and with the range of the body that holds them. The methods give `None` if
/// the body is malformed or `take` refuses an event.
#[derive(Default)]
pub(super) struct EventParser {
    /// Bytes that may be the start of an event, and their offset in the body.
    pending: Vec<u8>,
    offset: usize,
    /// How many bytes of a block's writes are still to come.
    to_skip: usize,
}

impl EventParser {
    pub(super) fn feed(
        &mut self,
        piece: &[u8],
        take: &mut impl FnMut(Event<'_>, Range<usize>) -> Option<()>,
    ) -> Option<()> {
        let skipped = self.to_skip.min(piece.len());
        self.to_skip -= skipped;
        self.offset += skipped;
        self.pending.extend_from_slice(&piece[skipped..]);
        self.parse(MAX_EVENT_LEN, take)
    }

    pub(super) fn finish(mut self, take: &mut impl FnMut(Event<'_>, Range<usize>) -> Option<()>) -> Option<()> {
        self.parse(1, take).filter(|()| self.to_skip == 0)
    }

    /// Takes events for as long as `least` bytes are pending.
    fn parse(&mut self, least: usize, take: &mut impl FnMut(Event<'_>, Range<usize>) -> Option<()>) -> Option<()> {
        let mut input = Reader(&self.pending);
        while input.0.len() >= least {
            let (event, data_len) = Event::decode_without_data(&mut input)?;
            let data_start = self.offset + self.pending.len() - input.0.len();
            take(event, data_start..data_start + data_len)?;
            self.to_skip = data_len.saturating_sub(input.0.len());
            input.bytes(data_len - self.to_skip)?;
        }
        let parsed = self.pending.len() - input.0.len();
        self.pending.drain(..parsed);
        self.offset += parsed;
        Some(())
    }
}

/// Builds a record's body.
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

    /// The events for all the blocks of a group. `last` is the height of its last block, which may be empty and so have
    /// no record.
    pub(crate) fn group(group: &Group, last: Height) -> Self {
        let mut events = Self::default();
        let mut newest = None;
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

#[cfg(test)]
mod tests {
    use super::*;

    /// A block of `data_len` bytes of writes, with a summary.
    fn block(height: Height, data_len: usize) -> Vec<u8> {
        let mut events = Events::default();
        events.start(BLOCK, height);
        events.0.extend([0, 1, 1]);
        put_sized(&mut events.0, &vec![BLOCK; data_len]);
        events.start(SUMMARY, height);
        events.0.extend([BLOCK; 64]);
        events.0
    }

    #[test]
    fn events_are_cut_only_before_blocks_and_a_large_block_stands_alone() {
        let blocks = [block(1, 28), block(2, 28), block(3, 28), block(4, 1000), block(5, 28)];
        let events = blocks.concat();
        let cut = |limit| cut_between_blocks(&events, limit).map(<[u8]>::to_vec).collect::<Vec<_>>();
        assert_eq!(blocks[0].len(), 100);
        assert_eq!(cut(0), blocks);
        assert_eq!(cut(199), blocks);
        assert_eq!(cut(200), [blocks[..2].concat(), blocks[2].clone(), blocks[3].clone(), blocks[4].clone()]);
        assert_eq!(cut(events.len()), [blocks.concat()]);
        assert_eq!(cut_between_blocks(&[], 10).count(), 0);
    }
}
