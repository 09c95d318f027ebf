//! The continuous backup beside a store that commits, forks and prunes, and a target that comes and goes.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use colestore_backup::{Continuous, Settings, Target, list};
use colestore_engine::{Params, Retention};
use colestore_needs::needs;

use crate::support::seaweed::bucket;
use crate::support::{
    Chain, Shelf, assert_whole, covered, eager, eventually, http, keep, options, shared_seaweed, small,
};

const GRACE: Duration = Duration::from_secs(120);

pub fn start(chain: &Chain, target: &Target, settings: &Settings) -> Continuous {
    Continuous::start(Arc::new(chain.store.clone()), target, settings).unwrap()
}

/// Waits until the backup says that it covers all that the store has now.
#[track_caller]
pub fn catch_up(backup: &Continuous) {
    let asked = Instant::now();
    // Until the backups are first complete, the age counts from the start.
    eventually(|| {
        let waited = asked.elapsed();
        backup.status().age < waited
    });
}

#[test]
fn it_follows_commits_and_forks_and_stores_the_last_blocks_when_it_stops() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 0);
    let backup = start(&chain, &shelf.target, &eager());
    catch_up(&backup);
    chain.grow(10);
    eventually(|| backup.status().height == Some(10));
    for round in 1..=3 {
        chain.grow(10);
        chain.fork(chain.height() - round, round);
        catch_up(&backup);
        chain.assert_restores(&shelf.target, chain.height());
    }
    let status = backup.status();
    assert_eq!((status.height, status.snapshot_height, status.errors), (Some(40), Some(10), 0));
    backup.stop(GRACE);

    let backup = start(&chain, &shelf.target, &Settings { max_lag: Duration::from_secs(3600), ..eager() });
    catch_up(&backup);
    chain.grow(3);
    backup.stop(GRACE);
    assert_eq!((covered(&shelf.target), list(&shelf.target).unwrap().writer), (vec![(10, 43)], None));
}

#[test]
fn it_prunes_to_the_snapshots_that_it_is_to_keep() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 10);
    let settings = Settings { snapshot_interval: Duration::ZERO, keep: Some(keep(2)), ..eager() };
    let backup = start(&chain, &shelf.target, &settings);
    for _ in 0..4 {
        eventually(|| backup.status().snapshot_height == Some(chain.height()));
        chain.grow(5);
    }
    eventually(|| covered(&shelf.target) == [(25, 30)]);
    backup.stop(GRACE);
    assert_whole(&shelf.target);
}

#[test]
fn a_second_one_names_the_first_and_takes_over_when_that_stops() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 10);
    let first = start(&chain, &shelf.target, &Settings { lease: Duration::from_secs(6), ..eager() });
    catch_up(&first);
    let replica = Chain::new(1, 15);
    let second = start(&replica, &shelf.target, &Settings { name: "node-2".to_owned(), ..eager() });
    eventually(|| second.status().is_failing);
    assert!(second.status().last_error.unwrap().1.contains("node-1 is writing"));
    drop(first);
    catch_up(&second);
    assert_eq!((covered(&shelf.target), second.status().is_failing), (vec![(10, 15)], false));
}

#[test]
fn it_starts_although_its_target_cannot_be_made_yet() {
    let shelf = Shelf::new();
    let obstacle = shelf.path("").components().as_path().to_owned();
    fs::write(&obstacle, "").unwrap();
    let chain = Chain::new(1, 10);
    let backup = start(&chain, &shelf.target, &eager());
    eventually(|| backup.status().errors >= 2);
    fs::remove_file(obstacle).unwrap();
    catch_up(&backup);
    chain.assert_restores(&shelf.target, 10);
}

#[needs("weed")]
#[test]
fn a_bucket_that_hangs_stops_no_commit_and_gets_few_bytes_and_the_gap_is_mended() {
    static HANGS: AtomicBool = AtomicBool::new(false);
    static WAITING_UPLOADS: AtomicUsize = AtomicUsize::new(0);
    let s3 = shared_seaweed().port();
    let port = http::serve(move |request| {
        if HANGS.load(Ordering::SeqCst) {
            WAITING_UPLOADS.fetch_add(request.is("PUT", "objects").into(), Ordering::SeqCst);
            eventually(|| !HANGS.load(Ordering::SeqCst));
        }
        request.send_to(s3)
    });
    let mut chain = Chain::with(options().params(small(Params::default())).retention(Retention::Blocks(40)), 1, 10);
    let target = bucket(port, "hangs").patience(GRACE);
    let backup = start(&chain, &target, &Settings { piece_bytes: 1_000, ..eager() });
    catch_up(&backup);

    HANGS.store(true, Ordering::SeqCst);
    let hung_at = Instant::now();
    chain.grow(30);
    eventually(|| WAITING_UPLOADS.load(Ordering::SeqCst) > 0);
    (0..200).for_each(|_| chain.grow(1));
    assert!(WAITING_UPLOADS.load(Ordering::SeqCst) <= 16);
    let status = backup.status();
    assert!(status.height == Some(10) && status.age > hung_at.elapsed() / 2, "{status:?}");

    HANGS.store(false, Ordering::SeqCst);
    catch_up(&backup);
    assert_eq!(covered(&target), [(10, 40), (240, 240)]);
    chain.assert_restores(&target, 240);

    // Nor does it keep a server from stopping.
    HANGS.store(true, Ordering::SeqCst);
    drop(backup);
    HANGS.store(false, Ordering::SeqCst);
}
