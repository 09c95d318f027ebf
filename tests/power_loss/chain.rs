//! A chain of blocks, in a form that is small enough to note at every call.

use colestore::{Block, Height, Params};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::common::chain::{Generator, params, random_bytes, with_eras};
use crate::common::model::Model;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Chain {
    /// The seed of each block, from height 1 up.
    seeds: Vec<u32>,
    /// The retention.
    pub keep: Option<u64>,
    /// No retention has ever allowed this height to be pruned.
    pub must_keep: Height,
}

/// Parameters under which a few dozen blocks reach several levels or eras, and the flags that ask for them.
pub fn small_params(is_compact: bool) -> (Params, String) {
    let flags = "--group-size 16 --size-ratio 2 --merge-delay 1";
    match is_compact {
        true => (with_eras(params(16, 2, 1), 3, 3), format!("{flags} --preset compact --min-era-length 3")),
        false => (params(16, 2, 1), flags.to_owned()),
    }
}

impl Chain {
    pub fn height(&self) -> Option<Height> {
        (!self.seeds.is_empty()).then_some(self.seeds.len() as u64)
    }

    /// Some blocks are large, so that the log fills its segments and uses them again.
    pub fn block(&self, height: Height) -> Block {
        let mut generator = Generator::new(1);
        generator.max_writes = 10;
        generator.rng.seed(self.seeds[height as usize - 1].into());
        let mut block = generator.block(height);
        if generator.rng.u8(..8) == 0 {
            block.put("large", random_bytes(&mut generator.rng, 20_000).repeat(generator.rng.usize(1..12)));
        }
        block
    }

    pub fn blocks_after(&self, height: Height) -> Vec<Block> {
        (height + 1..=self.seeds.len() as u64).map(|height| self.block(height)).collect()
    }

    pub fn model(&self, params: Params) -> Model {
        Model::with_blocks(params, &self.blocks_after(0))
    }

    /// The chain after each of `count` more blocks.
    pub fn extensions(&self, count: usize, rng: &mut Rng) -> Vec<Chain> {
        let mut chain = self.clone();
        let extend = |_| {
            chain.seeds.push(rng.u32(..));
            chain = chain.keeping(chain.keep);
            chain.clone()
        };
        (0..count).map(extend).collect()
    }

    pub fn rewound(&self, height: Height) -> Chain {
        Chain { seeds: self.seeds[..height as usize].to_vec(), ..*self }
    }

    pub fn keeping(&self, keep: Option<u64>) -> Chain {
        let floor = keep.map_or(0, |keep| (self.seeds.len() as u64 + 1).saturating_sub(keep));
        Chain { seeds: self.seeds.clone(), keep, must_keep: self.must_keep.max(floor) }
    }

    pub fn to_json(&self) -> Value {
        json!([self.seeds, self.keep, self.must_keep])
    }

    /// `null` gives the chain without blocks.
    pub fn from_json(value: &Value) -> Chain {
        let fields: Option<_> = serde_json::from_value(value.clone()).unwrap();
        fields.map_or_else(Chain::default, |(seeds, keep, must_keep)| Chain { seeds, keep, must_keep })
    }
}

pub fn outcomes(chains: &[Chain]) -> Vec<Value> {
    chains.iter().map(Chain::to_json).collect()
}
