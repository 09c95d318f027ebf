//! Memory, the log and the work of one step stay bounded, whatever the blocks are. Bytes are counted, never time.

use std::path::Path;

use allocation_counter::measure;
use colestore::{Block, Bytes, Height, IoBackend, Options, Params, Query, Retention, Store, verify};
use colestore_runtime::SimDisk;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::common::chain::{Generator, params, random_bytes};
use crate::common::presets::{compact, in_both_presets};
use crate::node::{Medium, Node, options};

const MIB: u64 = 1 << 20;

fn random_block(height: Height, writes: usize, value_len: usize) -> Block {
    let mut rng = fastrand::Rng::with_seed(height);
    let mut block = Block::new(height);
    for _ in 0..writes {
        block.put(random_bytes(&mut rng, 32), random_bytes(&mut rng, value_len));
    }
    block
}

fn empty_block(height: Height) -> Block {
    let mut block = Block::new(height);
    block.set_metadata(height.to_le_bytes().repeat(4));
    block
}

fn simulated(params: Params, options: Options) -> (SimDisk, Store) {
    let disk = SimDisk::new(1);
    let store = options.simulated(&disk).params(params).create("/store").unwrap();
    (disk, store)
}

fn bytes_of(disk: &SimDisk, is_wanted: fn(&Path) -> bool) -> u64 {
    disk.files().iter().filter(|(path, _)| is_wanted(path)).map(|(_, len)| len).sum()
}

fn is_log(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "log")
}

/// The most heap memory that opening takes.
fn peak_of_opening(options: &Options, dir: &Path) -> u64 {
    measure(|| drop(options.clone().read_only(true).open(dir).unwrap())).bytes_max
}

#[test]
fn a_flushed_huge_block_takes_no_memory_when_the_store_opens() {
    let medium = Medium::real(IoBackend::Uring);
    let (options, dir) = (medium.apply(options()), medium.dir());
    let huge = random_block(1, 640, 64 << 10);
    let (key, value) = huge.writes().next().unwrap();
    let mut blocks = vec![huge.clone()];
    // First it is the newest block, then the waiting group, then an older group of the reorg window.
    for next in [random_block(2, 10, 32), random_block(3, 20, 32), random_block(4, 17, 1 << 20), empty_block(5)] {
        let store = options.open_or_create(&dir).unwrap();
        let committed = store.commit(&blocks[blocks.len() - 1]).unwrap();
        store.wait_for_merges().unwrap();
        drop(store);
        let ordinary_groups = if committed.height == 4 { 18 * MIB } else { 0 };
        let peak = peak_of_opening(&options, &dir);
        assert!(peak < 6 * MIB + ordinary_groups, "{peak} bytes after block {}", committed.height);

        let snapshot = options.open(&dir).unwrap().snapshot();
        assert_eq!(snapshot.get(key).unwrap().as_deref(), value);
        let proof = snapshot.prove(key, Query::Latest).unwrap();
        assert_eq!(verify(&proof, &committed.digest, key, Query::Latest).unwrap().value(), value);
        blocks.push(next);
    }
}

#[test]
fn a_store_that_opened_without_its_oversized_group_agrees_with_the_model() {
    in_both_presets(params(30, 2, 1), |params| {
        let mut source = Generator::new(3);
        let mut node = Node::simulated(params, options().reorg_window(6));
        for round in 0..8 {
            node.commit(&random_block(node.next_height(&source), 100, 32));
            node.extend(&mut source, round % 3);
            node.store().wait_for_merges().unwrap();
            let before = node.store().status().group_memory_bytes;
            node.restart();
            assert!(node.store().status().group_memory_bytes < before);
            node.compare(&mut source, 20);
            node.restart();
            node.extend(&mut source, 1);
            node.rewind((node.tip() - round.min(1) * source.rng.u64(..12)).max(node.lowest_rewind()));
            node.compare(&mut source, 20);
        }
        node.check_files();
    });
}

#[test]
fn empty_blocks_with_metadata_take_bounded_memory_log_and_files() {
    let (disk, store) = simulated(Params::default(), options());
    store.commit(Block::new(0).put("alice", "100")).unwrap();
    let mut peaks = Vec::new();
    for height in 1..=6000 {
        store.commit(&empty_block(height)).unwrap();
        store.step_background();
        assert!(store.status().group_memory_bytes < MIB, "at block {height}");
        if height % 3000 == 0 {
            store.wait_for_merges().unwrap();
            assert!(bytes_of(&disk, is_log) < MIB && disk.files().len() < 32, "{:?}", disk.files());
            peaks.push((
                store.status().group_memory_bytes,
                peak_of_opening(&options().simulated(&disk.fork(1)), "/store".as_ref()),
            ));
        }
    }
    let allowance = 3000 * 10;
    assert!(peaks[1].0 < peaks[0].0 + allowance && peaks[1].1 < peaks[0].1 + 2 * allowance, "{peaks:?}");
    let snapshot = store.snapshot();
    for height in 1..=6000 {
        assert_eq!(snapshot.block(height).unwrap().metadata, empty_block(height).metadata());
    }
    assert_eq!(store.read_block(7).unwrap().metadata(), empty_block(7).metadata());
    assert!(store.commit(&empty_block(7)).unwrap().repeated && store.commit(&Block::new(7)).is_err());
}

