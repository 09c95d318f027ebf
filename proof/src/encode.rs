//! Writes the parts of a proof, in the order that the verifier reads them.

use alloc::borrow::ToOwned;
use alloc::vec::Vec;

use crate::era::{EraHeader, RunHeader};
use crate::hash::{Hash, Link, Subtree, Value};
use crate::page::Page;
use crate::params::encode_params;
use crate::pending::Pending;
use crate::question::{MAX_LIST_PROOF_LEN, Question};
use crate::wire::{put_varint, shared_prefix};
use crate::{Height, Params, Preset, Query};

pub const MAGIC: [u8; 3] = *b"CSP";

/// Whether the caller asks about one key, a list of keys or a range of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    OneKey,
    KeyList,
    KeyRange,
}

/// What each format version of proofs stands for. Versions 5 and 6 are not in use.
pub const VERSIONS: [(u8, Preset, Form); 6] = [
    (1, Preset::Classic, Form::OneKey),
    (2, Preset::Compact, Form::OneKey),
    (3, Preset::Classic, Form::KeyList),
    (4, Preset::Compact, Form::KeyList),
    (7, Preset::Classic, Form::KeyRange),
    (8, Preset::Compact, Form::KeyRange),
];

/// In a tree, starts an entry. A byte below `HIDDEN` starts an opened node of that level.
pub const ENTRY: u8 = 0;
/// In a tree, a byte from here up starts a subtree that is given by its level, rank and hash.
pub const HIDDEN: u8 = 0x80;
/// Under `compact`, a hidden subtree's level and rank share its first byte if both are below this.
pub const SHORT_HIDDEN_LIMIT: u8 = 11;
/// Under `compact`, starts any other hidden subtree.
pub const LONG_HIDDEN: u8 = 0xff;
/// In place of a link's level, says that nothing is older.
pub const END: u8 = 0xff;
/// Under `compact` and in place of a link's level, says that the eras follow.
pub const ERAS: u8 = 0xfe;

pub struct Encoder<'a> {
    pub pending: Pending<'a>,
    params: Params,
    /// The prover gives up on a proof that is longer.
    max_len: usize,
    /// In a proof of a key range, the key that the next item's is written relative to.
    previous_key: Vec<u8>,
    out: Vec<u8>,
}

impl<'a> Encoder<'a> {
    pub fn new(params: &Params, form: Form, question: Question<'a>, lineage: &Hash) -> Self {
        let max_len = if form == Form::OneKey { usize::MAX } else { MAX_LIST_PROOF_LEN };
        Self::start(params, form, Pending::new(question), lineage, max_len)
    }

    /// Starts the proof of a page of a key range, which is too long once it passes `max_len` bytes.
    pub fn for_page(params: &Params, page: Page<'a>, query: Query, lineage: &Hash, max_len: usize) -> Self {
        Self::start(params, Form::KeyRange, Pending::for_page(page, query), lineage, max_len)
    }

    fn start(params: &Params, form: Form, pending: Pending<'a>, lineage: &Hash, max_len: usize) -> Self {
        let mut out = Vec::with_capacity(4096);
        out.extend_from_slice(&MAGIC);
        out.extend(VERSIONS.iter().find(|known| (known.1, known.2) == (params.preset(), form)).map(|known| known.0));
        encode_params(params, &mut out);
        if let Some(page) = pending.page {
            let next = page.next.unwrap_or_default();
            put_varint(&mut out, next.len() as u64);
            out.extend_from_slice(next);
        }
        out.extend_from_slice(&pending.tag(params.hash));
        out.extend_from_slice(lineage);
        let previous_key = pending.page.map_or(Vec::new(), |page| page.range.start().to_vec());
        Self { pending, params: *params, max_len, previous_key, out }
    }

    /// Whether the prover should give up. From then on values are left out, so the bytes are no proof.
    pub fn is_too_long(&self) -> bool {
        self.out.len() > self.max_len
    }

    /// Starts a link. One that the question does not open is complete after this.
    pub fn link(&mut self, link: &Link) {
        self.out.push(link.level);
        self.numbers(&[link.count, link.first, link.last - link.first]);
        if !self.pending.question.opens(link) {
            self.hash(&link.root);
        }
    }

    pub fn node(&mut self, level: u8, children: usize) {
        self.out.extend_from_slice(&[level, children as u8]);
    }

    pub fn hidden(&mut self, subtree: &Subtree) {
        let Subtree { level, rank, .. } = *subtree;
        if self.params.eras.is_none() {
            self.out.extend_from_slice(&[HIDDEN + level, rank]);
        } else if level.max(rank) < SHORT_HIDDEN_LIMIT {
            self.out.push(HIDDEN + SHORT_HIDDEN_LIMIT * level + rank);
        } else {
            self.out.extend_from_slice(&[LONG_HIDDEN, level, rank]);
        }
        self.hash(&subtree.hash);
    }

