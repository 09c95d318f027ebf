//! The verifier: one pass over the proof that decodes it, checks that it leaves nothing out, and hashes it.
//!
//! This file reads the header and the links. Its neighbours read trees, a run's leaves, Merkle paths and eras.
//! Memory is proportional to the proof, and recursion stops at `MAX_LEVEL` because levels must fall.

mod eras;
mod leaves;
mod path;
mod tree;
mod window;

use alloc::vec;
use alloc::vec::Vec;

use crate::VerifyError::{self, InvalidQuestion, Malformed};
use crate::encode::{END, ERAS, Form, MAGIC, VERSIONS};
use crate::hash::{self, Hash, Link, ZERO};
use crate::params::decode_params;
use crate::question::{Pending, Question, sorted_keys};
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
    match VERSIONS.into_iter().find(|known| known.0 == version).ok_or(VerifyError::UnknownVersion(version))? {
        (_, preset, its_form) if its_form == form => {
            decode_params(input, preset).ok_or(Malformed("its parameters are invalid"))
        }
        (.., Form::OneKey) => Err(Malformed("it is about one key, not a list of keys")),
        (.., Form::KeyList) => Err(Malformed("it is about a list of keys, not one key")),
    }
}

/// Returns an answer for each of the question's keys.
fn check(proof: &[u8], digest: &Digest, form: Form, question: Question<'_>) -> Result<Vec<Answer>> {
    if question.keys.iter().any(|key| key.is_empty() || key.len() > MAX_KEY_LEN) {
        return Err(InvalidQuestion("a key has 1 to 1,024 bytes"));
    }
    if question.from().is_some_and(|from| from > question.to()) {
        return Err(InvalidQuestion("the range ends before it starts"));
    }
    let mut input = Reader(proof);
    let params = read_params(&mut input, form)?;
    if input.array().ok_or(CUT)? != question.tag(params.hash) {
        return Err(VerifyError::OtherQuestion);
    }
    let lineage = input.array().ok_or(CUT)?;

    let mut verifier = Verifier {
        input,
        params,
        pending: Pending::new(question),
        versions: vec![Vec::new(); question.keys.len()],
        key_hashes: Vec::new(),
        key: Vec::new(),
        message: Vec::new(),
    };
    let chain = verifier.links()?;
    if !verifier.input.0.is_empty() {
        return Err(Malformed("bytes follow its end"));
    }
    if hash::digest(&params, &lineage, &chain) != *digest {
        return Err(VerifyError::WrongDigest);
    }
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
    /// The answering versions of each asked key.
    versions: Vec<Vec<Version>>,
    /// The hash of each asked key, once a directory has needed them.
    key_hashes: Vec<Hash>,
    /// The key of the item read last.
    key: Vec<u8>,
    message: Vec<u8>,
}

impl Verifier<'_> {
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
