//! Async reads give the answers of blocking ones, on an executor whose thread never touches the disk.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::{env, thread};

use colestore::{Block, IoBackend, Query, WriteBuffer};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::common::chain::params;
use crate::compare::same;
use crate::node::{Medium, Node, options};

/// The numbers of `pread64` and `io_uring_enter`.
const DISK_READS: [i64; 2] = [if cfg!(target_arch = "x86_64") { 17 } else { 67 }, 426];
const EPERM: u32 = 1;

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// The smallest executor. It asks for `Send`, as the multi-threaded ones do.
pub fn block_on<T>(future: impl Future<Output = T> + Send) -> T {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

fn forbid_disk_reads_on_this_thread() {
    let rules = DISK_READS.map(|call| (call, Vec::new())).into();
    let arch = env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Errno(EPERM), arch).unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

/// A store with several runs, of which nothing is cached. Block `h` writes the key `[h % 40]`.
fn cold_node() -> Node {
    let mut node = Node::new(Medium::real(IoBackend::Uring), params(8, 2, 1), options().cache_bytes(0));
    for height in 0..100u8 {
        node.commit(
            Block::new(height.into()).put([height % 40], vec![height; if height % 7 == 0 { 9_000 } else { 900 }]),
        );
    }
    node.restart();
    node
}

#[test]
fn async_reads_answer_without_reading_the_disk_on_their_own_thread() {
    let node = cold_node();
    let model = &node.model;
    let snapshot = node.store().snapshot();
    // The store's threads start here, where they do not inherit the filter.
    block_on(snapshot.get_async([99])).unwrap();
    let misses_before = node.store().status().cache.misses;
    let keys: Vec<[u8; 1]> = (0..45).map(|key| [key]).collect();

    let reads = async {
        let past = snapshot.at_async(50).await.unwrap();
        assert_eq!(past.digest(), model.digest_at(50));
        let mut buffer = WriteBuffer::new(&snapshot);
        buffer.delete([0]).unwrap();
        for key in &keys {
            assert_eq!(snapshot.get_async(key).await.unwrap(), model.get(key));
            assert_eq!(past.get_async(key).await.unwrap(), model.get_at(key, 50));
            assert_eq!(buffer.get_async(key).await.unwrap(), model.get(key).filter(|_| key[0] > 0));
            let proof = snapshot.prove_async(key, Query::Latest).await.unwrap();
            let proven = colestore::verify(&proof, &model.digest(), key, Query::Latest).unwrap();
            assert_eq!(proven.value(), model.get(key).as_deref());

            let mut history = snapshot.history(key, ..).unwrap();
            for version in model.history(key, 0, 99) {
                assert_eq!(history.next_async().await.unwrap().unwrap(), version);
            }
            assert!(history.next_async().await.is_none());
        }
        let values: Vec<_> = keys.iter().map(|key| model.get_at(key, 50)).collect();
        assert_eq!(past.get_many_async(&keys).await.unwrap(), values);
        let proof = snapshot.prove_many_async(&keys, Query::Latest).await.unwrap();
        colestore::verify_many(&proof, &model.digest(), &keys, Query::Latest).unwrap();
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            forbid_disk_reads_on_this_thread();
            block_on(reads);
        });
    });
    assert!(node.store().status().cache.misses > misses_before, "the reads did not reach the disk");
}

#[test]
fn an_async_scan_skips_no_key_when_its_futures_are_dropped() {
    for reverse in [false, true] {
        let node = cold_node();
        let mut scan = node.store().snapshot().at(60).unwrap().scan();
        let mut step = async || if reverse { scan.next_back_async().await } else { scan.next_async().await };
        let mut pairs = Vec::new();
        loop {
            let first_poll = pin!(step()).poll(&mut Context::from_waker(Waker::noop()));
            let next = match first_poll {
                Poll::Ready(next) => next,
                Poll::Pending => block_on(step()),
            };
            let Some(pair) = next else { break };
            pairs.push(pair.unwrap());
        }
        if reverse {
            pairs.reverse();
        }
        same(&pairs, &node.model.scan_at(&[], 60), || format!("the whole state, with reverse {reverse}"));
    }
}
