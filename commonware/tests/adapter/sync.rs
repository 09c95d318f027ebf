//! State sync: a moving target, kills, and peers that lie or stall.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use colestore_commonware::p2p::Limits;
use colestore_commonware::{Error, Target};
use commonware_glue::stateful::db::{DatabaseSet, ManagedDb, Unmerkleized};
use commonware_runtime::{Clock, Supervisor};
use commonware_utils::NZU64;
use futures::FutureExt;

use crate::peers::{Answer, Joiner, PIECE_BYTES, Peers, limits, with_peers};
use crate::{Db, Set, execute};

const NOBODY: [usize; 0] = [];

/// With these, a snapshot takes longer than the peers keep their blocks.
fn slow_limits() -> Limits {
    let mut limits = limits();
    limits.served_bytes_per_second = NZU64!(16_000);
    limits
}

/// Counts the offers that the joiner gets from now on.
fn count_offers(peers: &Peers) -> Arc<AtomicUsize> {
    let offers = Arc::new(AtomicUsize::new(0));
    let counted = offers.clone();
    peers.set_tamper(move |_, answer| {
        counted.fetch_add(matches!(answer, Answer::Offer { .. }).into(), Relaxed);
        true
    });
    offers
}

/// Makes peer 0's offer the one that is chosen, by dropping the others' until it has made one.
fn start_with_peer_0(peers: &Peers, mut tamper: impl FnMut(Answer<'_>) -> bool + Send + 'static) {
    let mut has_served = false;
    peers.set_tamper(move |peer, answer| {
        has_served |= peer == 0 && matches!(answer, Answer::Piece(_));
        if peer == 0 { tamper(answer) } else { has_served || !matches!(answer, Answer::Offer { .. }) }
    });
}

async fn kill(peers: &Peers, joiner: Joiner) {
    joiner.task.abort();
    peers.context.sleep(Duration::from_millis(50)).await;
}

/// Starts a slow sync, and kills it when it has a part of the snapshot and some blocks.
async fn kill_in_the_download(peers: &mut Peers) {
    let joiner = peers.join(peers.newest()).await;
    for _ in 0..10 {
        peers.move_on(&joiner).await;
    }
    kill(peers, joiner).await;
    let dir = peers.joiner_config.dir.join("sync");
    assert!(fs::metadata(dir.join("snapshot")).unwrap().len() >= PIECE_BYTES as u64);
    assert!(fs::read_dir(dir).unwrap().any(|file| file.unwrap().file_name().to_string_lossy().starts_with("blocks")));
}

#[test]
fn one_snapshot_is_enough_although_it_takes_longer_than_peers_keep_blocks() {
    for seed in 0..2 {
        with_peers(seed, slow_limits(), async |mut peers| {
            let offers = count_offers(&peers);
            let database = peers.finish(peers.join(peers.newest()).await).await;
            assert!(peers.newest().height > 40 + peers.joiner_config.recent_blocks, "{}", peers.newest());
            assert_eq!(offers.load(Relaxed), 3);

            // The synced database runs the next block, and is durable.
            let set = Set::new("db", database);
            let synced = peers.newest();
            peers.add_blocks(1).await;
            assert_eq!(execute(set.new_batches().await, synced.height + 1).await.target(), peers.newest());
            drop(set);
            Db::init(peers.context.child("reopened"), peers.joiner_config.clone(), Some(synced)).await.unwrap();
        });
    }
}

#[test]
fn targets_only_advance_each_is_reported_once_and_the_sync_waits_for_its_signal() {
    with_peers(0, limits(), async |mut peers| {
        let mut joiner = peers.join(peers.targets[38]).await;
        assert_eq!(joiner.reached.recv().await, Some(peers.targets[38]));
        // Block 40 is empty, so it has the root of block 39.
        for (update, reported) in [(37, None), (38, None), (39, Some(39)), (40, Some(40))] {
            joiner.updates.send_lossy(peers.targets[update]);
            peers.context.sleep(Duration::from_secs(1)).await;
            assert_eq!(joiner.reached.try_recv().ok(), reported.map(|height| peers.targets[height]));
            assert!((&mut joiner.task).now_or_never().is_none());
        }
        peers.add_blocks(3).await;
        joiner.updates.send_lossy(peers.newest());
        joiner.finish.send(()).await.unwrap();
        peers.check(&joiner.task.await.unwrap().unwrap()).await;
    });
}

#[test]
fn a_target_that_peers_have_not_reached_or_no_longer_keep_is_waited_out() {
    with_peers(1, limits(), async |mut peers| {
        for first in [Target::INITIAL, peers.targets[2]] {
            drop(peers.finish(peers.join(first).await).await);
            fs::remove_dir_all(peers.joiner_config.dir.join("store")).unwrap();
        }
        let next = execute(peers.databases[0].new_batches().await, peers.newest().height + 1).await.target();
        let joiner = peers.join(next).await;
        peers.context.sleep(Duration::from_secs(3)).await;
        peers.finish(joiner).await;
        assert_eq!(peers.blocked().await, NOBODY);
    });
}

#[test]
fn a_download_goes_on_after_a_kill() {
    with_peers(1, slow_limits(), async |mut peers| {
        kill_in_the_download(&mut peers).await;
        peers.add_blocks(3).await;
        let offers = count_offers(&peers);
        peers.finish(peers.join(peers.newest()).await).await;
        assert_eq!(offers.load(Relaxed), 0);
    });
}

#[test]
fn files_that_a_power_loss_has_garbled_are_fetched_again_and_nobody_is_blamed() {
    for garbled in ["snapshot", "blocks", "offer"] {
        with_peers(0, slow_limits(), async |mut peers| {
            kill_in_the_download(&mut peers).await;
            for file in fs::read_dir(peers.joiner_config.dir.join("sync")).unwrap().map(Result::unwrap) {
                if file.file_name().to_string_lossy().starts_with(garbled) {
                    let mut bytes = fs::read(file.path()).unwrap();
                    *bytes.last_mut().unwrap() ^= 1;
                    fs::write(file.path(), bytes).unwrap();
                }
            }
            peers.finish(peers.join(peers.newest()).await).await;
            assert_eq!(peers.blocked().await, NOBODY, "{garbled}");
        });
    }
}

#[test]
fn a_restored_store_is_kept_after_a_kill_unless_its_next_blocks_are_gone() {
    with_peers(0, limits(), async |mut peers| {
        let mut joiner = peers.join(peers.newest()).await;
        joiner.reached.recv().await.unwrap();
        kill(&peers, joiner).await;
        let offers = count_offers(&peers);

        // Marshal may start again below the target that was reached.
        let mut joiner = peers.join(peers.targets[37]).await;
        assert_eq!(joiner.reached.recv().await, Some(peers.targets[37]));
        kill(&peers, joiner).await;
        peers.add_blocks(5).await;
        drop(peers.finish(peers.join(peers.newest()).await).await);
        assert_eq!(offers.load(Relaxed), 0);

        peers.add_blocks(40).await;
        peers.finish(peers.join(peers.newest()).await).await;
        assert_eq!(offers.load(Relaxed), 3);
    });
}

#[test]
fn a_store_of_another_chain_is_replaced_and_nobody_is_blamed() {
    for height in [35, 40, 45] {
        with_peers(1, limits(), async |mut peers| {
            let set = Set::init(peers.context.child("other"), peers.joiner_config.clone(), None).await;
            for _ in 0..height {
                set.apply(set.new_batches().await.write("other".into(), None).merkleize().await.unwrap()).await;
            }
            assert!(set.finalize().await.durable().await);
            drop(set);
            peers.finish(peers.join(peers.newest()).await).await;
            assert_eq!(peers.blocked().await, NOBODY);
        });
    }
}

#[test]
fn a_peer_that_lies_in_its_snapshot_is_blocked() {
    let false_byte: fn(Answer<'_>) = |answer| {
        if let Answer::Piece(piece) = answer
            && piece.len() == PIECE_BYTES
        {
            piece[2000] ^= 1;
        }
    };
    let false_length: fn(Answer<'_>) = |answer| {
        if let Answer::Offer { bytes } = answer {
            bytes.copy_from_slice(&100u64.to_be_bytes());
        }
    };
    for (seed, lie) in [(0, false_byte), (1, false_length)] {
        with_peers(seed, limits(), async |mut peers| {
            start_with_peer_0(&peers, move |answer| {
                lie(answer);
                true
            });
            peers.finish(peers.join(peers.newest()).await).await;
            assert_eq!(peers.blocked().await, [0]);
        });
    }
}

#[test]
fn peers_that_lie_in_their_blocks_are_blocked_and_the_store_is_kept() {
    with_peers(0, limits(), async |mut peers| {
        let mut joiner = peers.join(peers.newest()).await;
        joiner.reached.recv().await.unwrap();
        // The honest peer answers only once both others have lied: one in a value, and one in a length.
        let mut has_lied = [false; 2];
        peers.set_tamper(move |peer, answer| {
            let Answer::Piece(piece) = answer else { panic!("only blocks are asked for") };
            match peer {
                0 => *piece.last_mut().unwrap() ^= 1,
                1 => piece[0] = 0xff,
                _ => return has_lied == [true; 2],
            }
            has_lied[peer] = true;
            true
        });
        peers.move_on(&joiner).await;
        peers.finish(joiner).await;
        assert_eq!(peers.blocked().await, [0, 1]);
    });
}

#[test]
fn a_peer_that_stalls_is_passed_over_and_not_blocked() {
    with_peers(1, limits(), async |mut peers| {
        let mut pieces = 0;
        start_with_peer_0(&peers, move |answer| {
            pieces += usize::from(matches!(answer, Answer::Piece(_)));
            pieces < 5
        });
        peers.finish(peers.join(peers.newest()).await).await;
        assert!(peers.newest().height > 48, "the first snapshot must have stalled");
        assert_eq!(peers.blocked().await, NOBODY);
    });
}

#[test]
fn an_offer_of_a_huge_snapshot_is_not_taken() {
    for (claimed, others_offer) in [(1u64 << 39, true), (1 << 41, false)] {
        with_peers(0, limits(), async |peers| {
            peers.set_tamper(move |peer, answer| match answer {
                Answer::Offer { bytes } if peer < 2 => {
                    bytes.copy_from_slice(&claimed.to_be_bytes());
                    true
                }
                Answer::Offer { .. } => others_offer,
                _ => {
                    assert_eq!(peer, 2);
                    true
                }
            });
            let mut joiner = peers.join(peers.newest()).await;
            peers.context.sleep(Duration::from_secs(5)).await;
            assert_eq!(joiner.reached.try_recv().is_ok(), others_offer);
        });
    }
}

#[test]
fn one_peer_cannot_make_the_joiner_give_up_its_store() {
    const GONE: u8 = 3;
    with_peers(0, limits(), async |mut peers| {
        let mut joiner = peers.join(peers.newest()).await;
        joiner.reached.recv().await.unwrap();
        peers.set_tamper(|peer, answer| {
            match answer {
                Answer::Refusal(why) if peer == 0 => *why = GONE,
                Answer::Offer { .. } => panic!("the store was given up"),
                _ => {}
            }
            true
        });
        // The peers get this block only a second after the joiner hears of it.
        joiner.updates.send_lossy(execute(peers.databases[0].new_batches().await, 41).await.target());
        peers.context.sleep(Duration::from_secs(1)).await;
        peers.add_blocks(1).await;
        assert_eq!(joiner.reached.recv().await, Some(peers.newest()));
    });
}

#[test]
fn other_parameters_than_the_peers_have_are_an_error() {
    with_peers(0, limits(), async |mut peers| {
        peers.joiner_config.params.fanout = 4;
        let joiner = peers.join(peers.newest()).await;
        assert!(matches!(joiner.task.await.unwrap(), Err(Error::OtherParams)));
        assert_eq!(peers.blocked().await, NOBODY);
    });
}
