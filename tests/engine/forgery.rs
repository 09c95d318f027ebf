//! A prover that knows the whole chain still cannot get a second answer, or a second proof, accepted.

use colestore::{Block, HashFunction, Height, MAX_KEY_LEN, Query, VerifyError, verify};

use crate::common::chain::{Generator, HOT_KEY, params, random_params};
use crate::common::model::Model;
use crate::common::model::prove::Lie;
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;
use crate::compare::{self, query_in};
use crate::node::{Node, options};

/// Where the question's tag lies in a proof.
const TAG: std::ops::Range<usize> = 18..26;

fn random_model(seed: u64) -> (Model, Generator) {
    let mut source = Generator::new(seed);
    let params = random_params(&mut source.rng);
    (Model::with_blocks(params, &source.chain(50)), source)
}

/// Why the lie is rejected, or `None` if it leaves the true proof as it is.
fn rejection(model: &Model, key: &[u8], query: Query, lie: Lie) -> Option<VerifyError> {
    let tip = model.height().unwrap();
    let forged = model.forge(key, query, tip, lie);
    let error = verify(&forged, &model.digest(), key, query).err();
    assert!(error.is_some() || forged == model.prove(key, query, tip), "{lie:?} was accepted for {query:?}");
    error
}

#[test]
fn a_proof_with_a_changed_or_added_byte_is_rejected() {
    for_each_seed(4, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 40);
        for _ in 0..4 {
            let (key, query) = (source.probe_key(), query_in(&mut source.rng, node.tip() - 6, node.tip()));
            let mut proof = compare::proof(&node.store().snapshot(), &node.model, &key, query);
            let digest = node.model.digest();
            for at in 0..proof.len() {
                let change = source.rng.u8(1..);
                proof[at] ^= change;
                assert!(verify(&proof, &digest, &key, query).is_err(), "byte {at} of {query:?}");
                proof[at] ^= change;
            }
            proof.push(0);
            assert!(verify(&proof, &digest, &key, query).is_err());
        }
    });
}

#[test]
fn a_proof_with_a_version_left_out_is_rejected() {
    for_each_seed(8, |seed| {
        let (model, mut source) = random_model(seed);
        let (first, tip) = (source.first_height, model.height().unwrap());
        for key in [HOT_KEY.to_vec(), source.probe_key(), source.probe_key()] {
            for query in [Query::Range { from: 0, to: tip }, Query::Latest, query_in(&mut source.rng, first, tip)] {
                for version in model.answer(&key, query, tip) {
                    let lie = Lie::Omit(version.height);
                    assert!(rejection(&model, &key, query, lie).is_some(), "{query:?} with {lie:?}");
                }
            }
        }
    });
}

#[test]
fn a_proof_with_a_group_or_run_left_out_is_rejected() {
    for_each_seed(8, |seed| {
        let (model, mut source) = random_model(seed);
        let tip = model.height().unwrap();
        for link in 0..model.layout_at(tip).parts().len() {
            for lie in [Lie::DropLink(link), Lie::CloseLink(link), Lie::StopAt(link)] {
                assert!(rejection(&model, HOT_KEY, Query::Range { from: 0, to: tip }, lie).is_some(), "{lie:?}");
                assert!(rejection(&model, b"never written", Query::Latest, lie).is_some(), "{lie:?}");
                let query = query_in(&mut source.rng, source.first_height, tip);
                rejection(&model, &source.probe_key(), query, lie);
            }
        }
    });
}

#[test]
fn of_all_the_leaves_and_pairs_of_a_run_only_one_choice_is_accepted() {
    for fanout in [2, 3] {
        let mut params = params(9, 2, 0);
        params.fanout = fanout;
        let mut blocks = [Block::new(1), Block::new(2)];
        for key in 1..=9 {
            blocks[0].put([key * 2], [key]);
            blocks[1].put([100 + key], [key]);
        }
        let model = Model::with_blocks(params, &blocks);
        for key in 1..=19 {
            let pairs = (0..9).flat_map(|first| (0..9).map(move |second| Lie::Leaves { link: 1, first, second }));
            assert_eq!(pairs.filter(|&lie| rejection(&model, &[key], Query::Latest, lie).is_none()).count(), 1);
        }
    }
}

#[test]
fn a_proof_that_shows_more_than_it_must_is_rejected() {
    for_each_seed(4, |seed| {
        let (model, mut source) = random_model(seed);
        let queries = (0..20).map(|_| query_in(&mut source.rng, source.first_height, model.height().unwrap()));
        let lies = queries.flat_map(|query| [-3, -2, 1, 2].map(|distance| (query, Lie::ShowMore(distance))));
        assert!(lies.filter_map(|(query, lie)| rejection(&model, HOT_KEY, query, lie)).count() > 0);
    });
}

