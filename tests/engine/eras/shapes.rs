//! Chains of extreme shapes, each on an archive and on a pruned store.

use colestore::{MAX_VALUE_LEN, Query};

use super::{archive_and_pruned, key, small_eras};
use crate::common::chain::{keys_of_first_bucket, params, with_eras};
use crate::common::model::directory::{Bucket, Slot};
use crate::compare;

#[test]
fn the_first_eras_have_an_empty_bottom_run() {
    for mut node in archive_and_pruned(small_eras()) {
        for block in 0..10 {
            node.put_keys(block..block + 8);
            node.compare_own_keys();
            if node.open_era().index == 1 {
                assert_eq!(node.closed_era().bottom.unwrap().count, 0);
                node.try_everything();
            }
        }
        assert_eq!(node.open_era().index, 2);
    }
}

#[test]
fn a_store_whose_every_key_is_deleted_empties_its_bottom_run_and_fills_it_again() {
    for mut node in archive_and_pruned(small_eras()) {
        (0..5).for_each(|block| node.put_keys(8 * block..8 * block + 8));
        node.pass_eras(2, |node| node.put_keys(0..8));
        assert_eq!(node.closed_era().bottom.unwrap().count, 40);

        node.delete_keys(0..40);
        node.pass_eras(3, |node| {
            node.delete_keys(0..8);
            node.compare_own_keys();
        });
        assert_eq!(node.closed_era().bottom.unwrap().count, 0);
        assert_eq!(node.store().snapshot().scan().count(), 0);
        node.try_everything();

        node.pass_eras(2, |node| node.put_keys(20..28));
        assert_eq!(node.closed_era().bottom.unwrap().count, 8);
        node.try_everything();
    }
}

#[test]
fn a_block_larger_than_an_era_ends_it_at_the_next_seal() {
    for mut node in archive_and_pruned(small_eras()) {
        // Each is more than a third of all before it, so it outgrows the era that those have sized.
        for (index, writes) in (0..).zip([100, 200, 400, 800]) {
            node.put_keys(0..writes);
            assert_eq!(node.open_era().index, index);
            node.compare_own_keys();
        }
        node.try_everything();
        node.pass_eras(3, |node| node.put_keys(0..150));
        node.try_everything();
    }
}

#[test]
fn eras_follow_a_state_that_grows_and_shrinks_a_hundredfold() {
    const SMALL: u64 = 16;
    for mut node in archive_and_pruned(with_eras(params(32, 3, 1), 3, 2)) {
        node.put_keys(0..SMALL);
        node.pass_eras(3, |node| node.put_keys(0..SMALL));
        assert_eq!(node.open_era().length, 2);

        (SMALL..100 * SMALL).step_by(48).for_each(|first| node.put_keys(first..first + 48));
        node.pass_eras(2, |node| node.put_keys(0..48));
        assert_eq!(node.closed_era().bottom.unwrap().count, 100 * SMALL);
        assert!(node.open_era().length > 16);
        node.try_everything();

        (SMALL..100 * SMALL).step_by(48).for_each(|first| node.delete_keys(first..first + 48));
        node.compare_own_keys();
        node.pass_eras(4, |node| node.put_keys(0..SMALL));
        assert_eq!(node.closed_era().bottom.unwrap().count, SMALL);
        assert_eq!(node.open_era().length, 2);
        node.try_everything();
    }
}

#[test]
fn long_runs_of_empty_blocks_may_lie_anywhere_in_an_era() {
    for mut node in archive_and_pruned(with_eras(params(8, 2, 1), 3, 2)) {
        node.commit_with(|_| {});
        node.pass_eras(3, |node| {
            for _ in 0..150 {
                node.commit_with(|block| _ = block.set_metadata(block.height().to_le_bytes()));
            }
            node.put_keys(node.tip() % 5..node.tip() % 5 + 8);
            node.compare_own_keys();
        });
        (0..300).for_each(|_| node.commit_with(|_| {}));
        node.try_everything();

        // The empty blocks on both sides of each era's end, as far as they can be read.
        let snapshot = node.store().snapshot();
        let around = node.model.seal_heights().into_iter().flat_map(|seal| [seal - 1, seal, seal + 1]);
        for height in around.filter(|&height| height >= node.lowest_read()) {
            let block = snapshot.block(height).unwrap();
            assert_eq!(block.digest, node.model.digest_at(height));
            assert_eq!(block.metadata, node.model.block(height).metadata());
            compare::proof(&snapshot, &node.model, key(4).as_bytes(), Query::At(height));
        }
    }
}

#[test]
fn a_value_of_16_mib_sizes_eras_by_its_bytes_and_goes_through_compactions() {
    let mut params = with_eras(params(8, 2, 1), 4, 1);
    params.group_bytes = 1 << 20;
    let value = vec![7; MAX_VALUE_LEN];
    for mut node in archive_and_pruned(params) {
        node.commit_with(|block| _ = block.put("huge", &value));
        node.pass_eras(3, |node| node.put_keys(0..8));
        assert_eq!(node.open_era().length, 5);
        node.check_files();
        let snapshot = node.store().snapshot();
        assert!(snapshot.get("huge").unwrap().unwrap() == value);
        compare::proven_answer(&snapshot, &node.model, b"huge", Query::Latest);
        assert!(compare::proof(&snapshot, &node.model, b"hug", Query::Latest).len() < 2_000);

        node.commit_with(|block| _ = block.delete("huge"));
        node.pass_eras(3, |node| node.put_keys(0..8));
        assert_eq!(node.open_era().length, 1);
        compare::proof(&node.store().snapshot(), &node.model, b"huge", Query::Latest);
    }
}

#[test]
fn keys_ground_into_one_bucket_cost_only_their_own_shortcut() {
    let mut params = with_eras(params(8, 8, 0), 3, 6);
    params.eras.as_mut().unwrap().bucket_size = 2;
    let ground: Vec<Vec<u8>> = keys_of_first_bucket(&params, 64).take(81).collect();
    let (ground_absent, ground) = ground.split_last().unwrap();
    for mut node in archive_and_pruned(params) {
        for keys in ground.chunks(8) {
            node.commit_with(|block| keys.iter().for_each(|key| _ = block.put(key, "ground")));
            node.compare_own_keys();
        }
        node.try_everything();

        let eras = [node.open_era(), node.closed_era()];
        assert!(eras.iter().all(|era| matches!(node.model.directory(era).buckets[0], Bucket::Full)));
        let elsewhere = |key: &String| eras.iter().all(|era| Slot::of(&params, era.buckets, key.as_bytes()).bucket > 0);
        let other_absent = (0..).map(key).find(elsewhere).unwrap();
        let snapshot = node.store().snapshot();
        let size = |key: &[u8]| compare::proof(&snapshot, &node.model, key, Query::Latest).len();
        assert!(2 * size(other_absent.as_bytes()) < size(ground_absent));
    }
}
