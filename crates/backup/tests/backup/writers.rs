//! A writer whose snapshot takes long, and what may happen meanwhile: other writers, prunes, commits and forks.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use colestore_backup::{
    Created, Error, Result, Settings, Source, SourceStatus, Target, VisitPart, create, list, prune,
};
use colestore_engine::{BlockInfo, Cancellation, Digest, Height, Params, Retention, Store};

use crate::support::{Chain, Shelf, assert_fails, assert_whole, covered, eager, eventually, keep, options, small};

/// A store whose snapshots stop halfway until they are let through.
pub struct Gated {
    pub omits_chain_hashes: AtomicBool,
    store: Store,
    pub halfway: AtomicU32,
    pub is_open: AtomicBool,
}

impl Gated {
    pub fn new(chain: &Chain) -> Arc<Self> {
        Arc::new(Self {
            omits_chain_hashes: false.into(),
            store: chain.store.clone(),
            halfway: AtomicU32::new(0),
            is_open: AtomicBool::new(false),
        })
    }

    /// Starts a full backup, and returns when it has stopped halfway.
    fn start(self: &Arc<Self>, target: &Target, lease: Duration) -> JoinHandle<Result<Created>> {
        let source = self.clone();
        let target = target.clone();
        let writer = thread::spawn(move || create(source, &target, &Settings { full: true, lease, ..eager() }));
        eventually(|| self.halfway.load(Ordering::SeqCst) > 0);
        writer
    }

    fn finish(&self, writer: JoinHandle<Result<Created>>) -> Result<Created> {
        self.is_open.store(true, Ordering::SeqCst);
        writer.join().unwrap()
    }
}

impl Source for Gated {
    fn status(&self) -> Result<SourceStatus> {
        Source::status(&self.store)
    }

    fn block(&self, height: Height) -> Result<BlockInfo> {
        self.store.block(height)
    }

    fn export_blocks(&self, parent: Height, last: Height, visit: &mut VisitPart<'_>) -> Result<()> {
        self.store.export_blocks(parent, last, &mut |part, hash| {
            visit(part, hash.filter(|_| !self.omits_chain_hashes.load(Ordering::SeqCst)))
        })
    }

    fn export_snapshot(&self, height: Height, output: &mut dyn Write) -> Result<Digest> {
        let mut file = Vec::new();
        let digest = self.store.export_snapshot(height, &mut file)?;
        let (first, second) = file.split_at(file.len() / 2);
        output.write_all(first).map_err(|_| Error::Cancelled)?;
        self.halfway.fetch_add(1, Ordering::SeqCst);
        // An empty write fails once the upload is cancelled.
        eventually(|| self.is_open.load(Ordering::SeqCst) || output.write(&[]).is_err());
        output.write_all(second).map_err(|_| Error::Cancelled)?;
        Ok(digest)
    }
}

const LEASE: Duration = Duration::from_secs(6);

#[test]
fn a_second_writer_is_refused_with_the_name_of_the_first() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 40);
    let gated = Gated::new(&chain);
    let first = gated.start(&shelf.target, LEASE);
    assert_eq!(list(&shelf.target).unwrap().writer.as_deref(), Some("node-1"));
    let second = Settings { name: "node-2".to_owned(), ..eager() };
    assert_fails(chain.try_back_up(&shelf.target, &second), "InUse", "node-1 is writing backups to");
    gated.finish(first).unwrap();
    assert_eq!(chain.try_back_up(&shelf.target, &second).unwrap().listing.covered, [40..=40]);
}

#[test]
fn a_writer_that_was_taken_for_dead_adds_nothing() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 40);
    let gated = Gated::new(&chain);
    let first = gated.start(&shelf.target, Duration::from_secs(3600));
    let impatient = Settings { name: "node-2".to_owned(), lease: Duration::from_millis(600), ..eager() };
    let other = Chain::new(1, 50);
    other.try_back_up(&shelf.target, &impatient).unwrap();
    assert_fails(gated.finish(first), "InUse", "node-2 has taken over");
    assert_eq!(covered(&shelf.target), [(50, 50)]);
    other.assert_restores(&shelf.target, 50);
}

