use std::collections::BTreeMap;

use colestore_proof::internal::{Domain, FULL_BUCKET, bucket_capacity, hash};
use colestore_runtime::SimDisk;

use super::*;
use crate::block::writes::Writes;
use crate::group::Group;
use crate::hash::binary_tree::sibling_places;
use crate::{Block, Digest, EraParams, Options, Params, Store};

/// A directory, with the keys of each of its groups.
type Fork = (Arc<Directory>, Vec<Vec<u32>>);

fn store() -> Store {
    let mut params = Params::default();
    let mut eras = EraParams::default();
    (eras.bucket_size, eras.fingerprint_bits) = (1, 3);
    // With tiny groups, the simulated disk cuts even a small directory into sections of several pages.
    (params.eras, params.group_size) = (Some(eras), 100);
    Options::new().params(params).simulated(&SimDisk::new(1)).create("/store").unwrap()
}

fn task(store: &Store, parent: &Arc<Directory>, keys: &[u32]) -> Box<DirectoryTask> {
    let params = store.params();
    let mut block = Block::new(0);
    keys.iter().fold(&mut block, |block, key| block.put(key.to_le_bytes(), ""));
    let mut group = Group::new(Digest([0; 32]));
    group.apply(Writes::of(&block), &params, &mut BatchHasher::new(params.hash));
    DirectoryTask::new(store.context(), Update { parent: parent.clone(), keys: Keys::Group(Arc::new(group)) })
}

/// Returns the directory, and the slices that it took.
fn complete(store: &Store, mut task: Box<DirectoryTask>) -> (Arc<Directory>, usize) {
    let mut queue = store.context().disk.queue(&[]);
    (1..).find_map(|slices| Some((task.step(&mut queue).unwrap()?, slices))).unwrap()
}

/// Compares every page with one that is made straight from the definition.
fn check(store: &Store, (directory, groups): &Fork) {
    let (params, shape) = (store.params(), directory.shape);
    let eras = era_params(&params);
    let mut buckets = vec![BTreeMap::new(); shape.buckets as usize];
    for (keys, group) in groups.iter().zip(0u16..) {
        for key in keys {
            let slot = KeySlot::new(&key_hash(params.hash, &key.to_le_bytes()), shape.buckets, &eras);
            buckets[slot.bucket as usize].insert(slot.fingerprint, group);
        }
    }
    let message = |bucket: &BTreeMap<u16, u16>| match bucket.len() > bucket_capacity(&eras) {
        true => vec![FULL_BUCKET],
        false => {
            let entries = bucket.iter().flat_map(|(fingerprint, group)| [fingerprint, group]);
            [bucket.len() as u8].into_iter().chain(entries.flat_map(|number| number.to_le_bytes())).collect()
        }
    };
    let messages: Vec<Vec<u8>> = buckets.iter().map(message).collect();
    let leaves = messages.iter().map(|message| hash(params.hash, Domain::Bucket, message)).collect();
    let tree = BinaryTree::new(leaves, &mut BatchHasher::new(params.hash));
    assert_eq!(directory.root, tree.root());
    for key in (0..3 * shape.buckets as u32).map(u32::to_le_bytes).filter(|_| shape.is_large()) {
        let slot = KeySlot::new(&key_hash(params.hash, &key), shape.buckets, &eras);
        let expected = match slot.bound(&messages[slot.bucket as usize]) {
            None => LastWrite::Never,
            Some(u64::MAX) => LastWrite::Unknown,
            Some(group) => LastWrite::AtMost(group),
        };
        assert_eq!(directory.last_write(&params, &key), expected);
    }
    let mut reader = PageReader::new(store.context(), directory);
    for (messages, number) in messages.chunks(BUCKETS_PER_PAGE as usize).zip(0..) {
        let first = number * BUCKETS_PER_PAGE;
        let above = sibling_places(first, shape.buckets).filter(|&(row, _)| row >= page::ROWS_PER_PAGE);
        let siblings = above.flat_map(|(row, position)| *tree.node(row, position));
        assert_eq!(
            reader.read_page(number).unwrap(),
            messages.concat().into_iter().chain(siblings).collect::<Vec<_>>()
        );
    }
}

