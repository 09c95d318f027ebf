//! Batches, durability, recovery and pruning.

use colestore::{Bytes, ErrorKind, Params, Query, Retention, verify};
use colestore_commonware::{Error, Scan, Target};
use colestore_runtime::{Fault, SimDisk};
use commonware_codec::Encode;
use commonware_glue::stateful::db::{DatabaseSet, InitError, ManagedDb, Merkleized, Unmerkleized};
use commonware_runtime::{Runner, Supervisor, deterministic, tokio};
use commonware_storage::qmdb::any::batch::Slot;

use crate::{Db, DbConfig, Set, config, execute, temp_dir, value};

fn some(text: &'static str) -> Option<Bytes> {
    Some(text.into())
}

/// Runs a test on the real runtime, where work goes to other threads, and on the deterministic one, where it does not.
macro_rules! on_both_runtimes {
    (|$context:ident, $config:ident| $test:block) => {
        let dir = temp_dir();
        let mut $config = config(dir.path().join("real"), Params::default());
        $config.options = $config.options.cache_bytes(0);
        let runtime = tokio::Config::new().with_storage_directory(dir.path().join("runtime"));
        tokio::Runner::new(runtime).start(|$context| async move { $test });
        let $config = config(dir.path().join("deterministic"), Params::compact());
        deterministic::Runner::default().start(|$context| async move { $test });
    };
}

/// Applies the blocks as far as `last`, without a sync, and returns their targets.
async fn apply_up_to<E: Send + Sync + 'static>(set: &Set<E>, last: u64) -> Vec<Target> {
    let mut targets = Vec::new();
    for height in set.committed_targets().await.height + 1..=last {
        set.apply(execute(set.new_batches().await, height).await).await;
        targets.push(set.committed_targets().await);
    }
    targets
}

async fn keys_from_both_ends(mut scan: Scan<'_, Bytes>) -> Vec<Bytes> {
    let last = scan.next_back().await.unwrap();
    let mut keys = Vec::new();
    while let Some((key, _)) = scan.next().await.unwrap() {
        keys.push(key);
    }
    keys.into_iter().chain(last.map(|(key, _)| key)).collect()
}

fn simulated(disk: &SimDisk) -> DbConfig {
    let mut config = config("/accounts", Params::default());
    config.options = config.options.simulated(disk);
    config
}

#[test]
fn a_batch_reads_its_own_writes_and_its_ancestors_and_never_a_rival() {
    on_both_runtimes!(|context, config| {
        let set = Set::init(context, config, None).await;
        apply_up_to(&set, 60).await;
        assert!(set.finalize().await.durable().await);
        let [a, b, c, stored] = ["a", "b", "c", "key/22"].map(String::from);
        let parent = set.new_batches().await.write(a.clone(), some("parent")).write(b.clone(), some("parent"));
        let parent = parent.merkleize().await.unwrap();
        let child = parent.new_batch().write(b.clone(), None).write(c.clone(), some("child"));
        let late = set.new_batches().await;

        set.apply(set.new_batches().await.write(a.clone(), some("rival")).merkleize().await.unwrap()).await;
        assert_eq!(set.read().await.get(&a).await.unwrap(), some("rival"));
        assert!(set.finalize().await.durable().await);

        let expected = [some("parent"), None, some("child"), Some(value(22))];
        assert_eq!(child.get_many(&[&a, &b, &c, &stored]).await.unwrap(), expected);
        assert_eq!(child.get(&stored).await.unwrap(), Some(value(22)));
        assert_eq!(keys_from_both_ends(child.scan_range(..stored.clone())).await, ["a", "c", "key/21"]);
        let child = child.merkleize().await.unwrap();
        assert_eq!(child.get_many(&[&a, &b, &c, &stored]).await.unwrap(), expected);
        assert_eq!(keys_from_both_ends(child.scan_prefix("key/3")).await.len(), 8);

        assert_eq!(late.get(&a).await.unwrap(), None);
        let late = late.write(a, some("parent")).write(b, some("parent")).merkleize().await.unwrap();
        assert_eq!(late.target(), parent.target());
    });
}

