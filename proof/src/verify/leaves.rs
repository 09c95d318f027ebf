//! Reads the leaves that a proof shows of a run, and checks that they hold or enclose each key, and are no more than that.

use alloc::vec::Vec;
use core::ops::Range;

use super::{CUT, Result, Verifier};
use crate::VerifyError::{self, Incomplete};
use crate::hash::{self, Domain, Hash};
use crate::question::Question;

const UNDECIDED: VerifyError = Incomplete("the leaves shown of a run neither hold nor enclose the key");

impl Verifier<'_> {
    /// Reads a run of `count` leaves that is opened for `question`, and returns its root.
    pub(super) fn leaves(&mut self, question: &Question<'_>, count: u64) -> Result<Hash> {
        if let Some(page) = self.pending.page {
            return self.leaves_of_page(&page, count);
        }
        let mut shown: Vec<(u64, Hash)> = Vec::new();
        // The position after the last leaf shown, and how many of the keys are not above that leaf.
        let mut next = 0;
        let mut passed = 0;
        // Whether the last leaf shown is needed only as the left neighbour of a key that is still to come.
        let mut needs_key_after = false;
        let mut previous_key = Vec::new();
        while shown.is_empty() || passed < question.keys.len() && next < count {
            let stretch =
                self.stretch(count).ok().filter(|stretch| shown.is_empty() || stretch.start > next).ok_or(CUT)?;
            for position in stretch {
                shown.push((position, self.leaf(question)?));
                let found = question.keys.binary_search(&&self.key[..]);
                let (Ok(below) | Err(below)) = found;
                let follows_key = below > passed;
                if self.key <= previous_key || follows_key && position != next || needs_key_after && !follows_key {
                    return Err(UNDECIDED);
                }
                needs_key_after = found.is_err() && !follows_key;
                passed = below + usize::from(found.is_ok());
                next = position + 1;
                previous_key.clone_from(&self.key);
            }
        }
        if needs_key_after && passed == question.keys.len() {
            return Err(UNDECIDED);
        }
        self.path(shown, count, self.params.fanout.into(), Domain::Branch)
    }

    /// Reads the positions of a stretch, in a run of `count` leaves.
    pub(super) fn stretch(&mut self, count: u64) -> Result<Range<u64>> {
        let first = self.number()?;
        Ok(first..first.checked_add(self.number()?).filter(|&end| first < end && end <= count).ok_or(CUT)?)
    }

    /// Reads one leaf and returns its hash. Its key is then in `self.key`.
    pub(super) fn leaf(&mut self, question: &Question<'_>) -> Result<Hash> {
        let (height, value) = self.item(question)?;
        // Reading the version tree overwrites `self.key`.
        let key = self.key.clone();
        let history = match self.input.byte().ok_or(CUT)? {
            0 => None,
            1 if self.pending.opens_version_tree(question, &key, height) => Some(self.tree(&question.about(&[&key]))?),
            1 => {
                let start = self.input.byte().ok_or(CUT)?;
                Some(self.hidden(start)?)
            }
            _ => return Err(CUT),
        };
        self.message.clear();
        hash::leaf_message(&mut self.message, &key, height, &value, history.as_ref());
        self.key = key;
        Ok(hash::hash(self.params.hash, Domain::Leaf, &self.message))
    }
}
