//! What a chain's own code uses: the write buffer, the tree of proposals and the async reads.

use std::hash::Hash;
use std::ops::{RangeBounds, RangeFull};

use colestore::{
    Block, BufferScan, Bytes, Committed, Height, History, Proposal, ProposalTree, Query, Result, Savepoint, Scan,
    Snapshot, Store, Version, WriteBuffer,
};

use crate::Shareable;

// A type that is returned as `impl Trait` has no name. So its method is called in a function that never runs, and the
// result is passed to one of these.

fn is_future_of<T>(_: impl Future<Output = T>) {}
fn is_send(_: impl Send) {}

#[test]
fn write_buffers_keep_their_types() {
    fn with_any<K: AsRef<[u8]>, V: AsRef<[u8]>, Keys: RangeBounds<K>>() {
        let _: fn(&WriteBuffer, K) -> Result<Option<Bytes>> = WriteBuffer::get;
        let _: fn(&mut WriteBuffer, K, V) -> Result<()> = WriteBuffer::put;
        let _: fn(&mut WriteBuffer, K) -> Result<()> = WriteBuffer::delete;
        let _: fn(&WriteBuffer, K) -> BufferScan<'_> = WriteBuffer::scan_prefix;
        let _: fn(&WriteBuffer, Keys) -> BufferScan<'_> = WriteBuffer::scan_range;
    }
    with_any::<&str, Vec<u8>, RangeFull>();
    implements!(BufferScan<'static>: DoubleEndedIterator<Item = Result<(Bytes, Bytes)>> + Shareable);

    let _: fn(&Snapshot) -> WriteBuffer = WriteBuffer::new;
    let _: fn(&mut WriteBuffer) -> Savepoint = WriteBuffer::savepoint;
    let _: [fn(&mut WriteBuffer, Savepoint) -> Result<()>; 2] = [WriteBuffer::roll_back, WriteBuffer::release];
    let _: fn(WriteBuffer, Height) -> Result<Block> = WriteBuffer::into_block;
    implements!(WriteBuffer: Shareable + 'static);
    implements!(Savepoint: Shareable + 'static);
}

#[test]
fn proposal_trees_keep_their_types() {
    fn with_any<Id: Clone + Eq + Hash>() {
        let _: fn(&Store, Id) -> ProposalTree<Id> = ProposalTree::<Id>::new;
        let _: fn(&ProposalTree<Id>, &Id) -> Option<Snapshot> = ProposalTree::<Id>::get;
        let _: fn(&ProposalTree<Id>, &Id, &Block) -> Result<Proposal> = ProposalTree::<Id>::propose;
        let _: fn(&ProposalTree<Id>, Id, Proposal) -> Result<()> = ProposalTree::<Id>::insert;
        let _: fn(&ProposalTree<Id>, &Id) -> Result<Committed> = ProposalTree::<Id>::commit;
        implements!(ProposalTree<Id>: std::fmt::Debug);
    }
    with_any::<[u8; 32]>();
    let _: fn(&Proposal) -> Proposal = Proposal::share;
    // A proposal is not `Clone`, so this reaches its snapshot, as it did in 0.1.0.
    let _: fn(Proposal) -> Snapshot = |proposal| proposal.clone();
    implements!(ProposalTree<[u8; 32]>: Shareable + 'static);
}

#[test]
fn async_reads_keep_their_types() {
    fn with_any<K: AsRef<[u8]>>(snapshot: &Snapshot, buffer: &WriteBuffer, key: fn() -> K, keys: &[K], at: Height) {
        is_future_of::<Result<Option<Bytes>>>(snapshot.get_async(key()));
        is_future_of::<Result<Vec<Option<Bytes>>>>(snapshot.get_many_async::<K>(keys));
        is_future_of::<Result<Snapshot>>(snapshot.at_async(at));
        is_future_of::<Result<Vec<u8>>>(snapshot.prove_async(key(), Query::Latest));
        is_future_of::<Result<Vec<u8>>>(snapshot.prove_many_async::<K>(keys, Query::Latest));
        is_future_of::<Result<Option<Bytes>>>(buffer.get_async(key()));
    }
    let _ = with_any::<&str>;

    fn with_iterators(scan: &mut Scan, history: &mut History) {
        is_future_of::<Option<Result<(Bytes, Bytes)>>>(scan.next_async());
        is_future_of::<Option<Result<(Bytes, Bytes)>>>(scan.next_back_async());
        is_future_of::<Option<Result<Version<Bytes>>>>(history.next_async());
    }
    let _ = with_iterators;
}

#[test]
fn async_reads_can_move_between_threads() {
    fn with(snapshot: &Snapshot, buffer: &WriteBuffer, scan: &mut Scan, history: &mut History, keys: &[Bytes]) {
        is_send(snapshot.get_async("key"));
        is_send(snapshot.get_many_async(keys));
        is_send(snapshot.at_async(0));
        is_send(snapshot.prove_async("key", Query::Latest));
        is_send(snapshot.prove_many_async(keys, Query::Latest));
        is_send(buffer.get_async("key"));
        is_send(scan.next_async());
        is_send(scan.next_back_async());
        is_send(history.next_async());
    }
    let _ = with;
}
