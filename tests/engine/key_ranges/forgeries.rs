//! True proofs of a key range verify, and no other bytes do.

use std::collections::HashSet;
use std::mem::discriminant;

use colestore::{Params, Query, VerifyError};
use colestore_proof::KeyRange;
use fastrand::Rng;

use super::{PageQuestion, model_of_letters, random_model};
use crate::common::chain::{params, with_eras};
use crate::common::model::Model;
use crate::common::model::prove::Lie;
use crate::common::seeds::for_each_seed;

impl PageQuestion {
    /// One lie of each kind, about the keys, versions and eras that matter to this question.
    pub fn lies(&self, model: &Model, rng: &mut Rng) -> Vec<Lie> {
        let mut lies = vec![Lie::PassDeletes, Lie::AnswerAgain, Lie::CloseVersionTrees, Lie::ShowEveryVersion];
        lies.extend([Lie::HideNext, Lie::ShareNothing, Lie::SplitStretches, Lie::CloseBottom, Lie::OpenBottom]);
        lies.extend([Lie::DropLink, Lie::CloseLink, Lie::StopAt, Lie::Overlook].map(|lie| lie(rng.usize(..4))));
        for (first, last) in [(rng.isize(-1..=2), 0), (0, rng.isize(-2..=1))] {
            lies.extend([Lie::MoveGroupEnds { first, last }, Lie::MoveRunEnds { first, last }]);
        }
        let answer = rng.choice(self.answers(model)).and_then(|(_, versions)| rng.choice(versions));
        lies.extend(answer.map(|version| Lie::Omit(version.height)));
        let eras = &model.layout_at(self.against).eras;
        for era in eras.iter().nth_back(rng.usize(..2)).into_iter().chain(rng.choice(eras)) {
            let of_an_era = [Lie::DropEra, Lie::CloseEra, Lie::StopAfterEra, Lie::ShowEra];
            lies.extend(of_an_era.map(|lie| lie(era.index)));
            lies.extend(rng.choice(0..era.runs.len()).map(|run| Lie::SkipRun { era: era.index, run }));
        }
        lies
    }

    /// Why the verifier rejects the lie, as it must. `None` if the lie leaves the true proof as it is.
    fn rejection(&self, model: &Model, true_proof: &[u8], lie: Lie) -> Option<VerifyError> {
        let forged = Some(self.forge(model, lie)).filter(|forged| forged != true_proof)?;
        Some(self.verify(model, &forged).err().unwrap_or_else(|| panic!("{lie:?} was accepted: {self:02x?}")))
    }
}

/// `c` is written often, and `e` is deleted. Groups have four or five entries, and an era has two runs.
fn letters(params: Params) -> Model {
    model_of_letters(params, &["ace", "cg", "bc", "cd", "cEf", "ac", "cg", "cd", "bcf", "cG", "c", "c", "c"])
}

fn both_presets() -> [Params; 2] {
    [params(4, 2, 1), with_eras(params(4, 2, 1), 8, 2)]
}

#[test]
fn every_true_proof_of_a_key_range_verifies_with_the_true_answer() {
    for_each_seed(16, |seed| {
        let (model, mut source) = random_model(seed, 50);
        for _ in 0..20 {
            PageQuestion::random(&model, &mut source).prove(&model);
        }
    });
}

#[test]
fn every_lie_that_changes_a_proof_of_a_key_range_is_rejected() {
    let mut told = Vec::new();
    let mut caught = HashSet::new();
    let mut models = 0;
    for_each_seed(8, |seed| {
        let (model, mut source) = random_model(seed, 30);
        models += 1;
        for _ in 0..8 {
            let question = PageQuestion::random(&model, &mut source);
            let proof = question.prove(&model);
            for lie in question.lies(&model, &mut source.rng) {
                caught.extend(question.rejection(&model, &proof, lie).map(|_| discriminant(&lie)));
                told.push(lie);
            }
        }
    });
    let idle = told.iter().find(|lie| !caught.contains(&discriminant(lie)));
    assert!(models < 8 || idle.is_none(), "this kind never changed a proof: {idle:?}");
}

#[test]
fn no_other_choice_of_entries_or_leaves_is_accepted() {
    let mut rejected = 0;
    for model in both_presets().map(letters) {
        for query in [Query::Latest, Query::At(12), Query::Range { from: 4, to: 12 }] {
            for range in [KeyRange::new("c".."f"), KeyRange::new("d"..), KeyRange::prefix("cc")] {
                let question = PageQuestion::whole(range, query, &model);
                let proof = question.prove(&model);
                let lies = (0..5).flat_map(|part| (0..64).map(move |positions| Lie::ShowOnly { part, positions }));
                rejected += lies.filter_map(|lie| question.rejection(&model, &proof, lie)).count();
            }
        }
    }
    assert!(rejected > 3_000, "{rejected}");
}

#[test]
fn leaving_out_a_key_a_newer_version_a_run_or_an_era_is_rejected() {
    let [classic, compact] = both_presets().map(letters);
    let of_either_preset = [Lie::Overlook(0), Lie::Overlook(3), Lie::Omit(13), Lie::Omit(5), Lie::DropLink(1)];
    let of_links = [Lie::DropLink(2), Lie::CloseLink(2), Lie::StopAt(3)];
    let of_eras = [Lie::SkipRun { era: 1, run: 0 }, Lie::DropEra(1), Lie::CloseEra(1), Lie::StopAfterEra(2)];
    for (model, lies) in [(&classic, &of_links[..]), (&compact, &of_eras)] {
        for query in [Query::Latest, Query::Range { from: 1, to: 13 }] {
            let question = PageQuestion::whole(KeyRange::new("b".."g"), query, model);
            let proof = question.prove(model);
            for &lie in of_either_preset.iter().chain(lies) {
                assert!(question.rejection(model, &proof, lie).is_some(), "{lie:?} changes nothing for {query:?}");
            }
        }
    }
}

#[test]
fn a_page_must_end_between_two_stored_keys_of_the_range() {
    for model in both_presets().map(letters) {
        let whole = PageQuestion::whole(KeyRange::new("aa".."f"), Query::Latest, &model);
        let accepted = ["a", "aa", "ab", "b", "bb", "c", "d", "e", "ee", "f", "g"].into_iter().filter(|&next| {
            let page = PageQuestion { next: Some(next.into()), ..whole.clone() };
            page.verify(&model, &page.forge(&model, Lie::None)).is_ok()
        });
        assert_eq!(accepted.collect::<Vec<_>>(), ["c", "d", "e"]);
    }
}
