//! The learned index, which maps a key to the one page of the state file that can hold it.
//!
//! Each page has a *fence*: the shortest prefix of its first key that sorts above every key of the page before.
//!
//! ```text
//! page     0: ant ape    1: bat bee    2: beet cow
//! fence    (empty)       b             beet
//! ```
//!
//! The index has levels of linear models. A model covers a stretch of fences. It strips the prefix that they share,
//! turns the next bytes into a number, and predicts a position from that number. The bottom level covers the pages'
//! fences, and each level above covers the first fences of the models below it.
//!
//! Invariant: a model predicts the position of each of its fences to within one. A lookup corrects the prediction by
//! comparing the key with the neighbouring fences, which are in memory. So the answer is right whatever the keys are,
//! and costs one page read.

use std::cmp::Ordering;

use colestore_proof::internal::{Reader, put_varint, shared_prefix};

use crate::block::key::head;
use crate::block::record::{put_list, put_sized, take_list};

/// How many bytes of a fence go into its number. The remaining bytes are its *tail*.
const NUMBER_BYTES: usize = 7;
/// The bottom level keeps at most this much of each tail. A key that matches all of a shortened tail may need a second
/// page read.
const MAX_TAIL: usize = 64;
/// The most fences under one model, which bounds the builder's memory.
const MAX_MODEL_LEN: usize = 512;

/// Maps keys to positions in a sorted row of fences.
pub struct Index {
    /// The bottom level first. The last has one model.
    levels: Vec<Level>,
}

#[derive(Default)]
struct Level {
    models: Vec<Model>,
    /// Each fence's number, taken after its model's prefix.
    numbers: Vec<u64>,
    /// Where each fence's tail ends in `tails`. It is empty if no fence has a tail, as with hashed keys.
    tail_ends: Vec<usize>,
    tails: Vec<u8>,
}

/// A line through the first of `len` fences, which is at position `start` of the level. All these fences begin with
/// `prefix`.
struct Model {
    prefix: Box<[u8]>,
    start: usize,
    len: usize,
    slope: f64,
}

/// Turns a string into a number: its first seven bytes, and then its length, capped at eight. Numbers are ordered as
/// their strings are. Two different strings have the same number only if both are longer than seven bytes.
#[inline]
fn number(bytes: &[u8]) -> u64 {
    head(bytes) & !0xff | bytes.len().min(NUMBER_BYTES + 1) as u64
}

#[inline]
fn tail(bytes: &[u8]) -> &[u8] {
    bytes.get(NUMBER_BYTES..).unwrap_or_default()
}

impl Index {
    /// The position of the last fence at or before `key`. If the flag is true, that fence's tail was too long to keep
    /// whole, and the right position may be the one before.
    #[inline]
    pub fn locate(&self, key: &[u8]) -> (usize, bool) {
        self.levels.iter().rev().fold((0, false), |(model, _), level| level.locate(model, key))
    }

    pub(crate) fn len(&self) -> usize {
        self.levels[0].numbers.len()
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_list(out, &self.levels, |out, level| {
            put_list(out, &level.models, |out, model| {
                put_sized(out, &model.prefix);
                put_varint(out, model.len as u64);
                out.extend_from_slice(&model.slope.to_le_bytes());
                for at in model.start..model.start + model.len {
                    out.extend_from_slice(&level.numbers[at].to_le_bytes());
                    put_sized(out, level.tail(at));
                }
            });
        });
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let levels = take_list(input, |input| {
            let mut level = Level::default();
            level.models = take_list(input, |input| {
                let prefix = input.sized_bytes()?.into();
                let len = input.size(MAX_MODEL_LEN).filter(|&len| len > 0)?;
                let model =
                    Model { prefix, start: level.numbers.len(), len, slope: f64::from_le_bytes(input.array()?) };
                for _ in 0..len {
                    level.push_fence(input.u64()?, input.sized_bytes()?);
                }
                Some(model)
            })?;
            Some(level.shrunk())
        })?;
        let stacked = levels.windows(2).all(|pair| pair[0].models.len() == pair[1].numbers.len());
        (stacked && levels.last()?.models.len() == 1).then_some(Self { levels })
    }
}

impl Level {
    #[inline]
    fn tail(&self, at: usize) -> &[u8] {
        let Some(&end) = self.tail_ends.get(at) else { return &[] };
        &self.tails[at.checked_sub(1).map_or(0, |before| self.tail_ends[before])..end]
    }

    fn push_fence(&mut self, number: u64, tail: &[u8]) {
        self.tails.extend_from_slice(tail);
        if !self.tails.is_empty() {
            self.tail_ends.resize(self.numbers.len(), 0);
            self.tail_ends.push(self.tails.len());
        }
        self.numbers.push(number);
    }

    fn shrunk(mut self) -> Self {
        self.numbers.shrink_to_fit();
        self.tail_ends.shrink_to_fit();
        self.tails.shrink_to_fit();
        self
    }

    /// Like `Index::locate`, within one model. `key` must be at or after the model's first fence.
    #[inline]
    fn locate(&self, model: usize, key: &[u8]) -> (usize, bool) {
        let model = &self.models[model];
        let last = model.start + model.len - 1;
        // Most prefixes are empty or short, and `strip_prefix` would call `memcmp` for them.
        if shared_prefix(&model.prefix, key) < model.prefix.len() {
            return (last, false);
        }
        let rest = &key[model.prefix.len()..];
        let x = number(rest);
        let mut at = model.start + model.predict(x.saturating_sub(self.numbers[model.start]));
        let fence = |at: usize| self.numbers[at].cmp(&x).then_with(|| self.tail(at).cmp(tail(rest)));
        while at > model.start && fence(at) == Ordering::Greater {
            at -= 1;
        }
        while at < last && fence(at + 1) != Ordering::Greater {
            at += 1;
        }
        (at, self.numbers[at] == x && self.tail(at).len() == MAX_TAIL && tail(rest).starts_with(self.tail(at)))
    }
}

