//! A scan passes a deleted key once. The work is counted in the keys that it has to look at.

use colestore::{Options, Store};

use super::*;
use crate::async_reads::block_on;
use crate::common::chain::{params, with_eras};
use crate::node::Medium;

const ORDERS: u32 = 200;

/// An order book whose best orders come first in a scan in this direction.
struct Book {
    store: Store,
    reverse: bool,
}

impl Book {
    fn key(&self, price: u32, order: u32) -> Vec<u8> {
        let place = u64::from(price) << 32 | u64::from(order);
        [&b"book/"[..], &if self.reverse { !place } else { place }.to_be_bytes()].concat()
    }

    /// The orders of a turn are better than the resting one, and their prices are scattered among those of all others.
    fn block(&self, turn: u32, places: bool) -> Block {
        let mut block = Block::new(self.store.snapshot().height().unwrap() + 1);
        for order in turn * ORDERS..(turn + 1) * ORDERS {
            block.write(&self.key(order.wrapping_mul(2_654_435_761) % 100, order), places.then_some(b"open"));
        }
        block
    }

    fn take_turn(&self, turn: u32) {
        [true, false].into_iter().for_each(|places| _ = self.store.commit(&self.block(turn, places)).unwrap());
    }

    /// How many keys a scan looks at before it finds the resting order.
    fn cost_of_best(&self, snapshot: &Snapshot) -> u32 {
        let mut scan = snapshot.scan_prefix("book/");
        let mut keys = std::iter::from_fn(|| block_on(scan.next_key_async(self.reverse)).unwrap()).zip(0..);
        let ((best, _), passed) = keys.find(|((_, value), _)| value.is_some()).unwrap();
        assert_eq!(best, self.key(100, 0));
        passed
    }
}

/// Runs `test` on books with thousands of removed orders: in groups and in runs, in both directions, under both presets.
fn for_each_book(test: impl Fn(&Book)) {
    for params in [params(1_000, 4, 2), params(100_000, 4, 2), with_eras(params(1_000, 4, 2), 4, 16)] {
        for reverse in [false, true] {
            let store = Medium::simulated().apply(Options::new()).params(params).create("/store").unwrap();
            let book = Book { store, reverse };
            book.store.commit(Block::new(0).put(book.key(100, 0), [7; 2_000])).unwrap();
            (0..30).for_each(|turn| book.take_turn(turn));
            assert_eq!(book.cost_of_best(&book.store.snapshot()), 30 * ORDERS);
            test(&book);
        }
    }
}

#[test]
fn the_next_scan_pays_only_for_the_orders_that_were_removed_since() {
    for_each_book(|book| {
        for turn in 30..130 {
            assert_eq!(book.cost_of_best(&book.store.snapshot()), 0);
            book.take_turn(turn);
            assert_eq!(book.cost_of_best(&book.store.snapshot()), ORDERS);
        }
    });
}

#[test]
fn that_also_holds_if_only_proposals_are_scanned() {
    for_each_book(|book| {
        for turn in 30..50 {
            book.store.commit(&book.block(turn, true)).unwrap();
            let proposal = book.store.propose(&book.block(turn, false)).unwrap();
            assert!(book.cost_of_best(&proposal) <= 2 * ORDERS);
            book.store.commit_proposal(proposal).unwrap();
        }
    });
}

#[test]
fn a_short_rewind_or_many_other_scans_do_not_bring_the_deleted_keys_back() {
    for_each_book(|book| {
        let tip = book.store.snapshot().height().unwrap();
        book.take_turn(30);
        book.cost_of_best(&book.store.snapshot());
        book.store.rewind(tip).unwrap();
        assert!(book.cost_of_best(&book.store.snapshot()) <= ORDERS);

        let snapshot = book.store.snapshot();
        (0..30_000).for_each(|prefix| assert!(snapshot.scan_prefix(format!("other/{prefix}/")).next().is_none()));
        assert_eq!(book.cost_of_best(&snapshot), 0);
    });
}
