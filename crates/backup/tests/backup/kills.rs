//! `SIGKILL` for the process that backs up, prunes or restores, and for the S3 server.
//!
//! A test runs itself again as a child process. A proxy holds the child at a chosen request, and there it is killed.

use std::collections::HashMap;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{env, thread};

use colestore_backup::{Settings, is_unfinished_restore, list, prune, restore};
use colestore_engine::RestoreTarget;
use colestore_needs::needs;

use crate::continuous::{catch_up, start};
use crate::support::http::{Request, serve};
use crate::support::seaweed::{Seaweed, bucket};
use crate::support::{
    Chain, assert_whole, covered, eager, eventually, keep, names_in, options, settings, shared_seaweed,
};

const CHILD: &str = "COLESTORE_TEST_CHILD";

/// In a child: the proxy's port, and what its parent has told it.
fn orders() -> Option<(u16, String)> {
    let orders = env::var(CHILD).ok()?;
    let (port, words) = orders.split_once(' ')?;
    Some((port.parse().ok()?, words.to_owned()))
}

/// Runs the calling test as a child whose requests reach S3 until `holds` picks one. That one reaches S3 too, but no
/// reply to it comes. The child is killed once `is_ready`. Returns `false` if it ended before.
fn kill_child(
    words: &str,
    holds: impl Fn(&Request) -> bool + Send + Sync + 'static,
    is_ready: impl Fn() -> bool,
) -> bool {
    let s3 = shared_seaweed().port();
    let held = Arc::new(AtomicUsize::new(0));
    let count = held.clone();
    let port = serve(move |request| {
        let reply = request.send_to(s3);
        if holds(request) {
            count.fetch_add(1, Ordering::SeqCst);
            thread::sleep(Duration::from_secs(120));
        }
        reply
    });
    let mut command = Command::new(env::current_exe().unwrap());
    command.args([thread::current().name().unwrap(), "--exact"]).env(CHILD, format!("{port} {words}"));
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    eventually(|| held.load(Ordering::SeqCst) > 0 && is_ready() || child.try_wait().unwrap().is_some());
    child.kill().unwrap();
    let status = child.wait().unwrap();
    assert!(status.success() || status.code().is_none(), "the child failed");
    !status.success()
}

/// Picks the request that changes the bucket after so many others have.
fn change_after(changes: usize) -> impl Fn(&Request) -> bool {
    let count = AtomicUsize::new(0);
    move |request| request.method != "GET" && count.fetch_add(1, Ordering::SeqCst) == changes
}

fn short_lease() -> Settings {
    Settings { lease: Duration::from_millis(300), piece_bytes: 16 << 10, ..settings() }
}

#[needs("weed")]
#[test]
fn a_backup_or_a_prune_that_is_killed_at_any_step_leaves_whole_backups_and_is_done_again() {
    if let Some((port, words)) = orders() {
        let (prefix, dir) = words.split_once(' ').unwrap();
        let store = Arc::new(options().read_only(true).open(dir).unwrap());
        colestore_backup::create(store, &bucket(port, prefix), &Settings { full: true, ..short_lease() }).unwrap();
        return drop(prune(&bucket(port, prefix), keep(1)).unwrap());
    }
    let earlier = Chain::new(1, 10);
    let chain = Chain::new(1, 30);
    let Chain { store, dir, .. } = Chain::new(1, 30);
    drop(store);
    let mut states = Vec::new();
    for step in 0..100 {
        let prefix = format!("killed-{step}");
        let target = bucket(shared_seaweed().port(), &prefix);
        earlier.back_up(&target);
        let is_killed = kill_child(&format!("{prefix} {}", dir.path().display()), change_after(step), || true);
        assert_whole(&target);
        let state = covered(&target);
        chain.assert_restores(&target, state[0].1);
        states.push(state[0]);

        chain.try_back_up(&target, &Settings { full: true, ..short_lease() }).unwrap();
        prune(&target, keep(1)).unwrap();
        chain.assert_restores(&target, 30);
        if !is_killed {
            break;
        }
    }
    states.sort();
    states.dedup();
    assert!([(10, 10), (10, 30), (30, 30)].iter().all(|state| states.contains(state)), "{states:?}");
}

