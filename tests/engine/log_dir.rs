//! The log in a directory of its own, on real files.

use std::fs;
use std::path::{Path, PathBuf};

use colestore::{Block, Error, ErrorKind, Options};
use tempfile::TempDir;

use crate::node::options;

struct Site(TempDir);

impl Site {
    /// The store `store`, with its log in `log` and one block.
    fn new() -> Self {
        let site = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        site.with_log("log").create(site.path("store")).unwrap().commit(Block::new(1).put("key", "1")).unwrap();
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    fn with_log(&self, name: &str) -> Options {
        options().log_dir(self.path(name))
    }

    fn segments(&self, name: &str) -> usize {
        let paths = fs::read_dir(self.path(name)).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.extension().is_some_and(|extension| extension == "log")).count()
    }

    fn copy(&self, from: &str, to: &str) {
        fs::create_dir(self.path(to)).unwrap();
        for entry in fs::read_dir(self.path(from)).unwrap().map(Result::unwrap) {
            fs::copy(entry.path(), self.path(to).join(entry.file_name())).unwrap();
        }
    }
}

/// Commits the next block, which must have this height.
fn extend(options: Options, dir: &Path, height: u64) {
    let store = options.open(dir).unwrap();
    assert_eq!(store.status().height, Some(height - 1));
    store.commit(Block::new(height).put("key", height.to_string())).unwrap();
}

fn assert_refused(dir: &Path, cause: &str) {
    let opened = [options().open(dir), options().read_only(true).open(dir), options().open_or_create(dir)];
    for error in opened.map(Result::unwrap_err).into_iter().chain([options().check(dir).unwrap_err()]) {
        assert!(matches!(error, Error::LogUnavailable { .. }) && error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn the_store_remembers_its_log_and_can_move_it() {
    let site = Site::new();
    let store = site.path("store");
    extend(options(), &store, 2);
    assert!(site.segments("log") > 0 && site.segments("store") == 0);
    assert_eq!(options().read_only(true).open(&store).unwrap().status().log_dir, Some(site.path("log")));
    assert!(options().check(&store).unwrap().damage.is_empty());

    extend(site.with_log("elsewhere"), &store, 3);
    assert_eq!(fs::read_dir(site.path("log")).unwrap().count(), 0);
    extend(site.with_log("store"), &store, 4);
    assert!(site.segments("store") > 0 && site.segments("elsewhere") == 0);
    assert_eq!(options().open(&store).unwrap().status().log_dir, None);
}

#[test]
fn a_missing_empty_or_foreign_log_directory_is_named_and_never_gives_an_older_block() {
    let site = Site::new();
    let store = site.path("store");
    fs::rename(site.path("log"), site.path("unmounted")).unwrap();
    assert_refused(&store, "does not exist");
    fs::create_dir(site.path("log")).unwrap();
    assert_refused(&store, "has no LOG_OWNER");
    assert!(matches!(site.with_log("log").open(&store), Err(Error::LogUnavailable { .. })));
    drop(site.with_log("log").create(site.path("other")).unwrap());
    assert_refused(&store, "holds another log");

    extend(site.with_log("unmounted"), &store, 2);
    extend(options(), &store, 3);
}

#[test]
fn an_older_copy_of_the_log_is_damage() {
    let site = Site::new();
    site.copy("log", "stale");
    extend(options(), &site.path("store"), 2);
    assert_eq!(site.with_log("stale").open(site.path("store")).unwrap_err().kind(), ErrorKind::Damaged);
    extend(options(), &site.path("store"), 3);
}

#[test]
fn a_copy_of_a_store_needs_a_copy_of_the_log_and_a_moved_store_does_not() {
    let site = Site::new();
    site.copy("store", "copy");
    assert_refused(&site.path("copy"), "of which this store is a copy");
    site.copy("log", "copied-log");
    extend(site.with_log("copied-log"), &site.path("copy"), 2);
    extend(options(), &site.path("store"), 2);

    fs::rename(site.path("store"), site.path("moved")).unwrap();
    extend(options(), &site.path("moved"), 3);
    std::os::unix::fs::symlink(site.path("moved"), site.path("link")).unwrap();
    extend(options(), &site.path("link"), 4);
}

#[test]
fn a_log_goes_only_into_an_empty_directory() {
    let site = Site::new();
    let mut file = Vec::new();
    let digest = options().open(site.path("store")).unwrap().export(&mut file).unwrap().digest;
    drop(options().create(site.path("plain")).unwrap());
    for error in [
        site.with_log("log").create(site.path("new")).unwrap_err(),
        site.with_log("log").restore(&file[..], site.path("new"), &digest).unwrap_err(),
        site.with_log("log").open(site.path("plain")).unwrap_err(),
        site.with_log("store").open(site.path("plain")).unwrap_err(),
    ] {
        assert!(error.to_string().contains("choose a new or empty directory for the log"), "{error}");
    }
    drop(site.with_log("new-log").restore(&file[..], site.path("new"), &digest).unwrap());
    assert!(site.segments("new-log") > 0);
    extend(options(), &site.path("new"), 2);
    extend(options(), &site.path("store"), 2);
}
