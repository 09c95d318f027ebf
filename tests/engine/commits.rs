//! What `commit` accepts and refuses, and the edges of the data model.

use colestore::{Block, Error, Height, MAX_KEY_LEN, MAX_METADATA_LEN, MAX_VALUE_LEN, Params, Query, verify};

use crate::common::chain::{Generator, params, shuffled};
use crate::common::seeds::for_each_seed;
use crate::compare;
use crate::node::{Node, options};

#[test]
fn a_store_without_blocks_has_a_digest_and_proves_absence() {
    let mut node = Node::simulated(Params::default(), options());
    node.check_files();
    let (status, snapshot) = (node.store().status(), node.store().snapshot());
    assert_eq!((status.height, status.lowest_read, status.lowest_rewind), (None, None, None));
    assert_eq!((snapshot.get("a").unwrap(), snapshot.scan().count()), (None, 0));
    assert!(matches!(snapshot.get_at("a", 0), Err(Error::NotCommitted { tip: None, .. })));
    assert!(matches!(node.store().rewind(0), Err(Error::NotCommitted { tip: None, .. })));
    let proof = snapshot.prove("a", Query::Latest).unwrap();
    assert_eq!(verify(&proof, &node.model.digest(), b"a", Query::Latest).unwrap().versions(), []);
    assert_eq!(node.prune(1), 0);
}

#[test]
fn the_same_block_again_is_harmless_and_another_is_refused() {
    for_each_seed(4, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 50);
        node.restart();
        for block in node.model.blocks() {
            let again = node.store().commit(&shuffled(block, &mut source.rng)).unwrap();
            let height = block.height();
            assert_eq!((again.height, again.digest, again.repeated), (height, node.model.digest_at(height), true));
            let mut others = vec![block.clone().put("one more", "").clone()];
            others.extend((!block.is_empty()).then(|| Block::new(height).set_metadata(block.metadata()).clone()));
            for other in others {
                assert!(matches!(node.store().commit(&other), Err(Error::Conflict { .. })), "block {height}");
            }
        }
        node.compare(&mut source, 4);
    });
}

#[test]
fn a_bad_block_is_refused_and_leaves_no_trace() {
    let (mut node, mut source) = Node::random(1);
    node.extend(&mut source, 20);
    let next = node.tip() + 1;
    let good = || Block::new(next).put("good", "value").clone();
    for (block, cause) in [
        (good().put("", "value"), "0 bytes"),
        (good().delete([0; MAX_KEY_LEN + 1]), "1025 bytes"),
        (good().put("key", vec![0; MAX_VALUE_LEN + 1]), "16777217 bytes"),
        (good().set_metadata([0; MAX_METADATA_LEN + 1]), "257 bytes"),
        (Block::new(next + 1).put("good", "value"), &format!("block {}", next + 1)),
    ] {
        let store = node.store();
        let switched = store.switch_fork(next - 2, &[Block::new(next - 1), block.clone()]);
        for error in [store.commit(block).err(), store.propose(block).err(), switched.err()] {
            assert!(error.as_ref().is_some_and(|error| error.to_string().contains(cause)), "{cause}: {error:?}");
        }
    }
    node.compare(&mut source, 4);
    node.restart();
    node.extend(&mut source, 10);
    node.compare(&mut source, 4);
}

#[test]
fn the_longest_key_and_value_go_through_a_merge() {
    let mut node = Node::simulated(params(1, 2, 0), options());
    let key = [0xff; MAX_KEY_LEN];
    node.commit(Block::new(0).put(key, (0..MAX_VALUE_LEN).map(|at| (at % 251) as u8).collect::<Vec<_>>()));
    for height in 1..4 {
        node.commit(Block::new(height).put(key, [height as u8]));
    }
    node.check_files();
    compare::key_reads(&node.store().snapshot(), &node.model, &key, 0, 3);
    compare::proven_answer(&node.store().snapshot(), &node.model, &key, Query::At(0));
    assert!(compare::proof(&node.store().snapshot(), &node.model, &key, Query::At(1)).len() < 1000);
}

/// The store may refuse the last heights, but must neither wrap round nor panic.
#[test]
fn the_end_of_the_heights_is_no_cliff() {
    let mut source = Generator::new(3);
    let mut node = Node::simulated(params(1, 2, 0), options());
    source.first_height = Height::MAX - 12;
    node.extend(&mut source, 12);
    let last = Block::new(Height::MAX).put("hot", "last").clone();
    match node.store().commit(&last) {
        Ok(committed) => assert_eq!(committed.digest, node.model.commit(&last)),
        Err(error) => assert!(matches!(error, Error::InvalidInput(_)), "{error}"),
    }
    assert!(node.store().commit(&Block::new(0)).is_err());
    node.check_files();
    compare::key_reads(&node.store().snapshot(), &node.model, b"hot", source.first_height, node.tip());
    compare::proofs(&node.store().snapshot(), &node.model, &mut source, 8);
    node.prune(3);
    node.rewind(node.lowest_rewind());
}

#[test]
fn a_second_writer_and_other_parameters_are_refused() {
    let mut node = Node::simulated(params(4, 2, 0), options());
    node.commit(Block::new(1).put("key", "value"));
    let (options, dir) = (node.options.clone(), node.medium.dir());
    assert!(matches!(options.open(&dir), Err(Error::Locked { .. })));
    node.close();
    assert!(matches!(options.clone().params(params(5, 2, 0)).open(&dir), Err(Error::InvalidInput(_))));
    assert!(matches!(options.create(&dir), Err(Error::InvalidInput(_))));
    let readers = [(); 2].map(|()| options.clone().read_only(true).open(&dir).unwrap());
    assert_eq!(readers[0].snapshot().get("key").unwrap().unwrap(), "value");
    assert!(matches!(readers[1].commit(&Block::new(2)), Err(Error::ReadOnly)));
    assert!(matches!(readers[1].rewind(1), Err(Error::ReadOnly)));
}

/// Without a merge delay, one seal can make a run and merge it again, so that no digest ever covers it.
#[test]
fn a_store_opens_read_only_after_merges_in_a_cascade() {
    let mut node = Node::simulated(params(1, 2, 0), options());
    for height in 0..20 {
        node.commit(Block::new(height).put("key", ""));
        node.check_files();
    }
}

#[test]
fn a_steady_chain_reuses_its_log_files() {
    // On the simulated disk a segment holds 16 of these blocks, so a group takes two and a half.
    for window in [0, 16, 100] {
        let node = Node::simulated(params(40, 10, 2), options().reorg_window(window));
        let logs_after = |heights: std::ops::Range<u64>| {
            for height in heights {
                node.store().commit(Block::new(height).put("key", "value")).unwrap();
                node.store().wait_for_merges().unwrap();
            }
            let paths = node.medium.disk().files().into_iter().map(|(path, _)| path);
            paths.filter(|path| path.extension().is_some_and(|extension| extension == "log")).collect::<Vec<_>>()
        };
        let settled = logs_after(1..400);
        assert!((3..=14).contains(&settled.len()), "window {window}: {settled:?}");
        assert_eq!(logs_after(400..800), settled, "window {window}");
    }
}