/// Anyone can rewrite the tag, so a proof must fail for another question even with that question's tag.
#[test]
fn a_true_proof_does_not_answer_another_question() {
    for_each_seed(8, |seed| {
        let (model, mut source) = random_model(seed);
        let tip = model.height().unwrap();
        let mut proofs = Vec::new();
        for at in 0..30 {
            let key = if at % 2 == 0 { HOT_KEY.to_vec() } else { source.probe_key() };
            let query = query_in(&mut source.rng, source.first_height, tip);
            proofs.push((model.prove(&key, query, tip), key, query));
        }
        for (true_proof, key, query) in &proofs {
            for (offered, ..) in proofs.iter().filter(|other| (&other.1, &other.2) != (key, query)) {
                assert_eq!(verify(offered, &model.digest(), key, *query), Err(VerifyError::OtherQuestion));
                let mut retagged = offered.clone();
                retagged[TAG].copy_from_slice(&true_proof[TAG]);
                assert_eq!(verify(&retagged, &model.digest(), key, *query).is_ok(), retagged == *true_proof);
            }
        }
    });
}

#[test]
fn an_older_version_is_not_accepted_as_the_latest() {
    for_each_seed(8, |seed| {
        let (model, _) = random_model(seed);
        let tip = model.height().unwrap();
        let tag = &model.prove(HOT_KEY, Query::Latest, tip)[TAG];
        for old in model.history(HOT_KEY, 0, tip).iter().rev().skip(1) {
            let mut retagged = model.prove(HOT_KEY, Query::At(old.height), tip);
            retagged[TAG].copy_from_slice(tag);
            assert!(verify(&retagged, &model.digest(), HOT_KEY, Query::Latest).is_err());
            let stale = model.prove(HOT_KEY, Query::Latest, old.height);
            assert_eq!(verify(&stale, &model.digest(), HOT_KEY, Query::Latest), Err(VerifyError::WrongDigest));
        }
    });
}

#[test]
fn a_proof_under_the_other_hash_function_is_rejected() {
    let blocks = Generator::new(1).chain(20);
    let models = [HashFunction::Blake3, HashFunction::Sha256].map(|hash| {
        let mut params = params(8, 2, 1);
        params.hash = hash;
        Model::with_blocks(params, &blocks)
    });
    for (ours, theirs) in [(&models[0], &models[1]), (&models[1], &models[0])] {
        let [own, mut other] = [ours, theirs].map(|model| model.prove(HOT_KEY, Query::Latest, model.height().unwrap()));
        assert_eq!(verify(&other, &ours.digest(), HOT_KEY, Query::Latest), Err(VerifyError::WrongDigest));
        other[..TAG.end].copy_from_slice(&own[..TAG.end]);
        assert_eq!(verify(&other, &ours.digest(), HOT_KEY, Query::Latest), Err(VerifyError::WrongDigest));
    }
}

/// Each kind of key is proved after every block, so in both groups, in runs of each level, and during merges.
#[test]
fn empty_zero_deleted_absent_first_and_last_keys_are_proved() {
    in_both_presets(params(6, 2, 1), |params| {
        for hash in [HashFunction::Blake3, HashFunction::Sha256] {
            let mut params = params;
            params.hash = hash;
            let mut node = Node::simulated(params, options());
            node.commit(Block::new(1).put("deleted", "once").put("empty", "").put("zeros", [0; 32]));
            node.commit(Block::new(2).delete("deleted").delete("only deleted"));
            let expected: [(&[u8], Option<&[u8]>); 7] = [
                (b"empty", Some(b"")),
                (b"zeros", Some(&[0; 32])),
                (b"deleted", None),
                (b"only deleted", None),
                (b"never written", None),
                (&[0], None),
                (&[0xff; MAX_KEY_LEN], None),
            ];
            for height in 3..50 {
                node.commit(Block::new(height).put(format!("filler {height}"), "").put("filler", ""));
                node.step(1);
                let snapshot = node.store().snapshot();
                for (key, value) in expected {
                    for query in [Query::Latest, Query::At(2), Query::Range { from: 0, to: Height::MAX }] {
                        let proof = compare::proof(&snapshot, &node.model, key, query);
                        assert_eq!(verify(&proof, &snapshot.digest(), key, query).unwrap().value(), value);
                    }
                }
            }
        }
    });
}
