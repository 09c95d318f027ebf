//! No digest depends on the number of threads, even where there are more of them than cores.

use colestore::{Block, HashFunction, IoBackend, Params};

use crate::common::chain::{params, with_eras};
use crate::node::{Medium, options};

/// Large enough that threads share each block's sorting and hashing, and each slice of a compaction.
fn large_blocks() -> Vec<Block> {
    let mut rng = fastrand::Rng::with_seed(3);
    let block = |height| {
        let mut block = Block::new(height);
        for _ in 0..3_200 {
            let key = rng.u32(..30_000).to_le_bytes();
            if rng.u8(..8) == 0 {
                block.delete(key)
            } else {
                block.put(key, rng.u64(..).to_le_bytes())
            };
        }
        block
    };
    (1..=22).map(block).collect()
}

fn agrees_with_one_thread(params: Params) {
    let blocks = large_blocks();
    let alone = Medium::simulated();
    let alone = alone.apply(options()).params(params).create(alone.dir()).unwrap();
    let expected = alone.commit_many(&blocks).unwrap();

    let medium = Medium::real(IoBackend::Uring);
    let many = medium.apply(options()).hash_threads(7).merge_threads(6);
    let store = many.clone().params(params).create(medium.dir()).unwrap();
    for (block, expected) in blocks.iter().zip(&expected) {
        assert_eq!(store.commit(block).unwrap().digest, expected.digest);
    }
    let mut snapshot_file = Vec::new();
    let newest = store.export(&mut snapshot_file).unwrap();
    drop(store);
    assert!(many.check(medium.dir()).unwrap().damage.is_empty());

    let restored = many.restore(&snapshot_file[..], medium.dir().with_file_name("restored"), &newest.digest).unwrap();
    for block in &blocks[..8] {
        let mut next = Block::new(block.height() + newest.height);
        block.writes().for_each(|(key, _)| _ = next.put(key, "again"));
        assert_eq!(restored.commit(&next).unwrap().digest, alone.commit(&next).unwrap().digest);
    }
}

#[test]
fn many_threads_give_the_digests_of_one_under_classic() {
    agrees_with_one_thread(params(3_000, 3, 1));
}

#[test]
fn many_threads_give_the_digests_of_one_under_compact_with_sha256() {
    let mut params = with_eras(params(3_000, 3, 1), 2, 4);
    params.hash = HashFunction::Sha256;
    agrees_with_one_thread(params);
}
