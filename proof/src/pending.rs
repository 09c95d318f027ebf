//! What a proof has answered so far, which decides what it must still open. Prover and verifier both keep one.

use alloc::borrow::Cow;
use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use crate::era::{EraHeader, key_message};
use crate::hash::{Domain, hash};
use crate::page::Page;
use crate::question::Question;
use crate::{HashFunction, Height, Query};

/// A longer key may be noted by a stand-in, which has one byte more than this.
const LONG_KEY: usize = 64;

/// The caller's question, and which of its keys still wait for an answer.
///
/// For a range of heights, every key stays pending to the end, since an older run may have more of its versions. A key
/// range always has a pending key, since an older run may have a key that the proof has not shown yet.
pub struct Pending<'a> {
    pub question: Question<'a>,
    /// What a proof of a key range covers. The question then has no keys.
    pub page: Option<Page<'a>>,
    is_pending: Vec<bool>,
    /// The keys of the page that an item has answered.
    answered: BTreeMap<Vec<u8>, Answered>,
    /// If this is set, `answered` has a stand-in for each long key, made with this function.
    pub(crate) shortens_keys: Option<HashFunction>,
}

struct Answered {
    /// How many keys had an answer before this one.
    position: usize,
    /// The height of the item that answered last.
    height: Height,
}

impl<'a> Pending<'a> {
    pub fn new(question: Question<'a>) -> Self {
        Self {
            question,
            page: None,
            is_pending: vec![true; question.keys.len()],
            answered: BTreeMap::new(),
            shortens_keys: None,
        }
    }

    pub fn for_page(page: Page<'a>, query: Query) -> Self {
        Self { page: Some(page), ..Self::new(Question { keys: &[], query }) }
    }

    /// Whether an item counts towards the answer, in a group or run that is opened for `opened_for`.
    pub fn is_answer(&self, opened_for: &Question<'_>, key: &[u8], height: Height) -> bool {
        let Some(page) = self.page else { return opened_for.is_answered_by(key, height) };
        page.contains(key)
            && self.question.about(&[key]).is_answered_by(key, height)
            && self.settled_height(key).is_none_or(|answered| answered <= height)
    }

    /// Whether the proof must open the version tree of a leaf, in a run that is opened for `opened_for`.
    pub fn opens_version_tree(&self, opened_for: &Question<'_>, key: &[u8], height: Height) -> bool {
        let is_wanted = match self.page {
            Some(page) => page.contains(key) && self.settled_height(key).is_none(),
            None => opened_for.has_key(key),
        };
        is_wanted && opened_for.opens_history(height)
    }

    /// The height of the version that has answered a point query for a key of the page.
    fn settled_height(&self, key: &[u8]) -> Option<Height> {
        self.answered.get(&*self.noted(key)).filter(|_| self.question.from().is_none()).map(|answered| answered.height)
    }

    /// What `answered` has for a key. A stand-in is longer than any key that is noted whole, so it equals none of them.
    fn noted<'k>(&self, key: &'k [u8]) -> Cow<'k, [u8]> {
        match self.shortens_keys.filter(|_| key.len() > LONG_KEY) {
            Some(function) => [&hash(function, Domain::Key, key)[..], &[0; LONG_KEY + 1 - 32]].concat().into(),
            None => key.into(),
        }
    }

    /// Whether a stand-in has taken the place of an answered key.
    pub(crate) fn has_stand_ins(&self) -> bool {
        self.shortens_keys.is_some() && self.answered.keys().any(|key| key.len() > LONG_KEY)
    }

    /// Notes that the proof has shown an answering version of a key. Returns that key's position among the asked keys.
    /// The keys of a page take their positions in the order of their first answers.
    pub fn note_answer(&mut self, key: &[u8], height: Height) -> usize {
        if self.page.is_some() {
            let position = self.answered.len();
            let answered = self.answered.entry(self.noted(key).into_owned()).or_insert(Answered { position, height });
            answered.height = height;
            return answered.position;
        }
        let position = self.question.reference_for(key);
        self.is_pending[position] = self.question.from().is_some();
        position
    }

    /// The keys of the page that an item has answered, in order, each with its position.
    pub(crate) fn into_answered(self) -> impl Iterator<Item = (Vec<u8>, usize)> {
        self.answered.into_iter().map(|(key, answered)| (key, answered.position))
    }

    /// The positions of the pending keys among the asked keys.
    pub fn positions(&self) -> impl Iterator<Item = usize> {
        (0..self.is_pending.len()).filter(|&position| self.is_pending[position])
    }

    pub fn keys(&self) -> Vec<&'a [u8]> {
        self.positions().map(|position| self.question.keys[position]).collect()
    }

    /// The pending keys that a run can have, if its groups start at `first_group`. For each asked key, `bounds` has the
    /// newest group that can have written it, or `None` if no group did.
    pub fn keys_within(&self, bounds: &[Option<u64>], first_group: u64) -> Vec<&'a [u8]> {
        let positions = self.positions().filter(|&position| bounds[position] >= Some(first_group));
        positions.map(|position| self.question.keys[position]).collect()
    }

    /// The newest group of an era that can have written a pending key, or `None` if no group did.
    pub fn highest_bound(&self, era: &EraHeader, bounds: &[Option<u64>]) -> Option<u64> {
        match self.page {
            Some(_) => self.question.opens_era(era).then_some(u64::MAX),
            None => self.positions().filter_map(|position| bounds[position]).max(),
        }
    }

    fn has_key(&self) -> bool {
        self.page.is_some() || self.positions().next().is_some()
    }

    /// Whether the question is fully answered, once the proof has shown everything from height `lowest` up.
    pub fn is_settled_at(&self, lowest: Height) -> bool {
        self.question.from().map_or_else(|| !self.has_key(), |from| lowest <= from)
    }

    /// Whether the proof must look inside the bottom run beneath this era, once it has shown the era.
    pub fn opens_bottom(&self, era: &EraHeader) -> bool {
        self.question.from().is_none() && era.start <= self.question.to() && self.has_key()
    }

    /// A short hash of the question, which goes in the proof's header. Soundness does not rest on it. It lets the
    /// verifier say that a proof was made for another question, even if that proof happens to answer this one too.
    pub fn tag(&self, function: HashFunction) -> [u8; 8] {
        let (kind, from, to) = match self.question.query {
            Query::Latest => (0, 0, 0),
            Query::At(height) => (1, 0, height),
            Query::Range { from, to } => (2, from, to),
        };
        let kind = if self.page.is_some() { kind + 3 } else { kind };
        let mut message = [&[kind][..], &from.to_le_bytes(), &to.to_le_bytes()].concat();
        match self.page {
            Some(page) => page.tag_message(&mut message),
            None => self.question.keys.iter().for_each(|key| key_message(&mut message, key)),
        }
        let hash = hash(function, Domain::Question, &message);
        core::array::from_fn(|at| hash[at])
    }
}