#[test]
fn empty_blocks_leave_the_disk_of_a_pruned_store() {
    in_both_presets(Params::default(), |params| {
        let (disk, store) = simulated(params, options().retention(Retention::Blocks(40)));
        for height in 0..3000 {
            store.commit(&empty_block(height)).unwrap();
        }
        store.wait_for_merges().unwrap();
        assert!(bytes_of(&disk, |path| !is_log(path)) <= 32 << 10, "{:?}", disk.files());
        assert_eq!(store.snapshot().block(2960).unwrap().metadata, empty_block(2960).metadata());
    });
}

#[test]
fn a_pipeline_of_empty_proposals_takes_bounded_memory() {
    let (_disk, store) = simulated(Params::default(), options());
    let mut pipeline = std::collections::VecDeque::from([store.propose(&empty_block(0)).unwrap()]);
    let mut extend = |heights: std::ops::Range<Height>| {
        for height in heights {
            pipeline.push_back(pipeline[pipeline.len() - 1].propose(&empty_block(height)).unwrap());
            if pipeline.len() > 3 {
                store.commit_proposal(pipeline.pop_front().unwrap()).unwrap();
                store.step_background();
            }
        }
    };
    extend(1..1000);
    // The simulated disk is on the heap too, and holds 36 bytes for each block. A record in memory has over 150.
    let grown = measure(|| extend(1000..4000)).bytes_current;
    assert!(grown < 3000 * 100, "{grown} bytes");
    let newest = &pipeline[pipeline.len() - 1];
    (0..4000).for_each(|height| assert_eq!(newest.block(height).unwrap().metadata, empty_block(height).metadata()));
}

#[test]
fn the_metadata_of_idle_stretches_survives_seals_rewinds_restarts_and_snapshots() {
    crate::common::seeds::for_each_seed(6, |seed| {
        let (mut node, mut source) = Node::random(seed);
        let has_all_metadata = |store: &Store, node: &Node| {
            for height in store.status().lowest_read.unwrap()..=node.tip() {
                let metadata = store.snapshot().block(height).unwrap().metadata;
                assert_eq!(metadata, node.model.block(height).metadata(), "block {height}");
            }
        };
        for round in 0..10 {
            node.extend(&mut source, 4);
            for _ in 0..source.rng.u32(10..70) {
                let mut block = Block::new(node.tip() + 1);
                let len = [0, 1, 32, 256][source.rng.usize(..4)];
                node.commit(block.set_metadata(random_bytes(&mut source.rng, len)));
            }
            node.extend(&mut source, 3);
            match round % 4 {
                0 => node.restart(),
                1 => node = node.fork(),
                2 if seed % 2 == 0 => _ = node.prune(100),
                _ => {}
            }
            node.rewind(node.tip().saturating_sub(source.rng.u64(..50)).max(node.lowest_rewind()));
            has_all_metadata(node.store(), &node);
            has_all_metadata(node.fork().store(), &node);
        }
        let mut file = Vec::new();
        let digest = node.store().export(&mut file).unwrap().digest;
        let options = Medium::simulated().apply(options());
        drop(options.restore(&file[..], "/copy", &digest).unwrap());
        has_all_metadata(&options.open("/copy").unwrap(), &node);
        assert!(options.check("/copy").unwrap().damage.is_empty());
        node.check_files();
    });
}

#[test]
fn a_snapshot_cannot_bring_metadata_for_a_block_that_is_still_to_come() {
    let (_disk, store) = simulated(Params::default(), options());
    for height in 0..40 {
        store.commit(&empty_block(height)).unwrap();
    }
    let mut file = Vec::new();
    let digest = store.export(&mut file).unwrap().digest;
    // The file is its magic and version, one chunk, and the empty chunk. Each chunk starts with a length and a checksum.
    let (chunk, end) = (20..file.len() - 12, file.len());
    // The chunk ends with the last row, which is a height, a length and 32 bytes, and then an empty section.
    let last_row = chunk.end - 8 - 34;
    for (height, is_accepted) in [(39, true), (40, false), (0, false)] {
        file[last_row] = height;
        let checksum = xxh3_64_with_seed(&file[chunk.clone()], 0);
        file[12..20].copy_from_slice(&checksum.to_le_bytes());
        file[end - 8..].copy_from_slice(&xxh3_64_with_seed(&[], checksum).to_le_bytes());
        match Medium::simulated().apply(options()).restore(&file[..], "/copy", &digest) {
            Ok(_) => assert!(is_accepted, "a row at height {height}"),
            Err(error) => assert!(!is_accepted && error.to_string().contains("metadata"), "{error}"),
        }
    }
}

