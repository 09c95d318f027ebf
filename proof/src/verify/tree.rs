//! Reads the opened part of an RS-tree or a version tree, and the items that entries and leaves are made of.

use alloc::borrow::ToOwned;
use alloc::vec::Vec;

use super::window::Window;
use super::{CUT, Result, Verifier};
use crate::VerifyError::Malformed;
use crate::encode::{ENTRY, HIDDEN, LONG_HIDDEN, SHORT_HIDDEN_LIMIT};
use crate::hash::{self, Domain, MAX_SHORT_VALUE, Subtree, Value};
use crate::question::Question;
use crate::rank::{MAX_LEVEL, rank};
use crate::{Height, MAX_KEY_LEN, MAX_VALUE_LEN, Version};

const TOO_HIGH: crate::VerifyError = Malformed("a node is not below its parent");
const SHARES_TOO_LITTLE: crate::VerifyError = Malformed("a key does not share all it can with the key asked for");

impl<'a> Verifier<'a> {
    /// Reads a tree that is opened for `question`, and returns its root.
    pub(super) fn tree(&mut self, question: &Question<'_>) -> Result<Subtree> {
        // A version tree is opened for its one key, even in a proof of a key range.
        let mut window = Window::new(self.pending.page.filter(|_| question.keys.is_empty()));
        let root = self.subtree(question, MAX_LEVEL + 1, &mut window)?;
        window.finish(question)?;
        Ok(root)
    }

    fn subtree(&mut self, question: &Question<'_>, parent_level: u8, window: &mut Window<'_>) -> Result<Subtree> {
        let start = self.input.byte().ok_or(CUT)?;
        if start >= HIDDEN {
            window.hide();
            return Some(self.hidden(start)?).filter(|subtree| subtree.level < parent_level).ok_or(TOO_HIGH);
        }
        let level = start;
        if level >= parent_level {
            return Err(TOO_HIGH);
        }
        if start == ENTRY {
            let (height, value) = self.item(question)?;
            window.show(question, &self.key, height)?;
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
        let children = (0..count).map(|_| self.subtree(question, level, window)).collect::<Result<Vec<_>>>()?;
        if window.shown() == shown_before {
            return Err(Malformed("a node is opened for nothing"));
        }
        self.message.clear();
        hash::node_message(&mut self.message, level, children.iter().copied());
        let hash = hash::hash(self.params.hash, Domain::Node, &self.message);
        Ok(Subtree { level, rank: children[children.len() - 1].rank, hash })
    }

    /// Reads the rest of a hidden subtree whose first byte was `start`.
    pub(super) fn hidden(&mut self, start: u8) -> Result<Subtree> {
        let code = start.checked_sub(HIDDEN).ok_or(CUT)?;
        let [level, rank] = if self.params.eras.is_none() {
            [code, self.input.byte().ok_or(CUT)?]
        } else if start == LONG_HIDDEN {
            self.input.array().filter(|&[level, rank]| level.max(rank) >= SHORT_HIDDEN_LIMIT).ok_or(CUT)?
        } else if code < SHORT_HIDDEN_LIMIT * SHORT_HIDDEN_LIMIT {
            [code / SHORT_HIDDEN_LIMIT, code % SHORT_HIDDEN_LIMIT]
        } else {
            return Err(CUT);
        };
        Ok(Subtree { level, rank, hash: self.hash()? })
    }

    /// Reads a key into `self.key`, with its height and value, and notes the version if it answers `question`.
    pub(super) fn item(&mut self, question: &Question<'_>) -> Result<(Height, Value<'a>)> {
        self.item_key()?;
        let height = self.number()?;
        let len = self.input.size(MAX_VALUE_LEN + 1).ok_or(CUT)?.checked_sub(1);
        let answers = self.pending.is_answer(question, &self.key, height);
        if let Some(len) = len.filter(|&len| len > MAX_SHORT_VALUE && !answers) {
            return Ok((height, Value::Long { len: len as u32, hash: self.hash()? }));
        }
        let value = len.map(|len| self.input.bytes(len).ok_or(CUT)).transpose()?;
        if answers {
            let position = self.pending.note_answer(&self.key, height);
            if position == self.versions.len() {
                self.versions.push(Vec::with_capacity(1));
            }
            self.versions[position].push(Version { height, value: value.map(<[u8]>::to_vec) });
        }
        Ok((height, Value::new(self.params.hash, value)))
    }

    fn item_key(&mut self) -> Result<()> {
        if let Some(page) = self.pending.page {
            self.key_after_shared_prefix()?;
            self.shows_next |= page.next == Some(&self.key);
            self.shows_key_in_page |= page.contains(&self.key);
            return Ok(());
        }
        let asked = self.pending.question;
        let position = if asked.keys.len() > 1 { self.input.size(asked.keys.len() - 1).ok_or(CUT)? } else { 0 };
        asked.keys[position].clone_into(&mut self.key);
        self.key_after_shared_prefix()?;
        if asked.reference_for(&self.key) != position {
            return Err(SHARES_TOO_LITTLE);
        }
        Ok(())
    }

    /// Reads a key into `self.key`, which holds its reference key until then.
    fn key_after_shared_prefix(&mut self) -> Result<()> {
        let shared = self.input.size(self.key.len()).ok_or(CUT)?;
        let rest = self.input.sized_bytes().filter(|rest| shared + rest.len() <= MAX_KEY_LEN).ok_or(CUT)?;
        if !rest.is_empty() && rest.first() == self.key.get(shared) {
            return Err(SHARES_TOO_LITTLE);
        }
        self.key.truncate(shared);
        self.key.extend_from_slice(rest);
        Ok(())
    }
}