#[test]
fn staged_writes_give_the_root_of_the_same_plain_ones() {
    on_both_runtimes!(|context, config| {
        let set = Set::init(context, config, None).await;
        apply_up_to(&set, 4).await;
        let [a, b, c, stored] = ["a", "b", "c", "key/4"].map(String::from);
        let batch = set.new_batches().await.write(a.clone(), some("early"));
        let (values, staged) = batch.stage(&[&a, &stored, &b]).await.unwrap();
        assert_eq!(values, [some("early"), Some(value(4)), None]);
        let (slots, values, staged) = staged.expand(&[&b, &c]).await.unwrap();
        assert_eq!((slots, values, staged.len()), (3..5, vec![None, None], 5));
        let put = |text: &'static str| Slot::Put(text.into());
        let slots = vec![Slot::Keep, Slot::Delete, put("first"), put("last"), put("staged")];
        let staged = staged.merkleize(slots, vec![(c.clone(), some("unstaged"))]).await.unwrap();

        let plain = set.new_batches().await.write(a, some("early")).write(stored, None).write(b, some("last"));
        assert_eq!(staged.root(), plain.write(c, some("unstaged")).merkleize().await.unwrap().root());
    });
}

#[test]
fn applied_state_has_a_past_and_proofs() {
    on_both_runtimes!(|context, config| {
        let set = Set::init(context, config, None).await;
        apply_up_to(&set, 30).await;
        let view = set.read().await.view();
        let key = "key/4".to_owned();
        assert_eq!(view.get(&key).await.unwrap(), None);
        assert_eq!(view.get_at(&key, 11).await.unwrap(), Some(value(4)));
        let proof = view.prove(&key, Query::At(11)).await.unwrap();
        let answer = verify(&proof, &view.target().digest(), key.as_bytes(), Query::At(11)).unwrap();
        assert_eq!(answer.value(), Some(&value(4).encode()[..]));
    });
}

#[test]
fn bad_writes_and_values_of_another_type_are_errors() {
    deterministic::Runner::default().start(|context| async move {
        let mut config = simulated(&SimDisk::new(1));
        config.codec_config = (..100).into();
        let set = Set::init(context, config, None).await;
        let batch = set.new_batches().await.write(String::new(), None).write("good".into(), None);
        assert!(batch.merkleize().await.is_err_and(|error| error.to_string().contains("a key has 0 bytes")));
        let (_, staged) = set.new_batches().await.stage(&[&"a".to_owned()]).await.unwrap();
        assert!(staged.merkleize(vec![], vec![]).await.is_err_and(|error| error.to_string().contains("0 slots")));

        apply_up_to(&set, 1).await;
        assert!(matches!(set.read().await.get(&"key/1".into()).await, Err(Error::Value(_))));
    });
}

#[test]
fn a_child_of_an_equal_batch_is_applied_and_a_child_of_a_rival_is_refused() {
    deterministic::Runner::default().start(|context| async move {
        let set = Set::init(context, simulated(&SimDisk::new(1)), None).await;
        let twin = execute(set.new_batches().await, 1).await;
        let rival = execute(set.new_batches().await, 2).await;
        let child = execute(twin.new_batch(), 2).await;
        set.apply(execute(set.new_batches().await, 1).await).await;
        set.apply(child.clone()).await;
        assert!(set.finalize().await.durable().await);
        assert_eq!(set.read().await.store().snapshot().digest(), child.target().digest());

        let stale = execute(execute(rival.new_batch(), 2).await.new_batch(), 3).await;
        assert!(matches!(set.write().await.1.apply(stale).await, Err(Error::StaleBatch { .. })));
    });
}

