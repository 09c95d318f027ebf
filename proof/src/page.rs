//! The *page* of a key range, which is the part of it that one proof covers, and where a store ends it.

use alloc::vec::Vec;
use core::cmp::Ordering;

use crate::VerifyError::{self, InvalidQuestion};
use crate::era::key_message;
use crate::question::MAX_LIST_PROOF_LEN;
use crate::{KeyRange, MAX_KEY_LEN};

/// The bound just above a key has one more byte.
const MAX_BOUND_LEN: usize = MAX_KEY_LEN + 1;

/// A first guess at the bytes that a key adds to a proof.
const GUESSED_BYTES_PER_KEY: usize = 256;

/// The keys of `range` that are below `next`, or all of them.
#[derive(Clone, Copy, Debug)]
pub struct Page<'a> {
    pub range: &'a KeyRange,
    pub next: Option<&'a [u8]>,
}

impl<'a> Page<'a> {
    /// The lowest key above the page, if any key is.
    pub fn end(&self) -> Option<&'a [u8]> {
        self.next.or(self.range.end())
    }

    /// `Less` for a key below the page, `Equal` for one in it, and `Greater` for one above it.
    pub fn side_of(&self, key: &[u8]) -> Ordering {
        if key < self.range.start() {
            Ordering::Less
        } else if self.end().is_some_and(|end| end <= key) {
            Ordering::Greater
        } else {
            Ordering::Equal
        }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.side_of(key).is_eq()
    }

    /// Appends the page's part of the message that the question's tag comes from.
    pub(crate) fn tag_message(&self, out: &mut Vec<u8>) {
        for bound in [Some(self.range.start()), self.range.end(), self.next] {
            match bound {
                Some(bound) => key_message(out, bound),
                None => out.extend_from_slice(&u16::MAX.to_le_bytes()),
            }
        }
    }
}

/// Refuses a range that no proof can be about.
pub fn check_key_range(range: &KeyRange) -> Result<(), VerifyError> {
    if range.start().len().max(range.end().map_or(0, <[u8]>::len)) > MAX_BOUND_LEN {
        return Err(InvalidQuestion("a bound of the key range is longer than a key"));
    }
    if range.end().is_some_and(|end| end < range.start()) {
        return Err(InvalidQuestion("the key range ends before it starts"));
    }
    Ok(())
}

/// A prover's try at a page.
pub struct PageAttempt {
    /// The keys that the opened groups and runs have in the page, live or not.
    pub stored_keys: usize,
    /// Only a proof if it is within the length that the prover was given.
    pub proof: Vec<u8>,
}

/// Chooses how many stored keys a page has, and returns its proof. `None` means that even a page of one stored key would
/// pass [`MAX_LIST_PROOF_LEN`].
///
/// `attempt(keys, max_len)` proves the page that has the range's first `keys` stored keys, or all if there are fewer. It
/// may give up once the proof is longer than `max_len`. The choice depends only on what `attempt` returns, so every store
/// of a chain makes the same one.
pub fn fit_page<E>(
    max_keys: usize,
    max_bytes: usize,
    mut attempt: impl FnMut(usize, usize) -> Result<PageAttempt, E>,
) -> Result<Option<Vec<u8>>, E> {
    let max_bytes = max_bytes.min(MAX_LIST_PROOF_LEN);
    // A page of one key is given even if it is too long, so that the caller always makes progress.
    let max_len = |keys: usize| if keys == 1 { MAX_LIST_PROOF_LEN } else { max_bytes };
    let first_try = max_keys.min(max_bytes / GUESSED_BYTES_PER_KEY).max(1);

    let mut keys = first_try;
    let mut page = attempt(keys, max_len(keys))?;
    while page.proof.len() > max_len(keys) {
        if keys == 1 {
            return Ok(None);
        }
        keys = (page.stored_keys / 2).max(1);
        page = attempt(keys, max_len(keys))?;
    }
    while keys >= first_try && keys < max_keys && page.stored_keys == keys && page.proof.len() <= max_bytes / 2 {
        keys = max_keys.min(2 * keys);
        let doubled = attempt(keys, max_bytes)?;
        if doubled.proof.len() > max_bytes {
            break;
        }
        page = doubled;
    }
    Ok(Some(page.proof))
}
