//! The rules that prover and verifier share: which links a proof opens, and which entries it shows.
//!
//! Together they leave exactly one valid proof for each digest and question.

use core::cmp::Ordering;

use crate::hash::{Domain, Link, hash};
use crate::{HashFunction, Height, Query};

/// A key and a query.
#[derive(Clone, Copy, Debug)]
pub struct Question<'a> {
    pub key: &'a [u8],
    pub query: Query,
}

impl Question<'_> {
    /// The highest height asked about.
    pub fn to(&self) -> Height {
        match self.query {
            Query::Latest => Height::MAX,
            Query::At(to) | Query::Range { to, .. } => to,
        }
    }

    /// The lowest height of a range; `None` for a question about a single value.
    pub fn from(&self) -> Option<Height> {
        match self.query {
            Query::Range { from, .. } => Some(from),
            Query::Latest | Query::At(_) => None,
        }
    }

    /// Where an entry lies. A proof shows the last entry that is `Less`, all that are `Equal`, and the first that is
    /// `Greater`. A question about a single value has none `Equal`: its answer is the last `Less`, if that has the key.
    pub fn place(&self, key: &[u8], height: Height) -> Ordering {
        key.cmp(self.key).then(if height > self.to() {
            Ordering::Greater
        } else if self.from().is_some_and(|from| height >= from) {
            Ordering::Equal
        } else {
            Ordering::Less
        })
    }

    /// Whether a shown entry is part of the answer.
    pub fn is_answered_by(&self, key: &[u8], height: Height) -> bool {
        key == self.key && height <= self.to() && self.from().is_none_or(|from| height >= from)
    }

    /// Whether the proof must look inside this group or run.
    pub fn opens(&self, link: &Link) -> bool {
        link.first <= self.to() && self.from().is_none_or(|from| link.last >= from)
    }

    /// Whether the proof must show the version tree of a key whose latest version in a run has this height.
    pub fn opens_history(&self, latest: Height) -> bool {
        latest > self.from().unwrap_or(self.to())
    }

    /// Whether nothing older than `link` matters, once `found` versions are known.
    pub fn ends_at(&self, link: &Link, found: usize) -> bool {
        self.from().map_or(found > 0, |from| link.first <= from)
    }

    /// A short hash of the question. Soundness does not rest on it: it lets the verifier refuse, by name, a proof made
    /// for another question, even one that happens to answer this question too.
    pub fn tag(&self, function: HashFunction) -> [u8; 8] {
        let (kind, from, to) = match self.query {
            Query::Latest => (0, 0, 0),
            Query::At(height) => (1, 0, height),
            Query::Range { from, to } => (2, from, to),
        };
        let len = (self.key.len() as u16).to_le_bytes();
        let message = [&[kind][..], &from.to_le_bytes(), &to.to_le_bytes(), &len, self.key].concat();
        let hash = hash(function, Domain::Question, &message);
        core::array::from_fn(|at| hash[at])
    }
}
