//! The verifier against the model, for eras and for lists of keys. No store takes part.

use std::collections::BTreeSet;

use colestore::{Block, Height, Params, Query, VerifyError, Version, verify, verify_many};

use crate::common::chain::{Generator, HOT_KEY, params, random_compact_params, random_params, with_eras};
use crate::common::model::Model;
use crate::common::model::directory::{Bucket, Slot};
use crate::common::model::prove::Lie;
use crate::common::seeds::for_each_seed;
use crate::compare::{height_in, query_in};

/// Two of three seeds are `compact`.
fn random_model(seed: u64, blocks: u64) -> (Model, Generator) {
    let mut source = Generator::new(seed);
    let draw = if seed.is_multiple_of(3) { random_params } else { random_compact_params };
    let params = draw(&mut source.rng);
    source.crowd_a_bucket(&params);
    (Model::with_blocks(params, &source.chain(blocks)), source)
}

/// A question, and the block whose digest it is asked of.
#[derive(Debug)]
struct Question {
    keys: Vec<Vec<u8>>,
    is_list: bool,
    query: Query,
    against: Height,
}

impl Question {
    fn random(model: &Model, source: &mut Generator) -> Self {
        let against = height_in(&mut source.rng, source.first_height, model.height().unwrap());
        let against = against.max(height_in(&mut source.rng, source.first_height, model.height().unwrap()));
        let is_list = source.rng.bool();
        let keys = if is_list { source.probe_keys() } else { vec![source.probe_key()] };
        // A verifier does not know where the chain starts, so it may ask about earlier heights.
        let query = query_in(&mut source.rng, source.first_height.saturating_sub(1), against);
        Self { keys, is_list, query, against }
    }

    fn about(key: &[u8], query: Query, model: &Model) -> Self {
        Self { keys: vec![key.to_vec()], is_list: false, query, against: model.height().unwrap() }
    }

    fn forge(&self, model: &Model, lie: Lie) -> Vec<u8> {
        match self.is_list {
            true => model.forge_many(&self.keys, self.query, self.against, lie),
            false => model.forge(&self.keys[0], self.query, self.against, lie),
        }
    }

    fn verify(&self, model: &Model, proof: &[u8]) -> Result<Vec<Vec<Version>>, VerifyError> {
        let digest = model.digest_at(self.against);
        let answers = match self.is_list {
            true => verify_many(proof, &digest, &self.keys, self.query)?,
            false => vec![verify(proof, &digest, &self.keys[0], self.query)?],
        };
        Ok(answers.iter().map(|answer| answer.versions().to_vec()).collect())
    }

    /// The true proof, which must verify with the model's answers.
    fn prove(&self, model: &Model) -> Vec<u8> {
        let proof = self.forge(model, Lie::None);
        let answers = self.verify(model, &proof).unwrap_or_else(|error| panic!("{error}: {self:02x?}"));
        let expected: Vec<_> = self.keys.iter().map(|key| model.answer(key, self.query, self.against)).collect();
        assert!(answers == expected, "a wrong answer: {self:02x?}");
        proof
    }

    /// Whether the lie changes the true proof. If it does, the verifier must reject it.
    fn catches(&self, model: &Model, true_proof: &[u8], lie: Lie) -> bool {
        let forged = self.forge(model, lie);
        assert!(forged == true_proof || self.verify(model, &forged).is_err(), "{lie:?} was accepted: {self:02x?}");
        forged != true_proof
    }