#[test]
fn applied_batches_share_a_sync_and_a_barrier_covers_only_those_before_it() {
    deterministic::Runner::default().start(|context| async move {
        let disk = SimDisk::new(1);
        let set = Set::init(context.child("first"), simulated(&disk), None).await;
        let batch = async |text: &'static str| set.new_batches().await.write("a".into(), some(text)).merkleize().await;
        let mut steps = Vec::new();
        for count in [1, 4] {
            let before = disk.steps();
            for _ in 0..count {
                set.apply(batch("durable").await.unwrap()).await;
            }
            assert_eq!(disk.steps(), before, "applying writes nothing");
            assert!(set.finalize().await.durable().await);
            steps.push(disk.steps() - before);
        }
        assert_eq!(steps[0], steps[1]);

        set.apply(batch("covered").await.unwrap()).await;
        let covered = set.committed_targets().await;
        let barrier = set.finalize().await;
        set.apply(batch("not covered").await.unwrap()).await;
        assert!(barrier.durable().await);
        disk.power_off();
        disk.restart();
        assert_eq!(Set::init(context, simulated(&disk), None).await.committed_targets().await, covered);
    });
}

#[test]
fn a_failed_sync_fails_its_barrier() {
    deterministic::Runner::default().start(|context| async move {
        let disk = SimDisk::new(1);
        let set = Set::init(context, simulated(&disk), None).await;
        apply_up_to(&set, 1).await;
        disk.schedule(0, Fault::Io);
        let (_, durable) = set.write().await.1.finalize().await.unwrap();
        assert!(matches!(durable.await, Err(commonware_runtime::Error::Io(_))));
    });
}

#[test]
fn opening_at_a_target_rewinds_durably_and_a_wrong_target_changes_nothing() {
    deterministic::Runner::default().start(|context| async move {
        let disk = SimDisk::new(1);
        let open = |expected| {
            disk.power_off();
            disk.restart();
            Db::init(context.child("db"), simulated(&disk), expected)
        };
        let set = Set::new("db", open(Some(Target::INITIAL)).await.unwrap());
        let targets = apply_up_to(&set, 60).await;
        assert!(set.finalize().await.durable().await);

        let unreached = Target { height: 61, ..targets[59] };
        let of_another_chain = Target { height: 12, ..targets[20] };
        for (wrong, found) in [(unreached, targets[59]), (of_another_chain, targets[11])] {
            let opened = open(Some(wrong)).await;
            assert!(matches!(opened, Err(InitError::TargetMismatch { recovered, .. }) if recovered == found));
            assert_eq!(open(None).await.unwrap().sync_target(), targets[59]);
        }

        // Block 55 is empty, and block 7 lies below the recent ones.
        assert_eq!(targets[54].root, targets[53].root);
        for target in [targets[54], targets[53], targets[6], Target::INITIAL] {
            assert_eq!(open(Some(target)).await.unwrap().sync_target(), target);
            assert_eq!(open(None).await.unwrap().sync_target(), target);
        }
        assert_eq!(apply_up_to(&Set::new("db", open(None).await.unwrap()), 60).await, targets);
    });
}

#[test]
fn a_prune_keeps_its_target_the_recent_blocks_and_the_history_asked_for() {
    let cases = [(Retention::Blocks(1), 10, 10), (Retention::Blocks(1), 59, 44), (Retention::Blocks(41), 59, 20)];
    for (history, pruned_to, floor) in cases.into_iter().chain([(Retention::Archive, 59, 0)]) {
        deterministic::Runner::default().start(|context| async move {
            let disk = SimDisk::new(1);
            let mut config = simulated(&disk);
            config.history = history;
            let set = Set::init(context.child("first"), config.clone(), None).await;
            let targets = [vec![Target::INITIAL], apply_up_to(&set, 60).await].concat();
            assert!(set.finalize().await.durable().await);
            set.prune(&targets[pruned_to]).await;
            apply_up_to(&set, 64).await;
            assert!(set.finalize().await.durable().await);

            disk.power_off();
            disk.restart();
            let view = Set::init(context, config, Some(targets[pruned_to])).await.read().await.view();
            assert_eq!(view.snapshot().lowest_read(), Some(floor));
            let pruned = |error| matches!(error, Error::Store(error) if error.kind() == ErrorKind::Pruned);
            assert_eq!(view.get_at(&"a".into(), 0).await.is_err_and(pruned), floor > 0);
        });
    }
}