impl Model {
    #[inline]
    fn predict(&self, distance: u64) -> usize {
        ((distance as f64 * self.slope + 0.5) as usize).min(self.len - 1)
    }
}

/// Builds an index from fences in rising order. The first fence must be empty.
#[derive(Default)]
pub struct IndexBuilder {
    /// Each level, with the fences that are waiting for a model.
    levels: Vec<(Level, Vec<Vec<u8>>)>,
}

impl IndexBuilder {
    /// Adds the next fence.
    pub fn push(&mut self, fence: Vec<u8>) {
        self.push_at(0, fence);
    }

    /// Needs at least one fence.
    pub fn finish(mut self) -> Index {
        for depth in 0.. {
            while !self.levels[depth].1.is_empty() {
                self.add_model(depth);
            }
            if self.levels[depth].0.models.len() == 1 {
                self.levels.truncate(depth + 1);
                break;
            }
        }
        Index { levels: self.levels.into_iter().map(|(level, _)| level.shrunk()).collect() }
    }

    fn push_at(&mut self, depth: usize, fence: Vec<u8>) {
        if depth == self.levels.len() {
            self.levels.push(Default::default());
        }
        debug_assert!(self.levels[depth].1.last().is_none_or(|last| *last < fence), "fences must rise");
        self.levels[depth].1.push(fence);
        if self.levels[depth].1.len() == MAX_MODEL_LEN {
            self.add_model(depth);
        }
    }

    /// Makes one model for as many of the waiting fences as it can. It tries shorter prefixes for as long as that
    /// covers more fences.
    fn add_model(&mut self, depth: usize) {
        let (level, waiting) = &mut self.levels[depth];
        let shared_with = |at: usize| shared_prefix(&waiting[0], &waiting[at.min(waiting.len() - 1)]);
        let mut prefix = shared_with(1);
        let (mut len, mut slope) = fit(waiting, prefix);
        while shared_with(len) < prefix {
            match fit(waiting, shared_with(len)) {
                longer if longer.0 > len => (prefix, (len, slope)) = (shared_with(len), longer),
                _ => break,
            }
        }
        level.models.push(Model { prefix: waiting[0][..prefix].into(), start: level.numbers.len(), len, slope });
        for fence in &waiting[..len] {
            let further = tail(&fence[prefix..]);
            let kept = if depth == 0 { further.len().min(MAX_TAIL) } else { further.len() };
            level.push_fence(number(&fence[prefix..]), &further[..kept]);
        }
        let first = std::mem::take(&mut waiting[0]);
        waiting.drain(..len);
        self.push_at(depth + 1, first);
    }
}

/// Fits a line through the first fence. Returns how many leading fences it predicts to within one position, and its
/// slope. `low` and `high` bound the slopes that suit every fence so far.
fn fit(fences: &[Vec<u8>], prefix: usize) -> (usize, f64) {
    let origin = number(&fences[0][prefix..]);
    let mut low = 0.0;
    let mut high = f64::MAX;
    let mut previous = origin;
    let mut len = 1;
    for fence in &fences[1..] {
        let Some(x) = fence.strip_prefix(&fences[0][..prefix]).map(number).filter(|&x| x > previous) else { break };
        let distance = (x - origin) as f64;
        let cone = (f64::max(low, (len - 1) as f64 / distance), f64::min(high, (len + 1) as f64 / distance));
        if cone.0 > cone.1 {
            break;
        }
        (low, high) = cone;
        previous = x;
        len += 1;
    }
    (len, if len == 1 { 0.0 } else { low.midpoint(high) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_fences_are_predicted_within_one_position_and_located_exactly() {
        let mut random = fastrand::Rng::with_seed(3);
        let shapes: [fn(&mut fastrand::Rng) -> Vec<u8>; 4] = [
            |random| random.u64(..).to_be_bytes().to_vec(),
            |random| [vec![7; 1000], random.u32(..).to_be_bytes().to_vec()].concat(),
            |random| (0..random.usize(1..14)).map(|_| random.u8(..2)).collect(),
            |random| [vec![random.u8(..); random.usize(1..200)], vec![random.u8(..)]].concat(),
        ];
        for shape in shapes {
            let mut fences: Vec<_> = (0..3000).map(|_| shape(&mut random)).chain([Vec::new()]).collect();
            fences.sort();
            fences.dedup();
            let mut builder = IndexBuilder::default();
            fences.iter().for_each(|fence| builder.push(fence.clone()));
            let mut stored = Vec::new();
            builder.finish().encode(&mut stored);
            let index = Index::decode(&mut Reader(&stored)).unwrap();
            for (level, model) in index.levels.iter().flat_map(|level| level.models.iter().map(move |m| (level, m))) {
                let numbers = &level.numbers[model.start..][..model.len];
                assert!(numbers.iter().enumerate().all(|(at, x)| model.predict(x - numbers[0]).abs_diff(at) <= 1));
            }
            for key in fences.iter().cloned().chain((0..3000).map(|_| shape(&mut random))) {
                let expected = fences.partition_point(|fence| *fence <= key) - 1;
                let (found, unsure) = index.locate(&key);
                assert!(found == expected || unsure && found == expected + 1, "{key:?}");
            }
        }
    }
}
