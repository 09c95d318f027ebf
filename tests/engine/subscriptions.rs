//! The commits and rewinds that a store announces.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::Duration;

use colestore::{Block, ChainEvent, Error, Height, IoBackend, Params, Store, Subscription};

use crate::common::chain::{Generator, params};
use crate::common::model::Model;
use crate::common::seeds::for_each_seed;
use crate::compare::height_in;
use crate::node::{Medium, Node, options};

/// Applies an event to a subscriber's copy of the chain, which must then have the event's digest.
fn apply(copy: &mut Model, event: ChainEvent) {
    let info = match event {
        ChainEvent::Committed { info, block, .. } => {
            copy.commit(&block.unwrap());
            info
        }
        ChainEvent::Rewound { info, .. } => {
            assert!(Some(info.height) < copy.height());
            copy.rewind(info.height);
            info
        }
        other => panic!("{other:?}"),
    };
    assert_eq!((copy.height(), copy.digest()), (Some(info.height), info.digest));
    assert_eq!(copy.block(info.height).metadata(), &info.metadata[..]);
}

/// The events that are there now, as `+HEIGHT` for a commit and `-HEIGHT` for a rewind.
fn ready_events(subscription: &mut Subscription) -> String {
    let events = std::iter::from_fn(|| subscription.next_timeout(Duration::ZERO).unwrap());
    let name = |event| match event {
        ChainEvent::Committed { info, .. } => format!("+{}", info.height),
        ChainEvent::Rewound { info, .. } => format!("-{}", info.height),
        other => panic!("{other:?}"),
    };
    events.map(name).collect()
}

fn commit(store: &Store, heights: std::ops::RangeInclusive<Height>) {
    for height in heights {
        store.commit(Block::new(height).put("a", "1").put("b", "2")).unwrap();
    }
}

#[test]
fn a_subscriber_on_another_thread_follows_every_way_to_change_the_chain() {
    for_each_seed(2, |seed| {
        let mut source = Generator::new(seed);
        let params = params(24, 2, 1);
        let mut node = Node::new(Medium::real(IoBackend::Sync), params, options().reorg_window(1_000));
        let subscription = node.store().subscribe().with_writes();
        let subscriber = thread::spawn(move || {
            let mut copy = Model::new(params);
            for event in subscription {
                apply(&mut copy, event.unwrap());
                if copy.block(copy.height().unwrap()).metadata() == b"the last block" {
                    break;
                }
            }
            copy.digest()
        });
        node.extend(&mut source, 1);
        for _ in 0..60 {
            let ancestor = node.tip() - source.rng.u64(..=3.min(node.tip() - node.lowest_rewind()));
            let blocks = source.blocks(node.tip() + 1, 3);
            match source.rng.u8(..5) {
                0 => node.rewind(ancestor),
                1 => node.switch_fork(ancestor, &source.blocks(ancestor + 1, 3)),
                2 => {
                    node.store().commit_many(&blocks).unwrap();
                    for block in &blocks {
                        node.model.commit(block);
                    }
                }
                3 => {
                    node.store().commit_proposal(node.store().propose(&blocks[0]).unwrap()).unwrap();
                    node.model.commit(&blocks[0]);
                }
                _ => node.commit(&blocks[0]),
            }
        }
        node.commit(Block::new(node.tip() + 1).set_metadata("the last block"));
        assert_eq!(subscriber.join().unwrap(), node.model.digest());
    });
}

#[test]
fn a_subscriber_that_lags_hears_of_the_lowest_rewind_however_deep() {
    for_each_seed(4, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 40);
        let mut subscription = node.store().subscribe();
        let mut lowest = node.tip();
        for _ in 0..3 {
            node.rewind(height_in(&mut source.rng, node.lowest_rewind(), node.tip() - 1));
            lowest = lowest.min(node.tip());
            node.extend(&mut source, 5);
        }
        let commits: String = (lowest + 1..=node.tip()).map(|height| format!("+{height}")).collect();
        assert_eq!(ready_events(&mut subscription), format!("-{lowest}{commits}"));
    });
}

#[test]
fn what_changes_no_block_is_not_announced() {
    let node = Node::simulated(params(2, 2, 1), options());
    let store = node.store();
    commit(store, 1..=5);
    let mut subscription = store.subscribe();
    commit(store, 5..=5);
    store.rewind(5).unwrap();
    store.switch_fork(3, &[Block::new(9)]).unwrap_err();
    store.propose(&Block::new(6)).unwrap();
    store.prune(3).unwrap();
    assert!(subscription.next_timeout(Duration::from_millis(1)).unwrap().is_none());
    commit(store, 6..=6);
    assert_eq!(ready_events(&mut subscription), "+6");
}

#[test]
fn a_subscription_starts_at_any_readable_height_and_has_writes_within_the_window() {
    let node = Node::simulated(params(2, 2, 1), options().reorg_window(2));
    let store = node.store();
    let mut early = store.subscribe_from(0).unwrap();
    commit(store, 3..=9);
    assert_eq!(ready_events(&mut early), "+3+4+5+6+7+8+9");
    assert_eq!(ready_events(&mut store.subscribe_from(8).unwrap()), "+8+9");
    assert_eq!(ready_events(&mut store.subscribe_from(10).unwrap()), "");
    assert!(matches!(store.subscribe_from(11), Err(Error::NotCommitted { .. })));

    let mut with_writes = store.subscribe_from(3).unwrap().with_writes();
    assert!(matches!(with_writes.next(), Some(Err(Error::OutsideWindow { height: 3, .. }))));
    assert!(with_writes.next().is_none());
    store.prune(2).unwrap();
    assert!(matches!(store.subscribe_from(7), Err(Error::Pruned { .. })));
}

#[test]
fn a_waiting_task_is_woken_by_a_commit_and_by_the_closing_of_the_store() {
    #[derive(Default)]
    struct Wakes(AtomicUsize);
    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }
    let wakes = Arc::new(Wakes::default());
    let waker = Waker::from(wakes.clone());
    let context = &mut Context::from_waker(&waker);
    let mut node = Node::simulated(Params::default(), options());
    let mut subscription = node.store().subscribe();
    {
        let mut next = pin!(subscription.next_async());
        assert!(next.as_mut().poll(context).is_pending());
        commit(node.store(), 1..=1);
        assert_eq!(wakes.0.load(SeqCst), 1);
        assert!(matches!(next.poll(context), Poll::Ready(Some(Ok(ChainEvent::Committed { block: None, .. })))));
    }
    let mut next = pin!(subscription.next_async());
    assert!(next.as_mut().poll(context).is_pending());
    node.close();
    assert_eq!(wakes.0.load(SeqCst), 2);
    assert!(matches!(next.poll(context), Poll::Ready(None)));
}

#[test]
fn closing_the_store_ends_a_blocked_subscriber_which_does_not_keep_it_open() {
    let mut node = Node::new(Medium::real(IoBackend::Sync), Params::default(), options());
    let mut idle = node.store().subscribe();
    let blocked = node.store().subscribe();
    let subscriber = thread::spawn(move || blocked.count());
    node.close();
    assert_eq!(subscriber.join().unwrap(), 0);
    node.restart();
    assert!(matches!(idle.next_timeout(Duration::MAX), Err(Error::Halted { .. })));
}
