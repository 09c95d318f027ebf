//! What a consensus engine asks of the store: blocks on a parent of its choice, a floor that stays, and state sync.

use std::collections::VecDeque;

use colestore::{Block, Error, ErrorKind, Export, Proposal, WriteBuffer};

use crate::async_reads::block_on;
use crate::common::chain::{Generator, params, random_bytes};
use crate::common::presets::{in_both_presets, preset_for_seed};
use crate::common::seeds::for_each_seed;
use crate::compare::{self, collect};
use crate::node::{Node, options};
use crate::restore::export;

#[test]
fn a_block_is_proposed_on_its_own_snapshot_whatever_was_committed_since() {
    let mut node = Node::simulated(params(4, 2, 1), options());
    node.commit(Block::new(1).put("a", "1"));
    node.commit(Block::new(2).put("a", "2"));
    let store = node.store().clone();
    let parent = store.snapshot();
    let mut block = Block::new(3);
    block.put("b", "first").delete("a").put("b", "last").set_metadata("id");
    let early = store.propose(&block).unwrap();
    assert!(early.is_built_on(&parent) && !early.is_built_on(&parent.at(1).unwrap()));

    node.commit(Block::new(3).put("rival", "won"));
    let late = store.propose_on(&parent, &early.to_block()).unwrap();
    assert_eq!(late.digest(), early.digest());
    assert_eq!(late.block(3).unwrap().metadata, "id");
    assert!(late.is_built_on(&parent) && !late.is_built_on(&store.snapshot()));
    assert!(matches!(store.commit_proposal(late), Err(Error::StaleProposal { .. })));

    let other = Node::simulated(params(4, 2, 1), options());
    for foreign in [parent.at(1).unwrap(), other.store().snapshot()] {
        assert_eq!(store.propose_on(&foreign, &Block::new(2)).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn a_buffer_gives_the_same_answers_to_batched_and_async_reads() {
    for_each_seed(6, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 30);
        let mut buffer = WriteBuffer::new(&node.store().snapshot());
        for _ in 0..10 {
            buffer.put(source.probe_key(), source.value()).unwrap();
            buffer.delete(source.probe_key()).unwrap();
        }
        let keys: Vec<_> = (0..60).map(|_| source.probe_key()).collect();
        let values = collect(keys.iter().map(|key| buffer.get(key)));
        assert_eq!(buffer.get_many(&keys).unwrap(), values);
        assert_eq!(block_on(buffer.get_many_async(&keys)).unwrap(), values);

        let mut scan = buffer.scan_prefix([]);
        let mut expected = collect(buffer.scan_prefix([])).into_iter();
        for _ in 0..=expected.len() {
            match source.rng.bool() {
                true => assert_eq!(block_on(scan.next_async()).transpose().unwrap(), expected.next()),
                false => assert_eq!(block_on(scan.next_back_async()).transpose().unwrap(), expected.next_back()),
            }
        }
    });
}

#[test]
fn a_named_floor_is_durable_stays_put_and_lets_merges_free_space() {
    in_both_presets(params(8, 2, 1), |params| {
        let block = |height| Block::new(height).put([height as u8 % 4], [height as u8; 5000]).put("b", "").clone();
        let mut archive = Node::simulated(params, options().reorg_window(4));
        let mut pruned = Node::simulated(params, options().reorg_window(4));
        for height in 0..200 {
            archive.commit(&block(height));
            pruned.commit(&block(height));
            if height % 10 == 9 && height < 190 {
                assert_eq!(pruned.store().prune_below(height - 5).unwrap(), Some(height - 5));
                assert_eq!(pruned.fork().lowest_read(), height - 5);
            }
        }
        assert_eq!(pruned.store().prune_below(3).unwrap(), Some(184));
        assert!(matches!(pruned.store().prune_below(200), Err(Error::NotCommitted { .. })));
        let snapshot = pruned.store().snapshot();
        assert_eq!(snapshot.get_at([0], 184).unwrap().unwrap(), [184; 5000][..]);
        assert!(matches!(snapshot.get_at([0], 183), Err(Error::Pruned { .. })));
        drop(snapshot);

        let [kept, all] = [&pruned, &archive].map(|node| {
            node.store().wait_for_merges().unwrap();
            node.store().status().disk_bytes
        });
        assert!(kept + 500_000 < all, "{kept} of {all} bytes");
        pruned.rewind(196);
        pruned.check_files();
    });
}

#[test]
fn an_export_is_read_in_pieces_in_any_order() {
    for_each_seed(4, |seed| {
        let mut source = Generator::new(seed);
        // The last seed's window reaches back to the first block.
        let mut node = Node::simulated(preset_for_seed(seed, params(3, 2, 1)), options().reorg_window(seed * 10));
        for height in 0..32 {
            node.commit(Block::new(height).put(source.probe_key(), random_bytes(&mut source.rng, 50_000)));
        }
        node.store().wait_for_merges().unwrap();
        node.restart();
        let file = export(&node);
        let export = Export::new(node.store(), None).unwrap();
        let len = source.rng.usize(100_000..400_000);
        let mut pieces: Vec<_> = file.chunks(len).enumerate().collect();
        for _ in 0..2 {
            source.rng.shuffle(&mut pieces);
            for &(number, piece) in &pieces {
                assert!(export.read_at((number * len) as u64, len).unwrap() == piece, "piece {number}");
            }
        }
        assert!(export.read_at(file.len() as u64, usize::MAX).unwrap().is_empty());
        assert_eq!(export.read_at(file.len() as u64 + 1, 1).unwrap_err().kind(), ErrorKind::InvalidInput);
    });
}

#[test]
fn blocks_are_checked_against_their_digests_without_a_store() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        let params = node.store().params();
        let mut parent = node.model.digest();
        let mut expected = Vec::new();
        for block in source.chain(40) {
            node.commit(&block);
            expected.push((block, node.model.digest()));
        }
        let snapshot = node.store().snapshot();
        for (mut block, digest) in expected {
            let chain_hash = snapshot.chain_hash(block.height()).unwrap();
            assert_eq!(block.digest_after(&params, &parent, chain_hash).unwrap(), digest);
            assert!(block.digest_after(&params, &parent, chain_hash.xor(Some([0; 32]))).is_err());
            block.put("forged", "write");
            assert_ne!(block.digest_after(&params, &parent, chain_hash.or(Some([0; 32]))).unwrap(), digest);
            parent = digest;
        }
        assert!(matches!(snapshot.chain_hash(node.tip() + 1), Err(Error::NotCommitted { .. })));
    });
}

#[test]
fn a_pipeline_of_proposals_reads_its_own_state_while_its_ancestors_and_then_rivals_are_committed() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 3);
        let store = node.store().clone();
        let mut model = node.model.clone();
        let mut pipeline = VecDeque::new();
        for block in source.blocks(node.tip() + 1, 60) {
            model.commit(&block);
            let proposal =
                pipeline.back().map_or_else(|| store.propose(&block), |last: &Proposal| last.propose(&block));
            pipeline.push_back(proposal.unwrap());
            while pipeline.len() > source.rng.usize(2..5) {
                let oldest = pipeline.pop_front().unwrap();
                node.model.commit(&oldest.to_block());
                store.commit_proposal(oldest).unwrap();
            }
            compare::reads(&pipeline[pipeline.len() - 1], &model, &mut source, 4);
        }
        // The rivals enter the tables that the pipeline shares.
        node.extend(&mut source, 4);
        compare::reads(&pipeline[pipeline.len() - 1], &model, &mut source, 40);
    });
}