#[test]
fn the_log_follows_the_bytes_of_tiny_blocks_and_of_rewound_ones() {
    in_both_presets(Params::default(), |params| {
        let (disk, store) = simulated(params, options());
        for height in 0..2000 {
            store.commit(Block::new(height).put("key", height.to_le_bytes())).unwrap();
            store.step_background();
            // A page for each block would be 8 MiB.
            assert!(bytes_of(&disk, is_log) < 3 * MIB, "at block {height}");
        }
        for fork in 0..200 {
            store.switch_fork(1999, &[random_block(2000, 1, 60_000 + fork)]).and_then(|_| store.rewind(1999)).unwrap();
            store.step_background();
            assert!(bytes_of(&disk, is_log) < 6 * MIB, "at fork {fork}");
        }
        let reopened = options().simulated(&disk.fork(1)).open("/store").unwrap();
        assert_eq!(reopened.status().digest, store.status().digest);
    });
}

#[test]
fn a_small_value_does_not_keep_its_block_in_memory() {
    let medium = Medium::real(IoBackend::Uring);
    let store = medium.apply(options()).create(medium.dir()).unwrap();
    store.commit(random_block(1, 1000, 1000).put("counter", "1")).unwrap();
    let snapshot = store.snapshot();
    let kept: Vec<Bytes> = vec![
        snapshot.get("counter").unwrap().unwrap(),
        snapshot.get_many(&["counter"]).unwrap().remove(0).unwrap(),
        snapshot.scan_prefix("counter").next().unwrap().unwrap().1,
        snapshot.history("counter", ..).unwrap().next().unwrap().unwrap().value.unwrap(),
    ];
    drop((snapshot, store));
    let freed = -measure(|| drop(kept)).bytes_current;
    assert!(freed < 1000, "the values held {freed} bytes");
}

#[test]
fn walking_the_reorg_window_reads_each_group_back_once() {
    let (disk, store) = simulated(params(4000, 10, 5), options());
    let digests: Vec<_> = (0..40).map(|height| store.commit(&random_block(height, 500, 32)).unwrap().digest).collect();
    store.wait_for_merges().unwrap();
    // A store that has just opened holds only its two newest groups.
    let store = options().simulated(&disk.fork(1)).open("/store").unwrap();
    let one_group = measure(|| drop(store.read_block(0).unwrap())).bytes_total;
    let walk = measure(|| {
        for (height, digest) in (0..).zip(&digests) {
            assert_eq!(store.snapshot_at(height).unwrap().digest(), *digest);
            assert_eq!(store.read_block(height).unwrap().len(), 500);
        }
    });
    // Reading a group back for each call would allocate about eighty times as much.
    assert!(walk.bytes_total < 10 * one_group, "{} bytes, and {one_group} for one group", walk.bytes_total);
}

#[test]
fn no_slice_of_a_flush_or_merge_writes_much_however_large_the_values() {
    const VALUE: usize = 128 << 10;
    let mut params = params(1000, 4, 2);
    params.group_bytes = 4 << 20;
    // Distinct keys have large values to copy, and one key that is written again and again has a large history.
    for keys in [u64::MAX, 8] {
        let (disk, store) = simulated(params, options());
        let run_bytes = || bytes_of(&disk, |path| !is_log(path));
        for height in 0..25 {
            let mut block = Block::new(height);
            for key in (height * 8..).take(8).map(|key| key % keys) {
                block.put(key.to_be_bytes(), vec![height as u8; VALUE]);
            }
            store.commit(&block).unwrap();
            let mut before = run_bytes();
            while store.step_background() {
                let written = run_bytes().saturating_sub(std::mem::replace(&mut before, run_bytes()));
                assert!(written <= 5 * MIB / 4, "a slice wrote {written} bytes after block {height}");
            }
        }
        assert!(run_bytes() > 32 * MIB, "no merge has run");
        drop(store);
        assert!(options().simulated(&disk).check("/store").unwrap().damage.is_empty());
    }
}

#[test]
fn a_proof_of_a_list_stops_reading_once_it_is_too_long() {
    let (_disk, store) = simulated(compact(params(1, 4, 1)), options().reorg_window(0));
    let keys: Vec<[u8; 1]> = (0..12).map(|key| [key]).collect();
    let value = vec![7; 8 * MIB as usize];
    // Three runs of 96 MiB pass the limit, and a fourth has more.
    for height in 1..=4 {
        let mut block = Block::new(height);
        keys.iter().for_each(|key| _ = block.put(key, &value));
        store.commit(&block).unwrap();
    }
    store.commit(Block::new(5).put("other", "")).unwrap();

    let error = store.snapshot().prove_many(&keys, Query::Range { from: 1, to: 5 }).unwrap_err();
    assert!(error.to_string().contains("would pass 256 MiB"), "{error}");
    let read_mib = store.status().cache.page_reads * 4096 / MIB;
    assert!((256..270).contains(&read_mib), "{read_mib} MiB were read");
}