    /// One lie of each kind, about the eras and versions that matter to this question.
    fn lies(&self, model: &Model, source: &mut Generator) -> Vec<Lie> {
        let rng = &mut source.rng;
        let mut lies =
            vec![Lie::PassDeletes, Lie::SplitStretches, Lie::IgnoreBounds, Lie::CloseBottom, Lie::OpenBottom];
        lies.extend([Lie::DropLink, Lie::CloseLink, Lie::StopAt].map(|lie| lie(rng.usize(..3))));
        lies.extend([Lie::ShowMore, Lie::ShowMoreLeaves].map(|lie| lie(rng.isize(-2..=2))));
        lies.extend([Lie::FirstReference, Lie::LongHidden]);
        lies.push(Lie::Overlook(rng.usize(..self.keys.len())));
        let answer = model.answer(&self.keys[0], self.query, self.against);
        lies.extend(rng.choice(answer).map(|version| Lie::Omit(version.height)));

        let eras = &model.layout_at(self.against).eras;
        let height = match self.query {
            Query::At(height) | Query::Range { from: height, .. } => height,
            _ => self.against,
        };
        let at_height = eras.iter().rfind(|era| era.start <= height);
        for era in eras.iter().rev().take(2).chain(at_height) {
            lies.extend([Lie::DropEra, Lie::CloseEra, Lie::StopAfterEra].map(|lie| lie(era.index)));
            lies.extend([Lie::SkipRuns, Lie::DropBucket, Lie::NextBucket].map(|lie| lie(era.index)));
            lies.extend(rng.choice(0..era.runs.len()).map(|run| Lie::SkipRun { era: era.index, run }));
            let other = rng.choice(eras).filter(|other| !other.runs.is_empty());
            lies.extend(other.map(|other| Lie::BucketsOf { era: era.index, other: other.index }));
        }
        lies.extend(rng.choice(eras).map(|era| Lie::ShowEra(era.index)));
        lies
    }
}

#[test]
fn every_true_proof_verifies_with_the_true_answer() {
    for_each_seed(24, |seed| {
        let (model, mut source) = random_model(seed, 60);
        for _ in 0..60 {
            Question::random(&model, &mut source).prove(&model);
        }
    });
}

#[test]
fn every_lie_that_changes_a_proof_is_rejected() {
    let mut told = BTreeSet::new();
    let mut caught = BTreeSet::new();
    let mut models = 0;
    for_each_seed(12, |seed| {
        let (model, mut source) = random_model(seed, 40);
        models += 1;
        for _ in 0..12 {
            let question = Question::random(&model, &mut source);
            let proof = question.prove(&model);
            for lie in question.lies(&model, &mut source) {
                let kind: String = format!("{lie:?}").chars().take_while(char::is_ascii_alphabetic).collect();
                if question.catches(&model, &proof, lie) {
                    caught.insert(kind.clone());
                }
                told.insert(kind);
            }
        }
    });
    assert!(models < 12 || caught == told, "these never changed a proof: {:?}", told.difference(&caught));
}

#[test]
fn a_proof_of_eras_or_of_a_list_with_a_changed_byte_is_rejected() {
    for_each_seed(6, |seed| {
        let (model, mut source) = random_model(seed, 40);
        for _ in 0..4 {
            let question = Question::random(&model, &mut source);
            let proof = question.prove(&model);
            for _ in 0..200 {
                let at = source.rng.usize(..proof.len());
                let mut changed = proof.clone();
                changed[at] ^= source.rng.u8(1..);
                assert!(question.verify(&model, &changed).is_err(), "byte {at}: {question:02x?}");
            }
        }
    });
}

#[test]
fn the_random_parameters_give_collisions_full_buckets_and_retired_eras() {
    let mut collisions = 0;
    let mut full_buckets = 0;
    let mut retired_eras = 0;
    for (model, _) in (1..=24).map(|seed| random_model(seed, 40)) {
        let layout = model.layout_at(model.height().unwrap());
        retired_eras += layout.retired_eras().len();
        for era in layout.eras.iter().filter(|era| !era.groups.is_empty()) {
            let buckets = model.directory(era).buckets;
            full_buckets += buckets.iter().filter(|bucket| matches!(bucket, Bucket::Full)).count();
            let unwritten = model.keys().filter(|key| model.history(key, era.start, era.end() - 1).is_empty());
            let slots = unwritten.map(|key| Slot::of(&model.params(), era.buckets, key));
            let bounds = slots.filter_map(|slot| buckets[slot.bucket].bound(slot.fingerprint));
            collisions += bounds.filter(|&bound| bound < u64::MAX).count();
        }
    }
    assert!(
        collisions >= 20 && full_buckets >= 5 && retired_eras >= 20,
        "{collisions}, {full_buckets}, {retired_eras}"
    );
}

