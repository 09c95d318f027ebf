//! The messages of state sync, which travel as the keys and values of Commonware's resolver.
//!
//! | Question | Answer |
//! |---|---|
//! | `Offer`: will you serve a snapshot at this target? | `Offer`: its id and length |
//! | `Snapshot`: these bytes of the snapshot with this id | `Piece` |
//! | `Blocks`: these bytes of the blocks between two heights | `Piece` |
//!
//! Any question may also get a `Refusal`. A piece has exactly the length asked for, unless what it belongs to ends.
//! Numbers are big-endian, as everywhere in Commonware's encoding.

use std::fmt;

use bytes::{Buf as _, BufMut, Bytes};
use colestore::{Block, MAX_BLOCK_BYTES, Params};
use commonware_codec::{Buf, EncodeSize, Error, FixedSize, MaxEncodeSize, Read, ReadExt, Write};
use commonware_utils::Span;

use crate::Target;

/// What an answer adds to a piece, and more than any other answer takes.
pub(crate) const ANSWER_OVERHEAD: usize = 32;

/// The length, the flag and the chain hash of a block.
const BLOCK_HEADER: usize = 4 + 1 + 32;

/// Tells consensus parameters apart: the digest that they give to one fixed block.
pub(crate) type ParamsId = [u8; 32];

