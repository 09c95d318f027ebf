//! Stored data keeps opening: stores, a snapshot and proofs of format version 1, in tests/fixtures/v1.
//!
//! Each stored file is squeezed (`common::image::squeeze`). To write the fixtures of a version that is not released yet:
//! `cargo test --test engine -- --ignored write_fixtures`.

use std::fs;
use std::path::{Path, PathBuf};

use colestore::{Block, Error, HashFunction, Height, IoBackend, Params, Query, VerifyError, verify};

use crate::common::chain::{Generator, HOT_KEY, params};
use crate::common::image::{DIR, HEADER, Image, MANIFEST, sealed_manifest, squeeze, unsqueeze};
use crate::common::model::Model;
use crate::compare;
use crate::node::{Medium, Node, options};
use crate::restore::export;

const FIRST: Height = 100;
const TIP: Height = 190;
const EXTENDED_TIP: Height = 300;
const QUERY: Query = Query::Range { from: 150, to: 160 };

/// The hash function, whether the store is pruned, and the digests at `TIP` and `EXTENDED_TIP`.
const STORES: [(HashFunction, bool, [&str; 2]); 4] = [
    (HashFunction::Blake3, false, BLAKE3_DIGESTS),
    (HashFunction::Blake3, true, BLAKE3_DIGESTS),
    (HashFunction::Sha256, false, SHA256_DIGESTS),
    (HashFunction::Sha256, true, SHA256_DIGESTS),
];
const BLAKE3_DIGESTS: [&str; 2] = [
    "0xc7469c5c0fefad73f85c3965f9fbaac3a41397c7ffcb8f92fa52e3b8c662067c",
    "0x2ed0ad9a5576e45b5bf3f0f032b20d49b825c6052fdbd72edb6ca81a8f02d403",
];
const SHA256_DIGESTS: [&str; 2] = [
    "0xfba454263d0eb8f3bcaa9ae0fae4c83f9e5523ba9a74cf35b08cd914a4a271ef",
    "0xea7dbb0934333a14ff854b7671bc880ed148f1b3c6ba25885cfafb16e00bba18",
];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1").join(name)
}

fn store_name(hash: HashFunction, pruned: bool) -> String {
    format!("{}-{hash}.store", if pruned { "pruned" } else { "archive" })
}

fn fixed_params(hash: HashFunction) -> Params {
    let mut params = params(12, 2, 1);
    (params.hash, params.group_bytes, params.fanout) = (hash, 1 << 20, 2);
    (params.chunk_fanout, params.max_chunk_fanout) = (2, 4);
    params
}

/// Empty blocks, metadata, deletes, values that lie apart, a long history, and one run of many pages.
fn block(height: Height) -> Block {
    let mut block = Block::new(height);
    block.set_metadata(&height.to_be_bytes()[8 - height as usize % 3..]);
    match height % 13 {
        0 => return block,
        1 => block.delete(HOT_KEY).put("long", vec![height as u8; if height.is_multiple_of(3) { 1100 } else { 70 }]),
        _ => block.put(HOT_KEY, height.to_string()).put([b'k', height as u8 % 7], ""),
    };
    if height == FIRST + 1 {
        (0..2_100u16).for_each(|number| _ = block.put(number.to_be_bytes(), ""));
    }
    block
}

fn model(hash: HashFunction) -> Model {
    Model::with_blocks(fixed_params(hash), &(FIRST..=TIP).map(block).collect::<Vec<_>>())
}

/// Each file is its name, a line feed, its `u32` length and its bytes.
fn pack(image: &Image) -> Vec<u8> {
    let files = image
        .0
        .iter()
        .map(|(name, bytes)| [name.as_bytes(), b"\n", &(bytes.len() as u32).to_le_bytes(), bytes].concat());
    squeeze(&files.collect::<Vec<_>>().concat())
}

fn unpack(name: &str) -> Image {
    let bytes = unsqueeze(&fs::read(fixture(name)).unwrap());
    let mut rest = &bytes[..];
    let files = std::iter::from_fn(|| {
        let name = rest.split_off(..=rest.iter().position(|&byte| byte == b'\n')?)?;
        let len = u32::from_le_bytes(*rest.split_off(..4)?.first_chunk()?);
        Some((str::from_utf8(name).unwrap().trim_end().to_owned(), rest.split_off(..len as usize)?.to_vec()))
    });
    Image(files.collect())
}

#[test]
#[ignore = "rewrites the fixtures"]
fn write_fixtures() {
    fs::create_dir_all(fixture("")).unwrap();
    for (hash, pruned, _) in STORES {
        let mut node = Node::simulated(fixed_params(hash), options().reorg_window(4));
        (FIRST..TIP).for_each(|height| node.commit(&block(height)));
        if pruned {
            node.prune(60);
        }
        node.store().wait_for_merges().unwrap();
        // The manifest knows nothing of these, since the store is not closed.
        node.commit(Block::new(TIP).put("rewound", ""));
        node.rewind(TIP - 1);
        node.commit(&block(TIP));
        fs::write(fixture(&store_name(hash, pruned)), pack(&Image::read(node.medium.disk()))).unwrap();
        fs::write(fixture(&format!("{hash}.proof")), node.store().snapshot().prove(HOT_KEY, QUERY).unwrap()).unwrap();
        if pruned && hash == HashFunction::Blake3 {
            fs::write(fixture("pruned-blake3.snapshot"), squeeze(&export(&node))).unwrap();
        }
        (TIP + 1..=EXTENDED_TIP).for_each(|height| node.commit(&block(height)));
        println!("{hash}: {} {}", node.model.digest_at(TIP), node.model.digest());
    }
}

