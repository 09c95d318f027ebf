//! The verifier: one pass over the proof that decodes it, checks that it leaves nothing out, and hashes it.
//!
//! Memory is proportional to the proof, and recursion stops at `MAX_LEVEL` because levels must fall.

use alloc::vec::Vec;
use core::cmp::Ordering;

use crate::VerifyError::{self, Incomplete, Malformed};
use crate::encode::{END, ENTRY, FORMAT_VERSION, HIDDEN, MAGIC};
use crate::hash::{self, Domain, Hash, Link, MAX_SHORT_VALUE, Subtree, Value, ZERO};
use crate::params::decode_params;
use crate::question::Question;
use crate::rank::{MAX_LEVEL, rank};
use crate::window::Window;
use crate::wire::Reader;
use crate::{Answer, Digest, Height, MAX_KEY_LEN, MAX_VALUE_LEN, Params, Query, Version};

const CUT: VerifyError = Malformed("a field is cut short or out of range");

type Result<T> = core::result::Result<T, VerifyError>;

/// Checks that `proof` answers `query` about `key` in the store whose digest is `digest`.
///
/// Take the digest from a header that you trust, and the question from your own code, never from the prover.
///
/// An empty block leaves the digest unchanged, so a digest does not say how high its chain has grown. Take that height
/// from the header too, and ask about nothing later: for a later height the answer describes the digest's own block.
pub fn verify(proof: &[u8], digest: &Digest, key: &[u8], query: Query) -> Result<Answer> {
    if key.is_empty() || key.len() > MAX_KEY_LEN {
        return Err(VerifyError::InvalidQuestion("a key has 1 to 1,024 bytes"));
    }
    if matches!(query, Query::Range { from, to } if from > to) {
        return Err(VerifyError::InvalidQuestion("the range ends before it starts"));
    }
    let mut input = Reader(proof);
    if input.array() != Some(MAGIC) {
        return Err(Malformed("it does not start like a colestore proof"));
    }
    match input.byte().ok_or(CUT)? {
        FORMAT_VERSION => {}
        other => return Err(VerifyError::UnknownVersion(other)),
    }
    let params = decode_params(&input.array().ok_or(CUT)?).ok_or(Malformed("its parameters are invalid"))?;
    let question = Question { key, query };
    if input.array().ok_or(CUT)? != question.tag(params.hash) {
        return Err(VerifyError::OtherQuestion);
    }
    let lineage = input.array().ok_or(CUT)?;

    let mut verifier = Verifier { input, params, question, versions: Vec::new(), key: Vec::new(), message: Vec::new() };
    let chain = verifier.chain()?;
    if !verifier.input.0.is_empty() {
        return Err(Malformed("bytes follow its end"));
    }
    if hash::digest(&params, &lineage, &chain) != *digest {
        return Err(VerifyError::WrongDigest);
    }
    verifier.versions.sort_unstable_by_key(|version| version.height);
    Ok(Answer { versions: verifier.versions })
}

struct Verifier<'a> {
    input: Reader<'a>,
    params: Params,
    question: Question<'a>,
    versions: Vec<Version>,
    /// The key of the version read last.
    key: Vec<u8>,
    message: Vec<u8>,
}

impl<'a> Verifier<'a> {
    /// Reads links, newest first, until the question is answered, and returns the hash of the whole chain.
    fn chain(&mut self) -> Result<Hash> {
        let mut links = Vec::new();
        let older = loop {
            let level = self.input.byte().ok_or(CUT)?;
            if level == END {
                break ZERO;
            }
            let (count, first) = (self.input.varint().ok_or(CUT)?, self.input.varint().ok_or(CUT)?);
            let last = self.input.varint().and_then(|span| first.checked_add(span)).ok_or(CUT)?;
            let mut link = Link { level, count, first, last, root: ZERO };
            link.root = match (self.question.opens(&link), level) {
                (false, _) => self.input.array().ok_or(CUT)?,
                (true, 0) => self.tree()?.hash,
                (true, _) => self.run(count)?,
            };
            links.push(link);
            if self.question.ends_at(&link, self.versions.len()) {
                break self.input.array().ok_or(CUT)?;
            }
        };
        Ok(links.iter().rev().fold(older, |older, link| hash::link_hash(self.params.hash, link, &older)))
    }

    /// Reads an opened RS-tree or version tree, and returns its root.
    fn tree(&mut self) -> Result<Subtree> {
        let mut window = Window::default();
        let root = self.subtree(MAX_LEVEL + 1, &mut window)?;
        window.finish()?;
        Ok(root)
    }

