//! Every state that a program can hold gives its own answers, while the chain and the caches move on.

use std::collections::VecDeque;

use colestore::{Options, Proposal, Retention, Store};

use super::*;
use crate::common::caches::{caches_values, with_cache_for_seed};
use crate::common::chain::{params, pick};
use crate::common::presets::preset_for_seed;
use crate::common::seeds::for_each_seed;
use crate::node::Medium;

struct Chain {
    store: Store,
    options: Options,
    rng: Rng,
    /// After each committed block, from height 0.
    contents: Vec<Contents>,
    /// Each builds on the one before, and the first on the newest block.
    proposals: VecDeque<(Proposal, Contents)>,
    /// Snapshots and proposals of any earlier time, whatever has become of their blocks.
    held: Vec<(Snapshot, Contents)>,
}

impl Chain {
    fn tip(&self) -> Height {
        self.contents.len() as u64 - 1
    }

    fn add_blocks(&mut self, count: u8) -> Vec<Block> {
        self.proposals.clear();
        let mut add = |_| {
            let before = self.contents.last().cloned().unwrap_or_default();
            let (block, after) = next_block(&mut self.rng, self.contents.len() as u64, &before);
            self.contents.push(after);
            block
        };
        (0..count).map(&mut add).collect()
    }

    fn propose(&mut self) {
        let height = self.tip() + 1 + self.proposals.len() as u64;
        let before = self.proposals.back().map_or(&self.contents[self.contents.len() - 1], |(_, contents)| contents);
        let (block, after) = next_block(&mut self.rng, height, before);
        let proposal = match self.proposals.back() {
            Some((parent, _)) => parent.propose(&block),
            None => self.store.propose(&block),
        };
        self.proposals.push_back((proposal.unwrap(), after));
    }

    fn switch_fork(&mut self) {
        let depth = pick(&mut self.rng, &[1, 1, 2, 3, 6, 20]);
        let ancestor = self.tip().saturating_sub(depth).max(self.store.status().lowest_rewind.unwrap());
        self.contents.truncate(ancestor as usize + 1);
        let count = pick(&mut self.rng, &[0, 0, 1, 4]);
        let blocks = self.add_blocks(count);
        self.store.switch_fork(ancestor, &blocks).unwrap();
    }

    fn restore_elsewhere(&mut self) {
        let mut file = Vec::new();
        let digest = self.store.export_at(self.tip(), &mut file).unwrap().digest;
        self.store = Medium::simulated().apply(self.options.clone()).restore(&file[..], "/store", &digest).unwrap();
        self.proposals.clear();
    }

    fn take_a_step(&mut self) {
        match self.rng.u8(..100) {
            0..25 => {
                let count = pick(&mut self.rng, &[1, 1, 1, 2, 9]);
                let blocks = self.add_blocks(count);
                self.store.commit_many(&blocks).unwrap();
            }
            25..50 => self.propose(),
            50..68 => {
                if let Some((proposal, contents)) = self.proposals.pop_front() {
                    self.store.commit_proposal(proposal).unwrap();
                    self.contents.push(contents);
                }
            }
            68..78 => self.switch_fork(),
            78 => drop(self.store.prune(30).unwrap()),
            79 => self.restore_elsewhere(),
            _ => (0..self.rng.u8(1..12)).for_each(|_| _ = self.store.step_background()),
        }
    }

    /// One of the states that the store has now.
    fn some_state(&mut self) -> (Snapshot, Contents) {
        let status = self.store.status();
        let height = self.tip().saturating_sub(self.rng.u64(..8)).max(status.lowest_read.unwrap());
        match self.rng.usize(..self.proposals.len() + 4) {
            0 => (self.store.snapshot_at(height).unwrap(), self.contents[height as usize].clone()),
            1 => (self.store.snapshot().at(height).unwrap(), self.contents[height as usize].clone()),
            2 | 3 => (self.store.snapshot(), self.contents[self.tip() as usize].clone()),
            index => (Snapshot::clone(&self.proposals[index - 4].0), self.proposals[index - 4].1.clone()),
        }
    }
}

#[test]
fn no_state_gets_another_states_answer_from_a_cache() {
    for_each_seed(16, |seed| {
        let mut rng = Rng::with_seed(seed);
        let params = preset_for_seed(seed, params(pick(&mut rng, &[1, 8, 30, 200]), 2, 1));
        let options = with_cache_for_seed(Options::new(), seed).reorg_window(pick(&mut rng, &[0, 4, 12]));
        let options = options.retention(pick(&mut rng, &[Retention::Archive, Retention::Blocks(40)]));
        let store = Medium::simulated().apply(options.clone()).params(params).create("/store").unwrap();
        let mut chain =
            Chain { store, options, rng, contents: Vec::new(), proposals: VecDeque::new(), held: Vec::new() };
        let first = chain.add_blocks(1);
        chain.store.commit_many(&first).unwrap();
        let mut most_hits = 0;
        for _ in 0..400 {
            chain.take_a_step();
            let (snapshot, contents) = chain.some_state();
            compare(&snapshot, &contents, &mut chain.rng);
            chain.held.push((snapshot, contents));
            let (snapshot, contents) = &chain.held[chain.rng.usize(..chain.held.len())];
            compare(snapshot, contents, &mut chain.rng);
            if chain.held.len() > 8 {
                chain.held.swap_remove(chain.rng.usize(..8));
            }
            most_hits = most_hits.max(chain.store.status().cache.value_hits);
        }
        assert_eq!(most_hits > 100, caches_values(seed), "{most_hits} hits");
    });
}