/// The example of docs/digest.md.
fn example(params: Params, blocks: usize) -> Model {
    let mut model = Model::new(params);
    for (height, keys) in (1..).zip(["ab", "bc", "ad", "cd", "bc", "ef", "gh", "ij", "kl"]).take(blocks) {
        let mut block = Block::new(height);
        for key in keys.bytes() {
            match (key, height) {
                (b'a', 3) => block.delete([key]),
                _ => block.put([key], [height as u8]),
            };
        }
        model.commit(&block);
    }
    model
}

fn example_params() -> Params {
    with_eras(params(2, 10, 5), 2, 2)
}

#[test]
fn the_example_in_the_manual_is_right() {
    let model = example(example_params(), 7);
    assert_eq!(model.era_end_heights(), [3, 5, 7]);
    let bottom_run = |height: Height| {
        let eras = &model.layout_at(height).eras;
        let live = model.live_before(eras[eras.len() - 2].start);
        live.iter().map(|entry| format!("{}{}", entry.key[0] as char, entry.height)).collect::<Vec<_>>().join(" ")
    };
    assert_eq!([3, 5, 7].map(bottom_run), ["", "a1 b2 c2", "b2 c4 d4"]);
    assert_eq!(model.layout_at(5).eras[2].length, 2);
}

#[test]
fn a_deleted_key_is_not_accepted_from_the_bottom_run() {
    // The delete of `a` is in the closed era, and its value in the bottom run.
    let model = example(example_params(), 5);
    let question = Question::about(b"a", Query::Latest, &model);
    let proof = question.prove(&model);
    assert_eq!(question.verify(&model, &proof).unwrap(), [[]]);
    let lies = [Lie::PassDeletes, Lie::Omit(3), Lie::SkipRun { era: 1, run: 0 }, Lie::DropBucket(1), Lie::CloseEra(1)];
    for lie in lies {
        assert!(question.catches(&model, &proof, lie), "{lie:?}");
    }
}

#[test]
fn an_older_version_is_not_accepted_as_the_latest_across_eras() {
    for_each_seed(6, |seed| {
        let (model, _) = random_model(seed, 40);
        let latest = Question::about(HOT_KEY, Query::Latest, &model);
        let true_proof = latest.prove(&model);
        let tag_end = if model.params().eras.is_some() { 31 } else { 26 };
        for old in model.history(HOT_KEY, 0, latest.against).iter().rev().skip(1) {
            let mut retagged = model.prove(HOT_KEY, Query::At(old.height), latest.against);
            retagged[..tag_end].copy_from_slice(&true_proof[..tag_end]);
            assert!(latest.verify(&model, &retagged).is_err());
            let stale = model.prove(HOT_KEY, Query::Latest, old.height);
            assert_eq!(latest.verify(&model, &stale), Err(VerifyError::WrongDigest));
        }
    });
}

#[test]
fn a_proof_of_one_preset_is_rejected_under_the_other() {
    // Up to block 2 there are only groups, so the two proofs differ in little but their heads.
    for blocks in [1, 2, 9] {
        let classic = example(params(2, 10, 5), blocks);
        let compact = example(example_params(), blocks);
        let question = Question::about(b"b", Query::Latest, &classic);
        let classic_proof = question.prove(&classic);
        let compact_proof = question.prove(&compact);
        assert_eq!(question.verify(&compact, &classic_proof), Err(VerifyError::WrongDigest));
        assert_eq!(question.verify(&classic, &compact_proof), Err(VerifyError::WrongDigest));

        // The same with the other's magic, version and parameters.
        assert!(question.verify(&classic, &[&classic_proof[..18], &compact_proof[23..]].concat()).is_err());
        assert!(question.verify(&compact, &[&compact_proof[..23], &classic_proof[18..]].concat()).is_err());
    }
}

#[test]
fn a_proof_for_one_key_and_one_for_a_list_are_not_interchangeable() {
    for params in [params(2, 10, 5), example_params()] {
        let model = example(params, 9);
        let single = Question::about(b"b", Query::Latest, &model);
        let list = Question { is_list: true, ..Question::about(b"b", Query::Latest, &model) };
        assert!(single.verify(&model, &list.prove(&model)).is_err());
        assert!(list.verify(&model, &single.prove(&model)).is_err());
    }
}
