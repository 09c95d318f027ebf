//! What a program that embeds the store relies on, besides right answers.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{env, fs, thread};

use colestore::telemetry::Publisher;
use colestore::{
    Block, Error, ErrorKind, HashFunction, History, IoBackend, MAX_KEY_LEN, Options, Params, Proposal, Scan, Snapshot,
    Status, Store,
};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::common::chain::{Generator, params};
use crate::compare::{collect, same};
use crate::node::{Medium, Node, options};

// A private field could take these traits away unnoticed, and programs would stop compiling.
const _: () = {
    const fn shareable<T: Send + Sync + Unpin + 'static>() {}
    shareable::<(Store, Snapshot, Proposal, Scan, History, Block, Options, Status, Publisher, Error)>();
};

/// Nodes that were created with the defaults by different releases would fork if these changed.
#[test]
fn the_default_parameters_never_change() {
    let params = Params::default();
    assert_eq!((params.hash, params.group_size, params.group_bytes), (HashFunction::Blake3, 32_768, 16 << 20));
    assert_eq!((params.size_ratio, params.merge_delay), (10, 5));
    assert_eq!((params.fanout, params.chunk_fanout, params.max_chunk_fanout), (2, 4, 16));
}

#[test]
fn a_size_ratio_below_the_merge_delay_is_refused_with_the_remedy() {
    let (medium, mut params) = (Medium::simulated(), Params::default());
    let create = |params| medium.apply(options()).params(params).create(medium.dir());
    params.size_ratio = 2;
    let error = create(params).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert!(error.to_string().contains("set the merge delay to 2 or less"), "{error}");
    assert_eq!(create(Params::default().with_size_ratio(2)).unwrap().params().merge_delay, 2);
}

#[test]
fn the_extremes_of_each_local_setting_work() {
    for extreme in [0, u64::MAX] {
        let options = options().cache_bytes(extreme).reorg_window(extreme);
        let (mut node, mut source) =
            (Node::new(Medium::real(IoBackend::Uring), params(4, 2, 1), options), Generator::new(1));
        node.extend(&mut source, 20);
        node.restart();
        node.compare(&mut source, 8);
        node.rewind(node.lowest_rewind());
    }
}

#[test]
fn the_bounds_of_a_scan_need_not_be_valid_keys() {
    let (mut node, mut source) = Node::random(1);
    node.extend(&mut source, 40);
    let (snapshot, all) = (node.store().snapshot(), node.model.scan_at(&[], node.tip()));
    for (at, (key, _)) in all.iter().enumerate() {
        let mut bound = key.to_vec();
        bound.resize(70 * MAX_KEY_LEN, 0);
        let split = all.partition_point(|(key, _)| key[..] < bound[..]);
        same(&collect(snapshot.scan_range(&bound[..]..)), &all[split..], || format!("from key {at}"));
        same(&collect(snapshot.scan_range(&[][..]..&bound[..])), &all[..split], || format!("up to key {at}"));
        assert_eq!(snapshot.scan_prefix(&bound).count(), 0);
    }
}

/// The working directory belongs to the whole process, but no other test here depends on it.
#[test]
fn a_store_stays_in_its_directory_when_the_program_changes_its_own() {
    let [first, second] = [(); 2].map(|()| tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    fs::create_dir(second.path().join("store")).unwrap();
    let original = env::current_dir().unwrap();
    env::set_current_dir(&first).unwrap();
    let store = options().params(params(1, 2, 0)).create("store").unwrap();
    env::set_current_dir(&second).unwrap();
    for height in 0..=7 {
        store.commit(Block::new(height).put("key", "")).unwrap();
    }
    drop(store);
    env::set_current_dir(original).unwrap();
    assert_eq!(options().open(first.path().join("store")).unwrap().status().height, Some(7));
    assert_eq!(fs::read_dir(second.path().join("store")).unwrap().count(), 0);
}

/// From now on, the kernel ends this thread, and no other, at its first system call.
fn forbid_system_calls() {
    let arch = env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new([].into(), SeccompAction::KillThread, SeccompAction::Allow, arch).unwrap();
    // Freeing the program could be a system call.
    seccompiler::apply_filter(BpfProgram::try_from(filter).unwrap().leak()).unwrap();
}

#[test]
fn a_cached_get_makes_no_system_call_and_copies_only_short_values_out_of_the_value_cache() {
    [false, true].into_iter().for_each(get_without_system_calls);
}

fn get_without_system_calls(caches_values: bool) {
    let mut node = Node::new(Medium::real(IoBackend::Uring), params(8, 2, 1), options().value_cache(caches_values));
    // Values in both groups and in runs of several levels, inline and apart; then keys that are absent.
    for key in 0..100u8 {
        node.commit(Block::new(key.into()).put([key], vec![key; if key % 10 == 0 { 9_000 } else { 32 }]));
    }
    let keys: Vec<[u8; 1]> = (0..120).map(|key| [key]).collect();
    node.options = node.options.clone().read_only(true);
    node.restart();

    let (store, count, passed) = (node.store().clone(), keys.len(), Arc::new(AtomicUsize::new(0)));
    let (progress, (send, receive)) = (passed.clone(), mpsc::channel());
    // A thread that the kernel ends cannot be joined, so its entry in /proc is watched instead.
    thread::spawn(move || {
        send.send(fs::canonicalize("/proc/thread-self").unwrap()).unwrap();
        let get = |key| store.snapshot().get(key).unwrap();
        let held: Vec<_> = keys.iter().map(get).collect();
        // Once more, so that the allocator has what a get needs.
        keys.iter().for_each(|key| drop(get(key)));
        forbid_system_calls();
        for (key, held) in keys.iter().zip(&held) {
            let value = get(key);
            let is_shared = value.as_ref().map(|value| value.as_ptr()) == held.as_ref().map(|value| value.as_ptr());
            let is_right = is_shared || caches_values && value == *held && key[0] % 10 != 0;
            progress.fetch_add(usize::from(is_right && held.is_some() == (key[0] < 100)), SeqCst);
        }
        thread::yield_now();
        progress.store(usize::MAX, SeqCst);
    });
    let task = receive.recv().unwrap();
    while task.exists() {
        thread::sleep(Duration::from_millis(5));
    }
    assert_ne!(passed.load(SeqCst), usize::MAX, "the filter let a system call through");
    assert_eq!(passed.load(SeqCst), count);
    let cache = node.store().status().cache;
    assert!(if caches_values { cache.value_hits } else { cache.hits } > 100, "the gets did not reach the runs");
}