fn read_rewind_and_extend(mut node: Node, digests: [&str; 2]) {
    let mut source = Generator::new(1);
    assert_eq!(node.store().status().digest.to_string(), digests[0]);
    assert!(node.store().status().levels.len() >= 3);
    node.check_files();
    node.compare(&mut source, 8);
    for key in [HOT_KEY, b"long", &2_000u16.to_be_bytes()] {
        compare::key_reads(&node.store().snapshot(), &node.model, key, node.lowest_read(), TIP);
        compare::proof(&node.store().snapshot(), &node.model, key, Query::At(node.lowest_read()));
    }
    node.rewind(node.lowest_rewind().max(FIRST + 30));
    (node.tip() + 1..=EXTENDED_TIP).for_each(|height| node.commit(&block(height)));
    node.note_retention();
    assert_eq!(node.store().status().digest.to_string(), digests[1]);
    node.check_files();
}

#[test]
fn stores_of_version_1_open_and_extend_to_fixed_digests() {
    for (hash, pruned, digests) in STORES {
        let medium = Medium::real(if pruned { IoBackend::Sync } else { IoBackend::Uring });
        fs::create_dir(medium.dir()).unwrap();
        for (name, bytes) in unpack(&store_name(hash, pruned)).0 {
            fs::write(medium.dir().join(name), bytes).unwrap();
        }
        let store = medium.apply(options()).open(medium.dir()).unwrap();
        assert_eq!(store.status().lowest_read, Some(if pruned { TIP - 59 } else { FIRST }));
        read_rewind_and_extend(Node::adopt(store, model(hash), medium, options()), digests);
    }
}

fn snapshot() -> Vec<u8> {
    unsqueeze(&fs::read(fixture("pruned-blake3.snapshot")).unwrap())
}

#[test]
fn a_snapshot_of_version_1_restores_and_extends_to_fixed_digests() {
    let medium = Medium::simulated();
    let store = medium.apply(options()).restore(&snapshot()[..], DIR, &BLAKE3_DIGESTS[0].parse().unwrap()).unwrap();
    read_rewind_and_extend(Node::adopt(store, model(HashFunction::Blake3), medium, options()), BLAKE3_DIGESTS);
}

#[test]
fn proofs_of_version_1_verify_and_newer_ones_are_refused_by_name() {
    for (hash, digests) in [(HashFunction::Blake3, BLAKE3_DIGESTS), (HashFunction::Sha256, SHA256_DIGESTS)] {
        let (mut proof, digest) = (fs::read(fixture(&format!("{hash}.proof"))).unwrap(), digests[0].parse().unwrap());
        assert_eq!(
            verify(&proof, &digest, HOT_KEY, QUERY).unwrap().versions(),
            model(hash).answer(HOT_KEY, QUERY, TIP)
        );
        proof[3] = 5;
        assert_eq!(verify(&proof, &digest, HOT_KEY, QUERY), Err(VerifyError::UnknownVersion(5)));
    }
}

#[test]
fn a_newer_snapshot_is_refused_by_name() {
    let (medium, mut snapshot) = (Medium::simulated(), snapshot());
    snapshot[HEADER - 4] = 2;
    let error = medium.apply(options()).restore(&snapshot[..], DIR, &BLAKE3_DIGESTS[0].parse().unwrap()).unwrap_err();
    assert!(matches!(error, Error::NewerFormat { version: 2, .. }), "{error}");
    assert_eq!(medium.disk().files(), []);
}

#[test]
fn a_newer_file_of_any_kind_is_refused_by_name_and_the_store_is_untouched() {
    let old = unpack(&store_name(HashFunction::Blake3, true));
    let (log, offset, body) = old.records().pop().unwrap();
    let run_file = |kind: &str| old.0.keys().find(|name| name.ends_with(kind)).unwrap().as_str();
    for name in [MANIFEST, log].into_iter().chain([".state", ".index", ".version", ".hash"].map(run_file)) {
        let mut new = old.clone();
        let file = new.0.get_mut(name).unwrap();
        file[if name == log { offset } else { 0 } + HEADER - 4] = 99;
        match name {
            MANIFEST => *file = sealed_manifest(&file[..file.len() - 8]),
            _ if name == log => old.seal_record(&mut file[offset..][..4096], &body),
            _ => old.seal_run_page(name, file, 0),
        }
        let disk = new.to_disk();
        let options = options().simulated(&disk);
        for error in [options.open(DIR).err(), options.open_or_create(DIR).err(), options.check(DIR).err()] {
            let named = matches!(&error, Some(Error::NewerFormat { path, version: 99, .. }) if path.ends_with(name));
            assert!(named, "{name}: {error:?}");
        }
        assert!(Image::read(&disk) == new, "{name}: the store was changed");
    }
}