#[test]
fn the_directories_of_all_forks_stay_right_while_their_table_goes_back_and_forth() {
    let store = store();
    let mut queue = store.context().disk.queue(&[]);
    for (seed, buckets) in (0..).zip([1, 31, 33, 64, 130, 257, 300, 2, 20, 32, 50, 70]) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut forks: Vec<Fork> = vec![(Arc::new(Directory::empty(store.context(), buckets)), Vec::new())];
        let mut paused = None;
        for _ in 0..60 {
            let back = [0, 0, 0, 1, 2, 3, random.usize(..forks.len())][random.usize(..7)];
            let (parent, mut groups) = forks[forks.len().saturating_sub(back + 1)].clone();
            let keys: Vec<_> = (0..random.u64(1..=buckets / 3 + 2)).map(|_| random.u32(..3 * buckets as u32)).collect();
            let mut task = task(&store, &parent, &keys);
            if random.u8(..4) == 0 {
                // This task is dropped half-way, at once or after others have found the table in use.
                let has_ended = (0..random.u8(..5)).any(|_| task.step(&mut queue).unwrap().is_some());
                paused = Some(task).filter(|_| !has_ended && random.u8(..3) == 0);
            } else {
                groups.push(keys);
                forks.push((complete(&store, task).0, groups));
                check(&store, &forks[forks.len() - 1]);
                paused.take_if(|_| random.bool());
            }
            // Once the older directories are gone, the table drops the entries that only they could see.
            if seed >= 7 && forks.len() > 6 {
                forks.remove([1, 1, 1, 2][random.usize(..4)]);
            }
            forks.get(random.usize(1..forks.len().max(2))).inspect(|fork| check(&store, fork));
        }
        forks[1..].iter().for_each(|fork| check(&store, fork));
    }
}

#[test]
fn a_table_forgets_replaced_entries_only_once_no_directory_can_see_them() {
    let store = store();
    // So few keys fill no bucket.
    let keys = vec![1, 2, 3];
    let next = |parent: Arc<Directory>| complete(&store, task(&store, &parent, &keys)).0;
    let entries = |directory: &Directory| {
        let mut count = 0;
        directory.in_memory().unwrap().shared.table.change(0, 0, |buckets, _| {
            count = buckets.len();
            0
        });
        count
    };
    let first = next(Arc::new(Directory::empty(store.context(), 32)));
    let per_group = keys.len();
    let later = (1..30).fold(first.clone(), |parent, _| next(parent));
    assert_eq!(entries(&later), 30 * per_group);
    check(&store, &(first, vec![keys.clone()]));

    let last = next(later);
    assert_eq!(entries(&last), 5 * per_group, "one for the settled groups, and one for each that a journal reaches");
    check(&store, &(last, vec![keys.clone(); 31]));
}

#[test]
fn neither_a_seal_nor_a_rewind_across_seals_does_more_in_a_larger_directory() {
    let store = store();
    let [small, large] = [1 << 12, 1 << 20].map(|buckets| {
        let mut chain = vec![Arc::new(Directory::empty(store.context(), buckets))];
        let mut slices = Vec::new();
        for (parent, first_key) in [(0, 0), (1, 100), (2, 200), (1, 300), (3, 400)] {
            let (directory, taken) =
                complete(&store, task(&store, &chain[parent], &Vec::from_iter(first_key..first_key + 100)));
            chain.push(directory);
            slices.push(taken);
        }
        let own_bytes = chain[1..].iter().map(|directory| directory.in_memory().unwrap().top.memory());
        (slices, own_bytes.max())
    });
    assert_eq!(small, large);
}
