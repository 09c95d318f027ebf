//! Writes the parts of a proof, in the order that the verifier reads them.

use alloc::vec::Vec;

use crate::hash::{Hash, Link, Subtree, Value};
use crate::params::encode_params;
use crate::question::Question;
use crate::wire::{put_varint, shared_prefix};
use crate::{HashFunction, Height, Params};

pub const MAGIC: [u8; 3] = *b"CSP";
pub const FORMAT_VERSION: u8 = 1;

/// In a tree, starts an entry. A byte below `HIDDEN` starts an opened node of that level.
pub const ENTRY: u8 = 0;
/// In a tree, added to a level to start a subtree that is given by its rank and hash.
pub const HIDDEN: u8 = 0x80;
/// In place of a link's level, ends the chain.
pub const END: u8 = 0xff;

pub struct Encoder<'a> {
    question: Question<'a>,
    function: HashFunction,
    out: Vec<u8>,
}

impl<'a> Encoder<'a> {
    pub fn new(params: &Params, question: Question<'a>, lineage: &Hash) -> Self {
        let mut out = Vec::with_capacity(4096);
        out.extend_from_slice(&MAGIC);
        out.push(FORMAT_VERSION);
        encode_params(params, &mut out);
        out.extend_from_slice(&question.tag(params.hash));
        out.extend_from_slice(lineage);
        Self { question, function: params.hash, out }
    }

    /// Starts a link. One that the question does not open is complete after this.
    pub fn link(&mut self, link: &Link) {
        self.out.push(link.level);
        for number in [link.count, link.first, link.last - link.first] {
            put_varint(&mut self.out, number);
        }
        if !self.question.opens(link) {
            self.hash(&link.root);
        }
    }

    pub fn node(&mut self, level: u8, children: usize) {
        self.out.extend_from_slice(&[level, children as u8]);
    }

    pub fn hidden(&mut self, subtree: &Subtree) {
        self.out.extend_from_slice(&[HIDDEN + subtree.level, subtree.rank]);
        self.hash(&subtree.hash);
    }

    /// An entry of a tree. `value` is the whole value if the entry answers the question.
    pub fn entry(&mut self, key: &[u8], height: Height, value: Shown<'_>) {
        self.out.push(ENTRY);
        self.version(key, height, value);
    }

    /// Starts the leaves of a run: the position of the first, and how many follow.
    pub fn leaves(&mut self, position: u64, count: usize) {
        put_varint(&mut self.out, position);
        self.out.push(count as u8);
    }

    /// A leaf of a run. If it has a history, follow it with the version tree, opened or `hidden`.
    pub fn leaf(&mut self, key: &[u8], height: Height, value: Shown<'_>, has_history: bool) {
        self.version(key, height, value);
        self.out.push(has_history.into());
    }

    pub fn hash(&mut self, hash: &Hash) {
        self.out.extend_from_slice(hash);
    }

    /// Ends the proof with the hash of the links not shown, or `None` if all were needed.
    pub fn finish(mut self, older: Option<&Hash>) -> Vec<u8> {
        match older {
            Some(older) => self.hash(older),
            None => self.out.push(END),
        }
        self.out
    }

    fn version(&mut self, key: &[u8], height: Height, value: Shown<'_>) {
        let shared = shared_prefix(key, self.question.key);
        put_varint(&mut self.out, shared as u64);
        put_varint(&mut self.out, (key.len() - shared) as u64);
        self.out.extend_from_slice(&key[shared..]);
        put_varint(&mut self.out, height);
        let hashed = match value {
            Shown::Whole(Some(bytes)) if self.question.is_answered_by(key, height) => {
                put_varint(&mut self.out, bytes.len() as u64 + 1);
                return self.out.extend_from_slice(bytes);
            }
            Shown::Whole(value) => Value::new(self.function, value),
            Shown::Hashed(value) => value,
        };
        let (code, bytes) = hashed.parts();
        put_varint(&mut self.out, code.into());
        self.out.extend_from_slice(bytes);
    }
}

/// A value as the prover holds it. A long value that is no part of the answer need not be read.
#[derive(Clone, Copy)]
pub enum Shown<'a> {
    Whole(Option<&'a [u8]>),
    Hashed(Value<'a>),
}
