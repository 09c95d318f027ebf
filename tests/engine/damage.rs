//! A flipped bit is named by `check`, and never becomes a wrong answer.

use std::collections::BTreeSet;
use std::path::Path;

use colestore::{Block, Error, Height, Query, Result, Store, verify};
use colestore_runtime::SimDisk;

use crate::common::chain::{Generator, params, with_eras};
use crate::common::image::{DIR, Image, write_file};
use crate::common::model::Model;
use crate::common::model::tree::entry_tree;
use crate::common::presets::preset_for_seed;
use crate::common::seeds::for_each_seed;
use crate::node::{Medium, Node, options};

const PAGE: u64 = 4096;

/// Asks about everything. Each answer must be right, and the first error ends it.
fn read_everything(store: &Store, model: &Model) -> Result<()> {
    let (snapshot, tip) = (store.snapshot(), model.height().unwrap());
    assert_eq!((snapshot.height(), snapshot.digest()), (Some(tip), model.digest()));
    let lowest = snapshot.lowest_read().unwrap();
    assert!(snapshot.scan().collect::<Result<Vec<_>>>()? == model.scan_at(&[], tip));
    for height in lowest..=tip {
        assert_eq!(snapshot.block(height)?.digest, model.digest_at(height));
        let entries = model.entries(height, height);
        assert!(store.read_block(height)?.writes().eq(entries.iter().map(|it| (&it.key[..], it.value.as_deref()))));
    }
    for key in model.keys() {
        assert!(snapshot.history(key, ..)?.collect::<Result<Vec<_>>>()? == model.history(key, lowest, tip));
        let (query, digest) = (Query::At(lowest), model.digest());
        let proof = snapshot.prove(key, query)?;
        assert!(verify(&proof, &digest, key, query).unwrap().versions() == model.answer(key, query, tip));
    }
    Ok(())
}

fn kind_of(path: &Path) -> String {
    path.extension().or(path.file_name()).unwrap().to_string_lossy().into_owned()
}

#[test]
fn a_flipped_bit_in_any_file_is_named_and_never_believed() {
    for_each_seed(4, |seed| {
        let mut source = Generator::new(seed);
        source.max_writes = 14;
        let mut node = Node::simulated(preset_for_seed(seed, params(60, 2, 0)), options().reorg_window(0));
        node.extend(&mut source, 120);
        if seed % 2 == 0 {
            node.prune(30);
        }
        node.store().wait_for_merges().unwrap();
        node.close();
        let mut kinds = BTreeSet::new();
        for (path, len) in node.medium.disk().files().into_iter().filter(|&(_, len)| len > 0) {
            let random = (0..if kind_of(&path) == "log" { 8 } else { 2 }).map(|_| source.rng.u64(..len));
            for offset in random.chain([0, 5, len - 1]) {
                let medium = Medium::Simulated(node.medium.disk().fork(1));
                assert!(medium.disk().flip_bit(&path, offset * 8 + offset % 8));
                let (options, place) = (medium.apply(options()), format!("{} at {offset}", path.display()));
                let report = options.check(medium.dir()).unwrap_or_else(|error| panic!("{place}: {error}"));
                // A log record is named by its start, and may be several pages long.
                let reach = if kind_of(&path) == "log" { 8 * PAGE } else { offset % PAGE };
                let near = |named: u64| (offset.saturating_sub(reach)..=offset).contains(&named);
                let named = report.damage.iter().any(|damage| damage.path == path && near(damage.offset));
                // Parts of the log's files are spare room. A flip there must change nothing.
                assert!(named || kind_of(&path) == "log", "{place}: {report:?}");
                assert!(report.damage.iter().all(|damage| damage.path == path), "{place}: {report:?}");
                kinds.extend(named.then(|| kind_of(&path)));
                match options.open(medium.dir()).and_then(|store| read_everything(&store, &node.model)) {
                    Ok(()) => {}
                    Err(Error::Damaged { path: file, offset, .. }) if named && file == path && near(offset) => {}
                    Err(error) => panic!("{place}: {error}"),
                }
            }
        }
        assert!(kinds.len() >= 6, "{kinds:?}");
    });
}

/// Opens a store of four blocks, in one of whose files a byte is changed under a valid checksum: the first of `pattern`.
fn open_altered(group_size: u32, kind: &str, pattern: impl Fn(&Model) -> Vec<u8>, byte: u8) -> Store {
    let mut node = Node::simulated(params(group_size, 2, 0), options().reorg_window(0));
    (1..=4).for_each(|height| node.commit(&two_keys(height)));
    node.close();
    let (image, pattern) = (Image::read(node.medium.disk()), pattern(&node.model));
    let find = |file: &[u8]| file.windows(pattern.len()).position(|window| window == pattern);
    let mut files = image.0.iter().filter(|(name, _)| name.ends_with(kind));
    let (name, at, mut file) = files.find_map(|(name, file)| Some((name, find(file)?, file.clone()))).unwrap();
    file[at] = byte;
    image.seal_run_page(name, &mut file, at / PAGE as usize);
    write_file(node.medium.disk(), name, &file);
    assert!(!node.options.check(DIR).unwrap().damage.is_empty());
    node.options.open(DIR).unwrap()
}