#[needs("weed")]
#[test]
fn a_restore_that_is_killed_leaves_no_store_and_goes_on_without_fetching_again() {
    if let Some((port, words)) = orders() {
        let (digest, dir) = words.split_once(' ').unwrap();
        let trusted = RestoreTarget::new(digest.parse().unwrap());
        return drop(restore(&bucket(port, "resume"), &options(), dir, &trusted).unwrap());
    }
    let s3 = shared_seaweed().port();
    let mut chain = Chain::new(1, 60);
    chain.back_up(&bucket(s3, "resume"));
    chain.grow(60);
    let pieces = colestore_backup::verify(&bucket(s3, "resume")).unwrap().objects as usize;
    chain.back_up(&bucket(s3, "resume"));
    let objects = colestore_backup::verify(&bucket(s3, "resume")).unwrap().objects as usize;

    let dir = tempfile::tempdir().unwrap();
    let words = format!("{} {}", chain.trusted(120).parts().0, dir.path().display());
    // The serials of the objects that lie in the work directory.
    let fetched = || {
        let dir = dir.path().join("backup-restore/objects");
        let is_written = |name: &&String| dir.join(name).metadata().is_ok_and(|file| file.len() > 0);
        let names = names_in(&dir);
        let mut serials: Vec<String> =
            names.iter().filter(is_written).map(|name| name[..name.len() - 17].into()).collect();
        serials.sort();
        serials
    };
    let gets = Arc::new(Mutex::new(HashMap::<String, u32>::new()));
    let counting = |held: &'static str| {
        let gets = gets.clone();
        move |request: &Request| {
            if !request.is("GET", held) && request.is("GET", "objects") {
                *gets.lock().unwrap().entry(request.path.clone()).or_default() += 1;
            }
            request.is("GET", held)
        }
    };
    // First a block file is held until the others are there. Then a piece is, until all other objects are.
    assert!(kill_child(&words, counting("/2-3-"), || fetched().len() == objects - pieces - 1));
    assert!(is_unfinished_restore(dir.path()) && options().open(dir.path()).is_err());
    assert!(kill_child(&words, counting("/1-4-"), || fetched().len() == objects - 1));
    assert!(options().open(dir.path()).is_err());
    assert!(!kill_child(&words, counting("nothing"), || true));

    chain.assert_same(&options().open(dir.path()).unwrap(), 120);
    let gets = gets.lock().unwrap();
    let repeated: Vec<_> = gets.iter().filter(|(_, count)| **count > 1).collect();
    assert!(repeated.len() == 1, "only the list of pieces is fetched again: {repeated:?}");
}

#[needs("weed")]
#[test]
fn a_continuous_backup_outlives_a_kill_of_the_s3_server() {
    let mut seaweed = Seaweed::start();
    let target = bucket(seaweed.port(), "outage").patience(Duration::from_secs(1));
    let mut chain = Chain::new(1, 20);
    let backup = start(&chain, &target, &Settings { lease: Duration::from_secs(1), ..eager() });
    catch_up(&backup);
    chain.grow(20);
    // A slow server may have caused errors already, from which the backup has recovered.
    let earlier_errors = backup.status().errors;
    seaweed.kill();
    chain.grow(20);
    eventually(|| {
        let status = backup.status();
        let names_target = status.last_error.is_some_and(|(_, error)| error.contains("s3://backups/outage"));
        status.errors >= earlier_errors + 3 && status.is_failing && names_target
    });

    seaweed.restart();
    catch_up(&backup);
    eventually(|| !backup.status().is_failing);
    let target = bucket(seaweed.port(), "outage");
    assert_eq!(list(&target).unwrap().covered, [20..=60]);
    chain.assert_restores(&target, 60);
}
