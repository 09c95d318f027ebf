//! What a consensus engine needs to run blocks, to prune, and to sync state over a network of its own.

use colestore::{
    Block, BufferScan, Bytes, Committed, Digest, Export, Height, Params, Proposal, Result, Snapshot, SnapshotInfo,
    Store, WriteBuffer,
};

use crate::Shareable;

#[test]
fn write_buffers_keep_their_types() {
    async fn _get_many(buffer: &WriteBuffer, keys: &[&str]) -> Result<Vec<Option<Bytes>>> {
        buffer.get_many_async(keys).await
    }
    async fn _both_ends(mut scan: BufferScan<'_>) -> [Option<Result<(Bytes, Bytes)>>; 2] {
        [scan.next_async().await, scan.next_back_async().await]
    }
    let _: fn(&WriteBuffer, &[Vec<u8>]) -> Result<Vec<Option<Bytes>>> = WriteBuffer::get_many;
}

#[test]
fn proposals_and_pruning_keep_their_types() {
    let _: fn(&Store, &Snapshot, &Block) -> Result<Proposal> = Store::propose_on;
    let _: fn(&Proposal, &Snapshot) -> bool = Proposal::is_built_on;
    let _: fn(&Proposal) -> Block = Proposal::to_block;
    let _: fn(&Store, Height) -> Result<Option<Height>> = Store::prune_below;
}

#[test]
fn exports_and_block_digests_keep_their_types() {
    implements!(Export: Shareable);
    let _: fn(&Store, Option<Height>) -> Result<Export> = Export::new;
    let _: fn(&Export) -> SnapshotInfo = Export::info;
    let _: fn(&Export) -> u64 = Export::id;
    let _: fn(&Export, u64, Vec<u8>) -> Result<Committed> = Export::write_from;
    let _: fn(&Export, u64, usize) -> Result<Vec<u8>> = Export::read_at;
    let _: fn(&Snapshot, Height) -> Result<Option<[u8; 32]>> = Snapshot::chain_hash;
    let _: fn(&Block, &Params, &Digest, Option<[u8; 32]>) -> Result<Digest> = Block::digest_after;
}
