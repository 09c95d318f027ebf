//! The verifier: one pass over the proof that decodes it, checks that it leaves nothing out, and hashes it.
//!
//! This file reads the header and the links. Its neighbours read trees, a run's leaves, Merkle paths and eras, and
//! what is special to key ranges.
//! Memory is proportional to the proof, and recursion stops at `MAX_LEVEL` because levels must fall.

mod eras;
mod key_range;
mod leaves;
mod path;
mod tree;
mod window;

use alloc::vec;
use alloc::vec::Vec;

pub use self::key_range::{verify_key_page, verify_key_range};
use crate::VerifyError::{self, InvalidQuestion, Malformed};
use crate::encode::{END, ERAS, Form, MAGIC, VERSIONS};
use crate::hash::{self, Hash, Link, ZERO};
use crate::params::decode_params;
use crate::pending::Pending;
use crate::question::{Question, sorted_keys};
use crate::wire::Reader;
use crate::{Answer, Digest, MAX_KEY_LEN, MAX_PROOF_KEYS, Params, Query, Version};

const CUT: VerifyError = Malformed("a field is cut short or out of range");

type Result<T> = core::result::Result<T, VerifyError>;

/// Checks that `proof` answers `query` about `key` in the store whose digest is `digest`.
///
/// Take the digest from a header that you trust, and the question from your own code, never from the prover.
///
/// An empty block leaves the digest unchanged, so a digest does not say how high its chain has grown. Take that height
/// from the header too, and ask about nothing later: for a later height the answer describes the digest's own block.
pub fn verify(proof: &[u8], digest: &Digest, key: &[u8], query: Query) -> Result<Answer> {
    let mut answers = check(proof, digest, Form::OneKey, Question { keys: &[key], query })?;
    Ok(answers.swap_remove(0))
}

/// Like [`verify`], for one proof about several keys. Returns an answer for each of `keys`, in their order.
///
/// The list has 1 to [`MAX_PROOF_KEYS`] keys. Their order and any repeats make no difference to the proof.
pub fn verify_many<K: AsRef<[u8]>>(proof: &[u8], digest: &Digest, keys: &[K], query: Query) -> Result<Vec<Answer>> {
    if keys.is_empty() || keys.len() > MAX_PROOF_KEYS {
        return Err(InvalidQuestion("a proof is about 1 to 1,024 keys"));
    }
    let question = Question { keys: &sorted_keys(keys), query };
    let answers = check(proof, digest, Form::KeyList, question)?;
    Ok(keys.iter().map(|key| answers[question.reference_for(key.as_ref())].clone()).collect())
}

/// Reads a proof's magic number, format version and parameters.
fn read_params(input: &mut Reader<'_>, form: Form) -> Result<Params> {
    if input.array() != Some(MAGIC) {
        return Err(Malformed("it does not start like a colestore proof"));
    }
    let version = input.byte().ok_or(CUT)?;
    let known = VERSIONS.into_iter().find(|known| known.0 == version);
    let (_, preset, its_form) = known.ok_or(VerifyError::UnknownVersion(version))?;
    let mismatch = match (its_form, form) {
        (Form::OneKey, Form::KeyList) => "it is about one key, not a list of keys",
        (Form::OneKey, Form::KeyRange) => "it is about one key, not a key range",
        (Form::KeyList, Form::OneKey) => "it is about a list of keys, not one key",
        (Form::KeyList, Form::KeyRange) => "it is about a list of keys, not a key range",
        (Form::KeyRange, Form::OneKey) => "it is about a key range, not one key",
        (Form::KeyRange, Form::KeyList) => "it is about a key range, not a list of keys",
        _ => return decode_params(input, preset).ok_or(Malformed("its parameters are invalid")),
    };
    Err(Malformed(mismatch))
}

fn check_heights(query: Query) -> Result<()> {
    match query {
        Query::Range { from, to } if from > to => Err(InvalidQuestion("the range ends before it starts")),
        _ => Ok(()),
    }
}