fn two_keys(height: Height) -> Block {
    Block::new(height).put("first", "").put("second", "").clone()
}

#[test]
fn a_merge_refuses_keys_that_are_out_of_order() {
    let store = open_altered(4, ".state", |_| b"first".to_vec(), b'z');
    store.commit(&two_keys(5)).unwrap();
    assert!(matches!(store.commit(&two_keys(6)), Err(Error::Damaged { .. })));
}

#[test]
fn a_proof_refuses_a_version_tree_of_an_impossible_level() {
    let root = |model: &Model| entry_tree(&model.params(), &model.entries(1, 1)[..1]).encode();
    let proof = open_altered(4, ".state", root, 200).snapshot().prove("absent", Query::Latest);
    assert!(matches!(proof, Err(Error::Damaged { .. })), "{proof:?}");
}

#[test]
fn a_proof_refuses_a_page_whose_leaves_lie_beyond_the_run() {
    // The position of the page's first leaf, its count, and where that leaf starts.
    let header = |_: &Model| [&0u64.to_le_bytes()[..], &[2, 0, 12, 0]].concat();
    let proof = open_altered(4, ".state", header, 64).snapshot().prove("second", Query::At(1));
    assert!(matches!(proof, Err(Error::Damaged { .. })), "{proof:?}");
}

#[test]
fn a_rewind_refuses_a_run_whose_table_lacks_a_block() {
    let record = |model: &Model| [&[2][..], &model.digest_at(2).0].concat();
    let store = open_altered(2, ".version", record, 100);
    let (before, rewound) = (store.snapshot().digest(), store.rewind(2));
    assert!(matches!(rewound, Err(Error::Damaged { .. })), "{rewound:?}");
    assert_eq!(store.snapshot().digest(), before);
}

/// An archive of a few dozen eras, each of six blocks that write the same key.
fn archive_of_short_eras() -> SimDisk {
    let disk = SimDisk::new(1);
    let store =
        options().simulated(&disk).params(with_eras(params(3, 3, 1), 3, 2)).reorg_window(2).create(DIR).unwrap();
    for height in 1..=150u64 {
        store.commit(Block::new(height).put("key", height.to_string())).unwrap();
    }
    store.wait_for_merges().unwrap();
    disk
}

#[test]
fn a_damaged_record_costs_only_its_own_era_even_when_it_is_the_newest() {
    let intact = archive_of_short_eras();
    let records: Vec<_> =
        intact.files().into_iter().map(|(path, _)| path).filter(|path| path.ends_with("ERA")).collect();
    assert!(records.len() > 20);
    for (era, record) in (0..).zip(&records) {
        let disk = intact.fork(era);
        assert!(disk.flip_bit(record, 160));
        let store = options().simulated(&disk).open(DIR).unwrap();
        // More eras are archived above the damaged one.
        for height in 151..=170u64 {
            store.commit(Block::new(height).put("key", height.to_string())).unwrap();
        }
        store.wait_for_merges().unwrap();
        let fails = |&height: &u64| match store.snapshot().get_at("key", height) {
            Err(Error::Damaged { path, .. }) => path == *record,
            read => read.unwrap().unwrap() != height.to_string(),
        };
        assert!((1..=170).filter(fails).eq(6 * era + 1..=6 * era + 6), "era {era}");
        assert_eq!(store.status().damage.iter().map(|damage| &damage.path).collect::<Vec<_>>(), [record]);
        drop(store);
        assert_eq!(options().simulated(&disk).check(DIR).unwrap().damage.len(), 1);
    }
}

#[test]
fn the_status_names_the_damage_that_any_kind_of_read_or_a_merge_has_met() {
    let intact = SimDisk::new(1);
    let store = options().simulated(&intact).params(params(1, 4, 1)).reorg_window(0).create(DIR).unwrap();
    for height in 1..=3u64 {
        store.commit(Block::new(height).put(format!("key-{height}"), "value")).unwrap();
    }
    store.wait_for_merges().unwrap();
    drop(store);
    let file = Path::new(DIR).join("run-00000001.state");
    assert!(intact.flip_bit(&file, 8 * 5000));

    let reads: [fn(&Store) -> Option<Error>; 8] = [
        |store| store.snapshot().get("key-1").err(),
        |store| store.snapshot().get_at("key-1", 2).err(),
        |store| store.snapshot().get_many(&["key-1"]).err(),
        |store| store.snapshot().scan().find_map(Result::err),
        |store| store.snapshot().history("key-1", ..).unwrap().find_map(Result::err),
        |store| store.snapshot().prove("key-1", Query::Latest).err(),
        |store| store.export(std::io::sink()).err(),
        |store| (4..9).find_map(|height| store.commit(Block::new(height).put("other", "value")).err()),
    ];
    for (number, read) in (0..).zip(reads) {
        let store = options().simulated(&intact.fork(number)).open(DIR).unwrap();
        assert!(store.status().damage.is_empty());
        assert!(matches!(read(&store), Some(Error::Damaged { .. })), "read {number}");
        assert_eq!(
            store.status().damage.iter().map(|damage| &damage.path).collect::<Vec<_>>(),
            [&file],
            "read {number}"
        );
    }
}
