//! Walks several sorted inputs as one. Merges, compactions and scans all use it.
//!
//! It is a *loser tree*: a tournament in which each inner node remembers the loser of its match. When the winner moves
//! on, it replays only the matches on its own path. So a step costs the logarithm of the number of inputs.
//!
//! ```text
//!            a           the winner
//!            b
//!        d       c       the losers
//!      a   d   b   c     each input's current key
//! ```
//!
//! Invariant: among inputs with equal keys, the one that was listed first comes first.

use std::cmp::Ordering;

use crate::block::key::head;

/// A position in sorted keys.
pub(crate) trait Keyed {
    /// The current key, or `None` at the end.
    fn key(&self) -> Option<&[u8]>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Ascending,
    Descending,
}

impl Order {
    /// `Less` if `a` comes before `b` in this order.
    #[inline]
    pub(crate) fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        if self == Self::Ascending { a.cmp(b) } else { b.cmp(a) }
    }
}

pub(crate) struct Merger<C> {
    inputs: Vec<C>,
    /// The winner, and then the loser of each match. The children of node `n` are `2n` and `2n + 1`, and input `i` is
    /// node `inputs.len() + i`.
    tree: Vec<Contender>,
    order: Order,
}

#[derive(Clone, Copy)]
struct Contender {
    /// Made from the head of the input's key, so that the lower number wins. Most matches need nothing else.
    rank: u64,
    input: usize,
}

impl<C: Keyed> Merger<C> {
    /// Each input must go through its keys in `order`.
    pub(crate) fn new(inputs: Vec<C>, order: Order) -> Self {
        let mut merger = Self { tree: vec![Contender { rank: 0, input: 0 }; inputs.len()], inputs, order };
        if !merger.inputs.is_empty() {
            merger.tree[0] = merger.play(1);
        }
        merger
    }

    /// The input whose key comes first, with its place in the list. `None` once all have ended.
    #[inline]
    pub(crate) fn first(&self) -> Option<(usize, &C)> {
        let input = self.tree.first()?.input;
        self.inputs[input].key().map(|_| (input, &self.inputs[input]))
    }

    /// The key that comes first.
    #[inline]
    pub(crate) fn key(&self) -> Option<&[u8]> {
        self.inputs[self.tree.first()?.input].key()
    }

    /// Lets `step` move the first input on, and finds the new first. There must be one.
    #[inline]
    pub(crate) fn move_first<T>(&mut self, step: impl FnOnce(&mut C) -> T) -> T {
        let input = self.tree[0].input;
        let result = step(&mut self.inputs[input]);
        let mut winner = self.contender(input);
        let mut node = (self.inputs.len() + input) / 2;
        while node > 0 {
            let other = self.tree[node];
            let other_wins = self.wins(other, winner);
            self.tree[node] = if other_wins { winner } else { other };
            winner = if other_wins { other } else { winner };
            node /= 2;
        }
        self.tree[0] = winner;
        result
    }

    pub(crate) fn into_inputs(self) -> Vec<C> {
        self.inputs
    }

    /// Plays all matches at and below a node, and returns their winner.
    fn play(&mut self, node: usize) -> Contender {
        if let Some(input) = node.checked_sub(self.inputs.len()) {
            return self.contender(input);
        }
        let left = self.play(2 * node);
        let right = self.play(2 * node + 1);
        let (winner, loser) = if self.wins(left, right) { (left, right) } else { (right, left) };
        self.tree[node] = loser;
        winner
    }

    #[inline]
    fn contender(&self, input: usize) -> Contender {
        let rank = |key| if self.order == Order::Ascending { head(key) } else { !head(key) };
        Contender { rank: self.inputs[input].key().map_or(u64::MAX, rank), input }
    }

    #[inline]
    fn wins(&self, a: Contender, b: Contender) -> bool {
        if a.rank != b.rank {
            return a.rank < b.rank;
        }
        let by_key = match (self.inputs[a.input].key(), self.inputs[b.input].key()) {
            (Some(a), Some(b)) => self.order.compare(a, b),
            (a, b) => a.is_none().cmp(&b.is_none()),
        };
        by_key.then(a.input.cmp(&b.input)).is_lt()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::VecDeque;

    use super::*;

    /// Counts how often its key is asked for.
    struct List<'a>(VecDeque<Vec<u8>>, &'a Cell<u64>);

    impl Keyed for List<'_> {
        fn key(&self) -> Option<&[u8]> {
            self.1.set(self.1.get() + 1);
            self.0.front().map(Vec::as_slice)
        }
    }

    fn merger<'a>(lists: &[Vec<Vec<u8>>], order: Order, looks: &'a Cell<u64>) -> Merger<List<'a>> {
        Merger::new(lists.iter().map(|keys| List(keys.clone().into(), looks)).collect(), order)
    }

    fn drain(merger: &mut Merger<List<'_>>) -> Vec<(Vec<u8>, usize)> {
        let mut merged = Vec::new();
        while let Some((input, _)) = merger.first() {
            merged.push((merger.move_first(|list| list.0.pop_front().unwrap()), input));
        }
        merged
    }

    #[test]
    fn any_number_of_inputs_merge_in_either_order_and_ties_go_to_the_first() {
        let mut random = fastrand::Rng::with_seed(8);
        for (inputs, order) in (0..40).flat_map(|inputs| [(inputs, Order::Ascending), (inputs, Order::Descending)]) {
            // These keys share their heads, differ only in length, and have the ranks that an ended input has.
            let mut list = |_| {
                let mut keys: Vec<Vec<u8>> = (0..random.usize(..30))
                    .map(|_| {
                        [vec![[0, 255][random.usize(..2)]; random.usize(1..11)], vec![7; random.usize(..2)]].concat()
                    })
                    .collect();
                keys.sort_by(|a, b| order.compare(a, b));
                keys.dedup();
                keys
            };
            let lists: Vec<_> = (0..inputs).map(&mut list).collect();
            let mut expected: Vec<_> =
                (0..).zip(&lists).flat_map(|(input, keys)| keys.iter().map(move |key| (key.clone(), input))).collect();
            expected.sort_by(|a, b| order.compare(&a.0, &b.0));
            assert_eq!(drain(&mut merger(&lists, order, &Cell::new(0))), expected);
        }
    }

    #[test]
    fn a_step_looks_at_few_of_many_inputs() {
        let key = |number: u32| [&[0; 8][..], &number.to_be_bytes()].concat();
        let lists: Vec<Vec<_>> = (0..256).map(|input| (0..20).map(|step| key(step * 256 + input)).collect()).collect();
        let looks = Cell::new(0);
        let steps = drain(&mut merger(&lists, Order::Ascending, &looks)).len() as u64;
        assert!(looks.get() <= steps * 20, "{} looks for {steps} steps", looks.get());
    }
}
