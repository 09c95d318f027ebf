//! Other programs move a store's directory, delete its files, or run as another user, while it is open.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use colestore::{Block, Error, IoBackend, Options};

use crate::common::chain::{Generator, params};
use crate::common::presets::{compact, in_both_presets};
use crate::files::{contents, files_in};
use crate::node::{Medium, Node, options};

fn grown(params: colestore::Params, options: Options, source: &mut Generator) -> Node {
    let mut node = Node::new(Medium::real(IoBackend::Uring), params, options.reorg_window(4));
    node.extend(source, 80);
    node.store().wait_for_merges().unwrap();
    node
}

fn files_ending_in(dir: &Path, end: &str) -> Vec<PathBuf> {
    let files = files_in(dir).into_iter().filter(|file| file.to_string_lossy().ends_with(end));
    let files: Vec<_> = files.map(|file| dir.join(file)).collect();
    assert!(!files.is_empty(), "no file ends in {end}");
    files
}

/// The store looks at its files once a second. The limit only keeps a failing test from hanging.
fn wait_for<T>(mut found: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = found() {
            return value;
        }
        assert!(started.elapsed() < Duration::from_secs(120), "the store noticed nothing");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn assert_halts_naming(node: &Node, path: &Path) {
    let failure = wait_for(|| node.store().status().failure);
    assert!(failure.contains(path.to_str().unwrap()), "{failure}");
    assert!(matches!(node.store().commit(&Block::new(node.tip() + 1)), Err(Error::Halted { .. })));
}

#[test]
fn a_store_that_is_moved_aside_keeps_to_its_own_files() {
    in_both_presets(params(12, 3, 1), |params| {
        let source = &mut Generator::new(1);
        let mut node = grown(params, options(), source);
        let (dir, moved) = (node.medium.dir(), node.medium.dir().with_file_name("moved"));
        let mut backup = Vec::new();
        let digest = node.store().export(&mut backup).unwrap().digest;
        fs::rename(&dir, &moved).unwrap();
        drop(options().restore(&backup[..], &dir, &digest).unwrap());
        let restored = contents(&dir);

        node.extend(source, 80);
        node.rewind(node.tip() - 50);
        node.prune(20);
        node.extend(source, 20);
        node.compare(source, 8);
        wait_for(|| node.store().status().notices.into_iter().find(|notice| notice.contains("no longer at")));
        node.close();
        assert!(contents(&dir) == restored, "the restored store was changed");
        fs::remove_dir_all(&dir).unwrap();
        fs::rename(&moved, &dir).unwrap();
        node.check_files();
    });
}

#[test]
fn a_commit_never_goes_into_a_log_that_was_deleted_moved_or_emptied() {
    let harms: [fn(&Path); 3] = [
        |log| fs::remove_file(log).unwrap(),
        |log| fs::rename(log, log.with_extension("old")).unwrap(),
        |log| fs::write(log, "").unwrap(),
    ];
    for harm in harms {
        let source = &mut Generator::new(2);
        let mut node = grown(params(12, 3, 1), options(), source);
        files_ending_in(&node.medium.dir(), ".log").iter().for_each(|log| harm(log));
        node.commit(Block::new(node.tip() + 1).put("after", "the harm"));

        // A copy shows what a kill would leave.
        node.store().wait_for_merges().unwrap();
        let copy = Medium::real(IoBackend::Sync);
        fs::create_dir(copy.dir()).unwrap();
        contents(&node.medium.dir()).iter().for_each(|(file, bytes)| fs::write(copy.dir().join(file), bytes).unwrap());
        assert_eq!(options().open(copy.dir()).unwrap().snapshot().digest(), node.model.digest());
        node.check_files();
    }
}

#[test]
fn an_idle_store_writes_its_log_its_manifest_and_its_marker_again() {
    let log_dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut node = grown(params(12, 3, 1), options().log_dir(log_dir.path()), &mut Generator::new(3));
    let manifest = node.medium.dir().join("MANIFEST");
    fs::remove_file(&manifest).unwrap();
    wait_for(|| manifest.exists().then_some(()));
    files_ending_in(log_dir.path(), "").iter().for_each(|file| fs::remove_file(file).unwrap());
    wait_for(|| (files_in(log_dir.path()).len() > 1 && log_dir.path().join("LOG_OWNER").exists()).then_some(()));
    assert_eq!(node.store().status().failure, None);
    node.check_files();
}

#[test]
fn closing_writes_a_log_again_that_has_only_just_been_deleted() {
    let mut node = grown(params(12, 3, 1), options(), &mut Generator::new(4));
    files_ending_in(&node.medium.dir(), ".log").iter().for_each(|log| fs::remove_file(log).unwrap());
    node.check_files();
}

#[test]
fn the_loss_of_any_file_of_a_run_halts_the_store_until_the_file_is_put_back() {
    std::thread::scope(|scope| {
        for end in [".state", ".version", ".hash", ".index"] {
            scope.spawn(move || {
                let source = &mut Generator::new(5);
                let mut node = grown(params(12, 3, 1), options(), source);
                let file = files_ending_in(&node.medium.dir(), end).into_iter().min().unwrap();
                let aside = node.medium.dir().with_file_name("aside");
                fs::rename(&file, &aside).unwrap();
                assert_halts_naming(&node, &file);
                assert_eq!(node.store().export(std::io::sink()).unwrap().digest, node.model.digest());
                fs::rename(&aside, &file).unwrap();
                node.check_files();
            });
        }
    });
}

#[test]
fn a_manifest_that_somebody_has_replaced_is_left_alone() {
    let mut node = grown(params(12, 3, 1), options(), &mut Generator::new(6));
    let (manifest, theirs) = (node.medium.dir().join("MANIFEST"), node.medium.dir().join("theirs"));
    fs::write(&theirs, [7; 4096]).unwrap();
    fs::rename(&theirs, &manifest).unwrap();
    assert_halts_naming(&node, &manifest);
    node.close();
    assert_eq!(fs::read(&manifest).unwrap(), [7; 4096]);
}

#[test]
fn a_store_halts_when_its_logs_directory_is_moved() {
    let parent = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let log_dir = parent.path().canonicalize().unwrap().join("log");
    let node = grown(params(12, 3, 1), options().log_dir(&log_dir), &mut Generator::new(7));
    fs::rename(&log_dir, parent.path().join("moved")).unwrap();
    fs::create_dir(&log_dir).unwrap();
    assert_halts_naming(&node, &log_dir);
    drop(node);
    assert_eq!(files_in(&log_dir), Vec::<PathBuf>::new());
}

#[test]
fn a_lost_file_of_an_archived_era_is_reported_and_commits_go_on() {
    let source = &mut Generator::new(8);
    let mut node = grown(compact(params(6, 3, 1)), options(), source);
    let file = files_ending_in(&node.medium.dir().join("retired"), ".hash").into_iter().min().unwrap();
    fs::remove_file(&file).unwrap();
    assert_eq!(wait_for(|| node.store().status().damage.pop()).path, file);
    node.extend(source, 20);
}

#[test]
fn new_files_take_the_owner_and_the_permissions_of_the_old() {
    const SERVICE: u32 = 65_534;
    let source = &mut Generator::new(9);
    let mut node = Node::new(Medium::real(IoBackend::Uring), compact(params(6, 3, 1)), options().reorg_window(4));
    node.close();
    let (dir, manifest) = (node.medium.dir(), node.medium.dir().join("MANIFEST"));
    for (path, mode) in [(&dir, 0o2770), (&manifest, 0o660)] {
        // Only root can give files away. For anybody else the test covers the permissions alone.
        let _ = chown(path, Some(SERVICE), Some(SERVICE));
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    }
    let owner = |path: &Path| path.metadata().map(|found| (found.uid(), found.gid(), found.mode() & 0o7777)).unwrap();
    let (of_dirs, of_files) = (owner(&dir), owner(&manifest));
    node.restart();
    node.extend(source, 80);
    node.store().wait_for_merges().unwrap();
    node.close();
    files_ending_in(&dir, "ERA");
    for file in files_ending_in(&dir, "") {
        assert_eq!((owner(&file), owner(file.parent().unwrap())), (of_files, of_dirs), "{file:?}");
    }
}