    /// An entry of a tree that is opened for `opened_for`. `value` must be whole if `Pending::is_answer` holds.
    pub fn entry(&mut self, opened_for: &Question<'_>, key: &[u8], height: Height, value: Shown<'_>) {
        self.out.push(ENTRY);
        self.item(opened_for, key, height, value);
    }

    /// Starts a stretch of a run's leaves: the position of the first, and how many follow.
    pub fn stretch(&mut self, position: u64, count: u64) {
        self.numbers(&[position, count]);
    }

    /// A leaf of a run. If it has a history, follow it with the version tree, opened or `hidden`.
    pub fn leaf(&mut self, opened_for: &Question<'_>, key: &[u8], height: Height, value: Shown<'_>, has_history: bool) {
        self.item(opened_for, key, height, value);
        self.out.push(has_history.into());
    }

    /// Ends the links, since the eras follow.
    pub fn start_eras(&mut self) {
        self.out.push(ERAS);
    }

    pub fn era(&mut self, era: &EraHeader) {
        self.numbers(&[era.index, era.first_group, era.length, era.buckets, era.runs, era.start, era.end - era.start]);
    }

    /// A bucket's message.
    pub fn bucket(&mut self, message: &[u8]) {
        self.out.extend_from_slice(message);
    }

    /// Starts an opened run of an era.
    pub fn run(&mut self, position: u64, run: &RunHeader) {
        self.numbers(&[position, run.count, run.first_group, run.groups, run.start, run.end - run.start]);
        self.hash(&run.details);
    }

    /// Starts an opened bottom run.
    pub fn bottom(&mut self, count: u64, bytes: u64) {
        self.numbers(&[count, bytes]);
    }

    pub fn hash(&mut self, hash: &Hash) {
        self.out.extend_from_slice(hash);
    }

    /// The hashes that complete a Merkle tree of `width` leaves, of which those at the rising positions `known` are
    /// shown. `node` gives the hash in a row, counted from the leaves, at a position.
    pub fn path<E>(
        &mut self,
        mut known: Vec<u64>,
        mut width: u64,
        fanout: u64,
        mut node: impl FnMut(usize, u64) -> Result<Hash, E>,
    ) -> Result<(), E> {
        let mut row = 0;
        while width > 1 {
            for in_chunk in known.chunk_by(|a, b| a / fanout == b / fanout) {
                let first = in_chunk[0] / fanout * fanout;
                for position in (first..width.min(first + fanout)).filter(|position| !in_chunk.contains(position)) {
                    self.hash(&node(row, position)?);
                }
            }
            known.iter_mut().for_each(|position| *position /= fanout);
            known.dedup();
            width = width.div_ceil(fanout);
            row += 1;
        }
        if known.is_empty() && width > 0 {
            self.hash(&node(row, 0)?);
        }
        Ok(())
    }

    /// Ends the links, since nothing is older.
    pub fn end(&mut self) {
        self.out.push(END);
    }

    pub fn finish(self) -> Vec<u8> {
        self.out
    }

    fn numbers(&mut self, numbers: &[u64]) {
        numbers.iter().for_each(|&number| put_varint(&mut self.out, number));
    }

    fn item_key(&mut self, key: &[u8]) {
        let asked = self.pending.question;
        let shared = if self.pending.page.is_some() {
            let shared = shared_prefix(key, &self.previous_key);
            key.clone_into(&mut self.previous_key);
            shared
        } else {
            let reference = asked.reference_for(key);
            if asked.keys.len() > 1 {
                self.numbers(&[reference as u64]);
            }
            shared_prefix(key, asked.keys[reference])
        };
        self.numbers(&[shared as u64, (key.len() - shared) as u64]);
        self.out.extend_from_slice(&key[shared..]);
    }

    fn item(&mut self, opened_for: &Question<'_>, key: &[u8], height: Height, value: Shown<'_>) {
        self.item_key(key);
        self.numbers(&[height]);
        let answers = self.pending.is_answer(opened_for, key, height);
        if answers {
            self.pending.note_answer(key, height);
        }
        let hashed = match value {
            _ if self.is_too_long() => return,
            Shown::Whole(Some(bytes)) if answers => {
                self.numbers(&[bytes.len() as u64 + 1]);
                return self.out.extend_from_slice(bytes);
            }
            Shown::Whole(value) => Value::new(self.params.hash, value),
            Shown::Hashed(value) => value,
        };
        let (code, bytes) = hashed.parts();
        self.numbers(&[code.into()]);
        self.out.extend_from_slice(bytes);
    }
}

/// A value as the prover holds it. For a long value that is not part of the answer, its hash is enough, so the prover
/// need not read it.
#[derive(Clone, Copy)]
pub enum Shown<'a> {
    Whole(Option<&'a [u8]>),
    Hashed(Value<'a>),
}