#[test]
fn blocks_are_published_during_a_snapshot_and_a_prune_spares_its_pieces() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 20);
    for _ in 0..2 {
        chain.back_up_fully(&shelf.target);
        chain.grow(20);
    }
    let gated = Gated::new(&chain);
    let writer = gated.start(&shelf.target, LEASE);
    chain.grow(5);
    eventually(|| covered(&shelf.target) == [(20, 65)]);
    assert_eq!(prune(&shelf.target, keep(1)).unwrap().snapshots_dropped, 1);
    assert_eq!(gated.finish(writer).unwrap().listing.covered, [40..=65]);
    assert_whole(&shelf.target);
    prune(&shelf.target, keep(1)).unwrap();
    assert_eq!(covered(&shelf.target), [(60, 65)]);
    chain.assert_restores(&shelf.target, 65);
}

#[test]
fn a_first_snapshot_is_followed_by_the_blocks_that_the_store_has_pruned_meanwhile() {
    let shelf = Shelf::new();
    let mut chain = Chain::with(options().params(small(Params::default())).retention(Retention::Blocks(10)), 1, 40);
    let gated = Gated::new(&chain);
    let writer = gated.start(&shelf.target, LEASE);
    for _ in 0..5 {
        chain.grow(6);
        let newest = format!("\"height\":{}", chain.height());
        eventually(|| std::fs::read_to_string(shelf.path("index")).unwrap().contains(&newest));
        assert_eq!(covered(&shelf.target), []);
    }
    assert_eq!(gated.finish(writer).unwrap().listing.covered, [40..=70]);
    Chain::new(1, 70).assert_restores(&shelf.target, 45);
}

#[test]
fn a_gap_during_a_snapshot_is_mended_by_another() {
    let shelf = Shelf::new();
    let mut chain = Chain::with(options().params(small(Params::default())).retention(Retention::Blocks(10)), 1, 40);
    let gated = Gated::new(&chain);
    let writer = gated.start(&shelf.target, LEASE);
    chain.grow(2);
    eventually(|| std::fs::read_to_string(shelf.path("index")).unwrap().contains("\"height\":42"));
    chain.grow(100);
    thread::sleep(3 * eager().max_lag);
    assert_eq!(gated.finish(writer).unwrap().listing.covered, [40..=42, 142..=142]);
}

#[test]
fn a_snapshot_whose_block_is_forked_away_is_given_up() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 40);
    let gated = Gated::new(&chain);
    let writer = gated.start(&shelf.target, LEASE);
    chain.grow(2);
    eventually(|| std::fs::read_to_string(shelf.path("index")).unwrap().contains("\"height\":42"));
    chain.store.switch_fork(38, &[colestore_engine::Block::new(39).put("a", "b").clone()]).unwrap();
    eventually(|| gated.halfway.load(Ordering::SeqCst) == 2);
    assert_eq!(gated.finish(writer).unwrap().listing.covered, [39..=39]);
    chain.assert_restores(&shelf.target, 39);
}

#[test]
fn a_backup_that_is_cancelled_covers_nothing_and_frees_the_target_and_its_space() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 40);
    let cancellation = Cancellation::new();
    let writer = Gated::new(&chain).start(&shelf.target.clone().cancellation(&cancellation), Duration::from_secs(3600));
    eventually(|| !shelf.objects().is_empty());
    cancellation.cancel();
    assert_fails(writer.join().unwrap(), "Cancelled", "");
    let listing = list(&shelf.target).unwrap();
    assert!(listing.covered.is_empty() && listing.writer.is_none());
    chain.back_up(&shelf.target);
    assert_eq!(prune(&shelf.target, keep(1)).unwrap().objects_deleted, 0);
}