pub(crate) fn params_id(params: &Params) -> colestore::Result<ParamsId> {
    let zeros = [0; 32];
    Ok(Block::new(0).put([0], []).digest_after(params, &colestore::Digest(zeros), Some(zeros))?.0)
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Request {
    /// Makes each request a key of its own. The resolver would otherwise join those that go to different peers.
    pub(crate) number: u64,
    pub(crate) params: ParamsId,
    pub(crate) question: Question,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Question {
    Offer(Target),
    Snapshot {
        id: u64,
        offset: u64,
        len: u32,
    },
    /// The blocks after `parent` as far as `last`, each as `write_block` encodes it.
    Blocks {
        parent: Target,
        last: u64,
        offset: u32,
        len: u32,
    },
}

#[derive(Debug)]
pub(crate) enum Answer {
    Offer { id: u64, bytes: u64 },
    Piece(Bytes),
    Refusal(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The peer is busy, or has not got that far.
    Later = 2,
    /// The peer no longer has it, or never had.
    Gone = 3,
    OtherParams = 4,
}

impl Write for Request {
    fn write(&self, buf: &mut impl BufMut) {
        (self.number, self.params).write(buf);
        match self.question {
            Question::Offer(target) => (0u8, target).write(buf),
            Question::Snapshot { id, offset, len } => (1u8, id, offset, len).write(buf),
            Question::Blocks { parent, last, offset, len } => (2u8, parent, last, offset, len).write(buf),
        }
    }
}

impl EncodeSize for Request {
    fn encode_size(&self) -> usize {
        let question = match self.question {
            Question::Offer(_) => Target::SIZE,
            Question::Snapshot { .. } => 8 + 8 + 4,
            Question::Blocks { .. } => Target::SIZE + 8 + 4 + 4,
        };
        8 + 32 + 1 + question
    }
}

impl MaxEncodeSize for Request {
    const MAX_ENCODE_SIZE: usize = 8 + 32 + 1 + Target::SIZE + 8 + 4 + 4;
}

impl Read for Request {
    type Cfg = ();

    fn read_cfg(buf: &mut impl Buf, (): &()) -> Result<Self, Error> {
        let number = u64::read(buf)?;
        let params = ParamsId::read(buf)?;
        let question = match u8::read(buf)? {
            0 => Question::Offer(Target::read(buf)?),
            1 => Question::Snapshot { id: u64::read(buf)?, offset: u64::read(buf)?, len: u32::read(buf)? },
            2 => Question::Blocks {
                parent: Target::read(buf)?,
                last: u64::read(buf)?,
                offset: u32::read(buf)?,
                len: u32::read(buf)?,
            },
            tag => return Err(Error::InvalidEnum(tag)),
        };
        Ok(Self { number, params, question })
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.question)
    }
}

impl Span for Request {}

impl Answer {
    pub(crate) fn encode(&self) -> Bytes {
        match self {
            Self::Offer { id, bytes } => [&[0][..], &id.to_be_bytes(), &bytes.to_be_bytes()].concat(),
            Self::Piece(piece) => [&[1][..], piece].concat(),
            Self::Refusal(refusal) => vec![*refusal as u8],
        }
        .into()
    }

    pub(crate) fn decode(mut bytes: Bytes) -> Option<Self> {
        match (bytes.try_get_u8().ok()?, bytes.len()) {
            (0, 16) => Some(Self::Offer { id: bytes.get_u64(), bytes: bytes.get_u64() }),
            (1, _) => Some(Self::Piece(bytes)),
            (2, 0) => Some(Self::Refusal(Refusal::Later)),
            (3, 0) => Some(Self::Refusal(Refusal::Gone)),
            (4, 0) => Some(Self::Refusal(Refusal::OtherParams)),
            _ => None,
        }
    }
}

/// Encodes a block: a `u32` with the length of the rest, then 0, or 1 and the chain hash, and then the writes. Each is a
/// `u16` key length, a `u32` that is 0 for a delete or else the value's length plus one, the key, and the value.
pub(crate) fn write_block(block: &Block, chain_hash: Option<[u8; 32]>) -> Vec<u8> {
    let mut out = vec![0; 4];
    chain_hash.write(&mut out);
    for (key, value) in block.writes() {
        out.put_u16(key.len() as u16);
        out.put_u32(value.map_or(0, |value| value.len() as u32 + 1));
        out.put_slice(key);
        out.put_slice(value.unwrap_or_default());
    }
    let rest = out.len() as u32 - 4;
    out[..4].copy_from_slice(&rest.to_be_bytes());
    out
}

/// The length of a whole encoded block, from its first bytes. `None` if no block is that long.
pub(crate) fn block_len(start: [u8; 4]) -> Option<usize> {
    (u32::from_be_bytes(start) as usize).checked_add(4).filter(|&len| len <= BLOCK_HEADER + MAX_BLOCK_BYTES)
}

/// Decodes what `write_block` wrote, as the block at `height`. `None` if it is malformed.
pub(crate) fn read_block(height: u64, bytes: &[u8]) -> Option<(Block, Option<[u8; 32]>)> {
    let mut rest = bytes.get(4..)?;
    let chain_hash = match rest.try_get_u8().ok()? {
        0 => None,
        1 => Some(rest.split_off(..32)?.try_into().ok()?),
        _ => return None,
    };
    let mut block = Block::new(height);
    while !rest.is_empty() {
        let key_len = rest.try_get_u16().ok()?;
        let value_len = rest.try_get_u32().ok()?.checked_sub(1);
        let key = rest.split_off(..key_len.into())?;
        match value_len {
            Some(len) => block.put(key, rest.split_off(..len as usize)?),
            None => block.delete(key),
        };
    }
    block.validate().ok().map(|()| (block, chain_hash))
}

/// Validators of different releases sync from each other, so these bytes never change.
#[cfg(test)]
mod tests {
    use commonware_codec::{DecodeExt, Encode};

    use super::*;

    fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    #[test]
    fn questions_keep_their_bytes() {
        let target = Target::new(3, colestore::Digest([0xbb; 32]));
        let (params, root) = ("aa".repeat(32), "bb".repeat(32));
        let released = [
            (Question::Offer(target), format!("00 0000000000000003 {root}")),
            (Question::Snapshot { id: 4, offset: 5, len: 6 }, "01 0000000000000004 0000000000000005 00000006".into()),
            (
                Question::Blocks { parent: target, last: 7, offset: 8, len: 9 },
                format!("02 0000000000000003 {root} 0000000000000007 00000008 00000009"),
            ),
        ];
        for (question, expected) in released {
            let request = Request { number: 1, params: [0xaa; 32], question };
            assert_eq!(hex(&request.encode()), format!("0000000000000001 {params} {expected}").replace(' ', ""));
            assert_eq!(Request::decode(request.encode()).unwrap(), request);
        }
    }

    #[test]
    fn answers_keep_their_bytes() {
        let released = [
            (Answer::Offer { id: 1, bytes: 2 }, "0000000000000000010000000000000002"),
            (Answer::Piece(Bytes::from_static(b"ab")), "016162"),
            (Answer::Refusal(Refusal::Later), "02"),
            (Answer::Refusal(Refusal::Gone), "03"),
            (Answer::Refusal(Refusal::OtherParams), "04"),
        ];
        for (answer, expected) in released {
            assert_eq!(hex(&answer.encode()), expected);
            assert_eq!(Answer::decode(answer.encode()).unwrap().encode(), answer.encode());
        }
    }

    #[test]
    fn blocks_keep_their_bytes() {
        let mut block = Block::new(5);
        block.put("a", "xy").delete("b");
        let bytes = write_block(&block, Some([0xcc; 32]));
        let expected = format!("00000031 01 {} 0001 00000003 61 7879 0001 00000000 62", "cc".repeat(32));
        assert_eq!(hex(&bytes), expected.replace(' ', ""));
        let (read, chain_hash) = read_block(5, &bytes).unwrap();
        assert_eq!(write_block(&read, chain_hash), bytes);
        assert_eq!(hex(&write_block(&Block::new(6), None)), "0000000100");
    }
}
