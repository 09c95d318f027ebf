//! Proofs of a key range: the verifier, the choice of a page and the store's prover, against the model.

mod forgeries;
mod paging;
mod store;
mod vectors;

use std::ops::Bound;

use colestore::{Block, Height, Params, Query, VerifyError, Version};
use colestore_proof::{KeyRange, verify_key_page};
use serde_json::{Value, json};

use crate::common::chain::{Generator, params_for_seed, pick};
use crate::common::data::hex;
use crate::common::model::Model;
use crate::common::model::prove::Lie;
use crate::compare::{height_in, query_in};

/// Each key that has an answer, with its versions.
pub type Answers = Vec<(Vec<u8>, Vec<Version>)>;

/// A question about a key range, the block whose digest it is asked of, and where the prover ends the page.
#[derive(Clone, Debug)]
pub struct PageQuestion {
    pub range: KeyRange,
    pub query: Query,
    pub against: Height,
    pub next: Option<Vec<u8>>,
}

/// A prefix, or two bounds of any kind that are at or near the generator's keys.
pub fn random_key_range(source: &mut Generator) -> KeyRange {
    let mut keys = [source.probe_key(), source.probe_key()];
    if keys[0] == keys[1] || source.rng.u8(..3) == 0 {
        keys[0].truncate(pick(&mut source.rng, &[0, 1, 1, 2, 3, 20, 1000, 1024]));
        return KeyRange::prefix(&keys[0]);
    }
    keys.sort();
    let mut bound = |key| pick(&mut source.rng, &[Bound::Included(key), Bound::Excluded(key), Bound::Unbounded]);
    KeyRange::new::<&[u8]>((bound(&keys[0][..]), bound(&keys[1][..])))
}

fn random_model(seed: u64, blocks: u64) -> (Model, Generator) {
    let mut source = Generator::new(seed);
    let params = params_for_seed(seed, &mut source.rng);
    (Model::with_blocks(params, &source.chain(blocks)), source)
}

/// A chain from height 1, with a block for each string. A letter puts that key, and its capital deletes it.
fn model_of_letters(params: Params, blocks: &[&str]) -> Model {
    let mut model = Model::new(params);
    for (height, letters) in (1..).zip(blocks) {
        let mut block = Block::new(height);
        for letter in letters.bytes() {
            match letter.is_ascii_uppercase() {
                true => block.delete([letter.to_ascii_lowercase()]),
                false => block.put([letter], [height as u8]),
            };
        }
        model.commit(&block);
    }
    model
}

impl PageQuestion {
    fn whole(range: KeyRange, query: Query, model: &Model) -> Self {
        Self { range, query, against: model.height().unwrap(), next: None }
    }

    pub fn random(model: &Model, source: &mut Generator) -> Self {
        let tip = model.height().unwrap();
        let against = if source.rng.bool() { tip } else { height_in(&mut source.rng, source.first_height, tip) };
        let query = query_in(&mut source.rng, source.first_height.saturating_sub(1), against);
        let range = random_key_range(source);
        let ends = if source.rng.bool() { model.stored_keys(&range, query, against) } else { Vec::new() };
        let next = source.rng.choice(ends.get(1..).unwrap_or_default()).map(|key| key.to_vec());
        Self { range, query, against, next }
    }

    /// Where the lie makes no difference, this is the true proof.
    pub fn forge(&self, model: &Model, lie: Lie) -> Vec<u8> {
        let forged = model.forge_key_range(&self.range, self.next.as_deref(), self.query, self.against, lie);
        // The neighbours that a page shows can be all that is left of its range. To call it whole is then no lie.
        let is_whole =
            lie == Lie::HideNext && forged == model.prove_key_range(&self.range, None, self.query, self.against);
        if is_whole { self.forge(model, Lie::None) } else { forged }
    }

    /// The answers that `proof` gives, and where it ends.
    pub fn verify(&self, model: &Model, proof: &[u8]) -> Result<(Answers, Option<Vec<u8>>), VerifyError> {
        let page = verify_key_page(proof, &model.digest_at(self.against), &self.range, self.query)?;
        let answers = page.answers.into_iter().map(|(key, answer)| (key, answer.versions().to_vec()));
        Ok((answers.collect(), page.rest.map(|rest| rest.start().to_vec())))
    }

    pub fn answers(&self, model: &Model) -> Answers {
        model.key_range_answers(&self.range, self.next.as_deref(), self.query, self.against)
    }

    /// The true proof, which must verify with the model's answers.
    pub fn prove(&self, model: &Model) -> Vec<u8> {
        let proof = self.forge(model, Lie::None);
        let shown = self.verify(model, &proof).unwrap_or_else(|error| panic!("{error}: {self:02x?}"));
        assert!(shown == (self.answers(model), self.next.clone()), "a wrong answer: {self:02x?}");
        proof
    }

    /// The question, its answer and its proof, as a file of vectors has them.
    pub fn to_json(&self, model: &Model) -> Value {
        let mut json = answers_json(self.query, &self.answers(model));
        json["low"] = hex(self.range.start()).into();
        json["high"] = self.range.end().map(hex).into();
        json["next"] = self.next.as_deref().map(hex).into();
        json["against"] = self.against.into();
        json["proof"] = hex(&self.prove(model)).into();
        json
    }
}

/// The fields of a vector that hold its query, its keys and their answers.
pub fn answers_json(query: Query, answers: &Answers) -> Value {
    let mut json = match query {
        Query::At(at) => json!({ "at": at }),
        Query::Range { from, to } => json!({ "from": from, "to": to }),
        _ => json!({}),
    };
    let pair = |version: &Version| json!([version.height, version.value.as_deref().map(hex)]);
    json["keys"] = answers.iter().map(|(key, _)| hex(key)).collect();
    json["answers"] = answers.iter().map(|(_, versions)| versions.iter().map(pair).collect::<Value>()).collect();
    json
}
