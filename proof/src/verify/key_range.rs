//! What a proof of a key range has of its own: the end of its page, the cells of a group, and the stretch of a run.

use alloc::vec::Vec;
use core::cmp::Ordering;
use core::mem::take;

use super::{CUT, Result, Verifier, answer, check_heights, read_params};
use crate::VerifyError::{Incomplete, Malformed};
use crate::encode::Form;
use crate::hash::{Domain, Hash};
use crate::page::{Page, check_key_range};
use crate::pending::Pending;
use crate::question::Question;
use crate::wire::Reader;
use crate::{Answer, Digest, Height, KeyPage, KeyRange, MAX_KEY_LEN, Query};

/// Checks that `proof` answers `query` about every key of `range`, and returns the keys that have an answer, in order.
///
/// Those are the live keys, or for [`Query::Range`] the keys written or deleted at those heights. No key is left out. A
/// proof that ends early is refused as [`Incomplete`]: use [`verify_key_page`] for a range that may not fit in one.
///
/// The digest and the question must come from you, as for [`verify`](crate::verify).
pub fn verify_key_range(
    proof: &[u8],
    digest: &Digest,
    range: &KeyRange,
    query: Query,
) -> Result<Vec<(Vec<u8>, Answer)>> {
    let page = verify_key_page(proof, digest, range, query)?;
    match page.rest {
        None => Ok(page.answers),
        Some(_) => Err(Incomplete("it ends before the key range does")),
    }
}

/// Like [`verify_key_range`], for a proof that the prover may have ended early. You have all of the range only once a
/// page has no [`rest`](KeyPage::rest).
///
/// ```
/// use colestore_proof::{Digest, KeyRange, Query, VerifyError, verify_key_page};
///
/// fn count_orders(fetch: impl Fn(&KeyRange) -> Vec<u8>, trusted: &Digest) -> Result<usize, VerifyError> {
///     let mut orders = 0;
///     let mut rest = Some(KeyRange::prefix("order/alice/"));
///     while let Some(range) = rest {
///         let page = verify_key_page(&fetch(&range), trusted, &range, Query::Latest)?;
///         orders += page.answers.len();
///         rest = page.rest;
///     }
///     Ok(orders)
/// }
///
/// assert!(count_orders(|_| b"not a proof".to_vec(), &Digest([0; 32])).is_err());
/// ```
pub fn verify_key_page(proof: &[u8], digest: &Digest, range: &KeyRange, query: Query) -> Result<KeyPage> {
    check_key_range(range)?;
    check_heights(query)?;
    let mut input = Reader(proof);
    let params = read_params(&mut input, Form::KeyRange)?;
    let next = input.sized_bytes().filter(|next| next.len() <= MAX_KEY_LEN).ok_or(CUT)?;
    let next = Some(next).filter(|next| !next.is_empty());

    let pass = |shortens_keys| {
        let mut verifier = Verifier::new(input, params, Pending::for_page(Page { range, next }, query));
        verifier.pending.shortens_keys = shortens_keys;
        verifier.check(digest).map(|()| verifier)
    };
    // Seven bytes of a proof can stand for a key of 1,024. So long keys are kept only once the digest vouches for them.
    let checked = Some(pass(Some(params.hash))?).filter(|verifier| !verifier.pending.has_stand_ins());
    let verifier = checked.map_or_else(|| pass(None), Ok)?;
    // Without these, a prover could hand out pages that never get through the range.
    if next.is_some_and(|next| !(range.contains(next) && verifier.shows_next && verifier.shows_key_in_page)) {
        return Err(Malformed("it ends early, but not between two stored keys of the range"));
    }

    let Verifier { pending, mut versions, .. } = verifier;
    let question = pending.question;
    let answers = pending.into_answered().map(|(key, at)| (key, answer(take(&mut versions[at]), &question, &params)));
    let answers = answers.filter(|(_, answer)| question.from().is_some() || answer.value().is_some()).collect();
    Ok(KeyPage { answers, rest: next.map(|next| KeyRange { start: next.to_vec(), end: range.end.clone() }) })
}

/// Gives the entries of a group their cells, when the group is opened for a page.
///
/// Each key of the page has three cells of its own. So the tree can hide versions of one key, but never a whole key.
#[derive(Default)]
pub(super) struct PageCells {
    /// The last key of the page that the tree has shown.
    key: Option<Vec<u8>>,
    /// How many keys of the page it has shown.
    keys: u64,
}

impl PageCells {
    /// The cell of all that is above the page, and of the tree's end.
    pub(super) const ABOVE: u64 = u64::MAX - 1;

    pub(super) fn cell(&mut self, page: &Page<'_>, question: &Question<'_>, key: &[u8], height: Height) -> u64 {
        match page.side_of(key) {
            Ordering::Less => 0,
            Ordering::Greater => Self::ABOVE,
            Ordering::Equal => {
                if self.key.as_deref() != Some(key) {
                    self.key = Some(key.to_vec());
                    self.keys += 1;
                }
                4 * self.keys + question.about(&[key]).cell(key, height) as u64
            }
        }
    }
}

impl Verifier<'_> {
    /// Reads a run of `count` leaves that is opened for `page`, and returns its root.
    pub(super) fn leaves_of_page(&mut self, page: &Page<'_>, count: u64) -> Result<Hash> {
        let question = self.pending.question;
        let stretch = self.stretch(count)?;
        let mut shown = Vec::new();
        for position in stretch.clone() {
            shown.push((position, self.leaf(&question)?));
            let side = page.side_of(&self.key);
            let is_first = position == stretch.start;
            let is_last = position + 1 == stretch.end;
            if side.is_lt() && !is_first || side.is_gt() && !is_last {
                return Err(Malformed("it shows a leaf it does not need"));
            }
            if is_first && !side.is_lt() && position > 0 || is_last && !side.is_gt() && stretch.end < count {
                return Err(Incomplete("the leaves shown of a run do not enclose the key range"));
            }
        }
        self.path(shown, count, self.params.fanout.into(), Domain::Branch)
    }
}
