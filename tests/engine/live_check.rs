//! `Store::check`, on a store that is in use.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use colestore::{Block, Error, IoBackend, Retention};

use crate::common::chain::{Generator, params};
use crate::common::presets::{compact, in_both_presets};
use crate::common::seeds::for_each_seed;
use crate::compare::height_in;
use crate::node::{Medium, Node, options};

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

/// Flips a bit in place, so that the store's open file sees it.
fn flip(path: &Path, offset: u64) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 4], offset).unwrap();
    file.sync_data().unwrap();
}

#[test]
fn a_sound_store_passes_whatever_happens_between_the_slices() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 40);
        let store = node.store().clone();
        for _ in 0..3 {
            let newest = store.snapshot();
            let mut changes = 25;
            let mut meddle = |_| {
                if changes > 0 && source.rng.u8(..8) == 0 {
                    changes -= 1;
                    match source.rng.u8(..12) {
                        0 => node.rewind(height_in(&mut source.rng, node.lowest_rewind(), node.tip())),
                        1 if seed % 2 == 0 => drop(node.prune(10)),
                        _ => node.extend(&mut source, 2),
                    }
                }
                Ok(())
            };
            let expected = (newest.height(), Some(newest.digest()));
            drop(newest);
            let report = store.check_with(&mut meddle).unwrap();
            assert!(report.damage.is_empty() && store.status().damage.is_empty(), "{report:?}");
            assert_eq!((report.height, report.digest), expected);
        }
    });
}

#[test]
fn a_sound_store_passes_while_another_thread_commits() {
    let node = Node::new(Medium::real(IoBackend::Uring), compact(params(50, 2, 1)), options().reorg_window(2));
    let store = node.store();
    store.set_retention(Retention::Blocks(20)).unwrap();
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for height in 0..300_u64 {
                let mut block = Block::new(height);
                for key in 0..25 {
                    block.put((height * 25 % 500 + key).to_be_bytes(), [height as u8; 900]);
                }
                store.commit(&block).unwrap();
            }
            is_done.store(true, SeqCst);
        });
        while !is_done.load(SeqCst) {
            let report = store.check().unwrap();
            assert!(report.damage.is_empty(), "{report:?}");
        }
    });
}

#[test]
fn a_flipped_bit_in_any_kind_of_file_is_named_and_reaches_the_status() {
    in_both_presets(params(8, 2, 1), |params| {
        let mut node = Node::new(Medium::real(IoBackend::Sync), params, options().reorg_window(2));
        let mut source = Generator::new(3);
        node.extend(&mut source, 45);
        node.store().wait_for_merges().unwrap();
        node.close();
        let offline = node.options.check(node.medium.dir()).unwrap();
        node.options = node.options.clone().read_only(true);
        node.restart();
        let sound = node.store().check().unwrap();
        assert!(sound.damage.is_empty() && sound.digest == offline.digest, "{sound:?}");

        // One file of each kind, in the store's own directory and in an archived era.
        let kind = |path: &Path| {
            let name = path.extension().or(path.file_name()).unwrap().to_str().unwrap().to_owned();
            (path.parent() == Some(&node.medium.dir()), name)
        };
        let mut files = files_under(&node.medium.dir());
        let needs_check = |path: &PathBuf| !["LOCK"].contains(&&*kind(path).1) && !kind(path).1.starts_with("log");
        files.retain(needs_check);
        files.reverse();
        files.sort_by_key(|path| kind(path));
        files.dedup_by_key(|path| kind(path));
        assert_eq!(files.len(), if params.eras.is_some() { 10 } else { 5 }, "{files:?}");
        for file in files {
            let offset = fs::metadata(&file).unwrap().len() - 100;
            flip(&file, offset);
            let report = node.store().check().unwrap();
            assert!(
                !report.damage.is_empty() && report.damage.iter().all(|it| it.path == file),
                "{file:?}: {report:?}"
            );
            assert!(node.store().status().damage.iter().any(|damage| damage.path == file));
            flip(&file, offset);
        }
    });
}

#[test]
fn a_flipped_bit_in_the_log_is_found_before_a_restart_needs_it() {
    let mut node = Node::new(Medium::real(IoBackend::Sync), params(1_000, 2, 1), options());
    for height in 1..=5 {
        node.commit(Block::new(height).put("key", format!("the value of block {height}")));
    }
    let position = |path: &PathBuf| fs::read(path).ok()?.windows(10).position(|bytes| bytes == b"of block 3");
    let (log, offset) =
        files_under(&node.medium.dir()).into_iter().find_map(|it| position(&it).map(|at| (it, at))).unwrap();
    flip(&log, offset as u64);
    let damage = node.store().check().unwrap().damage;
    assert!(
        matches!(&damage[..], [only] if only.path == log && only.offset == offset as u64 / 4096 * 4096),
        "{damage:?}"
    );
}

#[test]
fn a_watcher_ends_the_check_by_failing() {
    let (mut node, mut source) = Node::random(1);
    node.extend(&mut source, 30);
    for calls in [1, 20, 40] {
        let mut left = calls;
        let mut watch = |_| {
            left -= 1;
            if left > 0 { Ok(()) } else { Err(Error::ReadOnly) }
        };
        assert!(matches!(node.store().check_with(&mut watch), Err(Error::ReadOnly)));
        assert_eq!(left, 0);
    }
}