    fn subtree(&mut self, parent_level: u8, window: &mut Window) -> Result<Subtree> {
        let start = self.input.byte().ok_or(CUT)?;
        let level = start % HIDDEN;
        if level >= parent_level {
            return Err(Malformed("a node is not below its parent"));
        }
        if start >= HIDDEN {
            window.hide();
            return Ok(Subtree { level, rank: self.input.byte().ok_or(CUT)?, hash: self.input.array().ok_or(CUT)? });
        }
        if start == ENTRY {
            let (height, value) = self.version()?;
            window.show(self.question.place(&self.key, height))?;
            self.message.clear();
            hash::entry_message(&mut self.message, &self.key, height, &value);
            let hash = hash::hash(self.params.hash, value.domain(), &self.message);
            return Ok(Subtree { level: 0, rank: rank(&hash, self.params.chunk_fanout), hash });
        }
        let count = self.input.byte().ok_or(CUT)?;
        if count < 2 || u32::from(count) > self.params.max_chunk_fanout {
            return Err(Malformed("a node has too few or too many children"));
        }
        let shown_before = window.shown();
        let children = (0..count).map(|_| self.subtree(level, window)).collect::<Result<Vec<_>>>()?;
        if window.shown() == shown_before {
            return Err(Malformed("a node is opened for nothing"));
        }
        self.message.clear();
        hash::node_message(&mut self.message, level, children.iter().copied());
        let hash = hash::hash(self.params.hash, Domain::Node, &self.message);
        Ok(Subtree { level, rank: children[children.len() - 1].rank, hash })
    }

    /// Reads the key's leaf, or the neighbours of the place where it would be, and returns the run's root.
    fn run(&mut self, leaves: u64) -> Result<Hash> {
        let position = self.input.varint().ok_or(CUT)?;
        let count = self.input.byte().filter(|count| (1..=2).contains(count)).ok_or(CUT)?;
        let end = position.checked_add(count.into()).filter(|&end| end <= leaves).ok_or(CUT)?;
        let (places, hashes): (Vec<_>, Vec<_>) = (0..count).map(|_| self.leaf()).collect::<Result<_>>()?;
        let decides = match places[..] {
            [Ordering::Equal] | [Ordering::Less, Ordering::Greater] => true,
            [Ordering::Greater] => position == 0,
            [Ordering::Less] => end == leaves,
            _ => false,
        };
        if !decides {
            return Err(Incomplete("the leaves shown of a run neither hold nor enclose the key"));
        }
        self.climb(position, hashes, leaves)
    }

    fn leaf(&mut self) -> Result<(Ordering, Hash)> {
        let (height, value) = self.version()?;
        let key = core::mem::take(&mut self.key);
        let place = key.as_slice().cmp(self.question.key);
        let history = match self.input.byte().ok_or(CUT)? {
            0 => None,
            1 if place.is_eq() && self.question.opens_history(height) => Some(self.tree()?),
            1 => {
                let root = Subtree::from_bytes(self.input.array().ok_or(CUT)?);
                Some(Subtree { level: root.level.checked_sub(HIDDEN).ok_or(CUT)?, ..root })
            }
            _ => return Err(CUT),
        };
        self.message.clear();
        hash::leaf_message(&mut self.message, &key, height, &value, history.as_ref());
        Ok((place, hash::hash(self.params.hash, Domain::Leaf, &self.message)))
    }

    /// Hashes the adjacent nodes `known`, from `position` in a row of `width`, up to the root of a complete tree.
    fn climb(&mut self, mut position: u64, mut known: Vec<Hash>, mut width: u64) -> Result<Hash> {
        let fanout = u64::from(self.params.fanout);
        while width > 1 {
            let end = position + known.len() as u64;
            let before = position % fanout;
            let after = ((fanout - end % fanout) % fanout).min(width - end);
            self.message.clear();
            self.message.extend_from_slice(self.input.bytes(32 * before as usize).ok_or(CUT)?);
            self.message.extend_from_slice(known.as_flattened());
            self.message.extend_from_slice(self.input.bytes(32 * after as usize).ok_or(CUT)?);
            known.clear();
            known.extend(self.message.chunks(32 * fanout as usize).map(|children| {
                Hash::try_from(children).unwrap_or_else(|_| hash::hash(self.params.hash, Domain::Branch, children))
            }));
            position /= fanout;
            width = width.div_ceil(fanout);
        }
        Ok(known[0])
    }

    /// Reads a key into `self.key`, with its height and value, and notes the version if it is part of the answer.
    fn version(&mut self) -> Result<(Height, Value<'a>)> {
        let asked = self.question.key;
        let shared = self.input.size(asked.len()).ok_or(CUT)?;
        let rest = self.input.sized_bytes().filter(|rest| shared + rest.len() <= MAX_KEY_LEN).ok_or(CUT)?;
        if !rest.is_empty() && rest.first() == asked.get(shared) {
            return Err(Malformed("a key does not share all it can with the key asked for"));
        }
        self.key.clear();
        self.key.extend_from_slice(&asked[..shared]);
        self.key.extend_from_slice(rest);
        let height = self.input.varint().ok_or(CUT)?;
        let len = self.input.size(MAX_VALUE_LEN + 1).ok_or(CUT)?.checked_sub(1);
        let answers = self.question.is_answered_by(&self.key, height);
        if let Some(len) = len.filter(|&len| len > MAX_SHORT_VALUE && !answers) {
            return Ok((height, Value::Long { len: len as u32, hash: self.input.array().ok_or(CUT)? }));
        }
        let value = len.map(|len| self.input.bytes(len).ok_or(CUT)).transpose()?;
        if answers {
            self.versions.push(Version { height, value: value.map(<[u8]>::to_vec) });
        }
        Ok((height, Value::new(self.params.hash, value)))
    }
}