/// Returns an answer for each of the question's keys.
fn check(proof: &[u8], digest: &Digest, form: Form, question: Question<'_>) -> Result<Vec<Answer>> {
    if question.keys.iter().any(|key| key.is_empty() || key.len() > MAX_KEY_LEN) {
        return Err(InvalidQuestion("a key has 1 to 1,024 bytes"));
    }
    check_heights(question.query)?;
    let mut input = Reader(proof);
    let params = read_params(&mut input, form)?;
    let mut verifier = Verifier::new(input, params, Pending::new(question));
    verifier.check(digest)?;
    Ok(verifier.versions.into_iter().map(|versions| answer(versions, &question, &params)).collect())
}

/// One key's answer, from its answering versions in any order.
fn answer(mut versions: Vec<Version>, question: &Question<'_>, params: &Params) -> Answer {
    versions.sort_unstable_by_key(|version| version.height);
    if question.from().is_none() {
        versions.drain(..versions.len().saturating_sub(1));
        // A bottom run cannot tell a deleted key from one never written, so with eras no part of the store does.
        versions.retain(|version| version.value.is_some() || params.eras.is_none());
    }
    Answer { versions }
}

struct Verifier<'a> {
    input: Reader<'a>,
    params: Params,
    pending: Pending<'a>,
    /// The answering versions of each key, by its position in `pending`.
    versions: Vec<Vec<Version>>,
    /// The hash of each asked key, once a directory has needed them.
    key_hashes: Vec<Hash>,
    /// The key of the item read last.
    key: Vec<u8>,
    message: Vec<u8>,
    /// Whether an item had the key at which the page of a key range ends early.
    shows_next: bool,
    /// Whether an item had a key in that page.
    shows_key_in_page: bool,
}

impl<'a> Verifier<'a> {
    fn new(input: Reader<'a>, params: Params, pending: Pending<'a>) -> Self {
        Self {
            input,
            params,
            versions: vec![Vec::new(); pending.question.keys.len()],
            key_hashes: Vec::new(),
            key: pending.page.map_or(Vec::new(), |page| page.range.start().to_vec()),
            message: Vec::new(),
            shows_next: false,
            shows_key_in_page: false,
            pending,
        }
    }

    /// Reads the proof from its tag to its end, and checks it against the digest.
    fn check(&mut self, digest: &Digest) -> Result<()> {
        if self.input.array().ok_or(CUT)? != self.pending.tag(self.params.hash) {
            return Err(VerifyError::OtherQuestion);
        }
        let lineage = self.hash()?;
        let chain = self.links()?;
        if !self.input.0.is_empty() {
            return Err(Malformed("bytes follow its end"));
        }
        if hash::digest(&self.params, &lineage, &chain) != *digest {
            return Err(VerifyError::WrongDigest);
        }
        Ok(())
    }

    /// Reads links, newest first, until the question is settled, and returns the hash of the whole chain.
    fn links(&mut self) -> Result<Hash> {
        let question = self.pending.question;
        let mut links = Vec::new();
        let older = loop {
            let level = self.input.byte().ok_or(CUT)?;
            match (level, self.params.eras) {
                (END, _) => break ZERO,
                (ERAS, Some(eras)) => break self.eras(&eras)?,
                (1.., Some(_)) => return Err(Malformed("a run stands outside the eras")),
                _ => {}
            }
            let count = self.number()?;
            let (first, last) = self.heights()?;
            let mut link = Link { level, count, first, last, root: ZERO };
            let keys = self.pending.keys();
            link.root = match (question.opens(&link), level) {
                (false, _) => self.hash()?,
                (true, 0) => self.tree(&question.about(&keys))?.hash,
                (true, _) => self.leaves(&question.about(&keys), count)?,
            };
            links.push(link);
            if self.pending.is_settled_at(first) {
                break self.hash()?;
            }
        };
        Ok(links.iter().rev().fold(older, |older, link| hash::link_hash(self.params.hash, link, &older)))
    }

    fn number(&mut self) -> Result<u64> {
        self.input.varint().ok_or(CUT)
    }

    /// Two heights, of which the second is written as its distance from the first.
    fn heights(&mut self) -> Result<(u64, u64)> {
        let lower = self.number()?;
        Ok((lower, lower.checked_add(self.number()?).ok_or(CUT)?))
    }

    fn hash(&mut self) -> Result<Hash> {
        self.input.array().ok_or(CUT)
    }
}
