//! What only the `compact` preset has: eras, the bottom run and the key directory.

mod limits;
mod readers;
mod shapes;
mod space;

use colestore::{Block, Params, Query, Retention};
use fastrand::Rng;

use crate::common::chain::{Generator, params, with_eras};
use crate::common::model::era::Era;
use crate::compare;
use crate::node::{Medium, Node, options};
use crate::restore::restore;

/// Groups of 8 entries, and eras of at least 4 groups, in which one merge takes effect.
fn small_eras() -> Params {
    with_eras(params(8, 2, 1), 3, 4)
}

/// An archive, and a store that keeps little more than its reorg window.
fn archive_and_pruned(params: Params) -> [Node; 2] {
    [Retention::Archive, Retention::Blocks(3)]
        .map(|retention| Node::simulated(params, options().reorg_window(2)).with_retention(retention))
}

fn key(number: u64) -> String {
    format!("key {number:05}")
}

impl Node {
    fn open_era(&self) -> &Era {
        self.model.layout_at(self.tip()).eras.last().unwrap()
    }

    fn closed_era(&self) -> &Era {
        self.model.layout_at(self.tip()).eras.iter().nth_back(1).unwrap()
    }

    /// Commits the block that `fill` makes, and does a little background work.
    fn commit_with(&mut self, fill: impl FnOnce(&mut Block)) {
        let height = self.model.height().map_or(1, |tip| tip + 1);
        let mut block = Block::new(height);
        fill(&mut block);
        self.commit(&block);
        self.step(height as u32 % 4);
    }

    fn put_keys(&mut self, numbers: impl IntoIterator<Item = u64>) {
        self.commit_with(|block| {
            for number in numbers {
                block.put(key(number), block.height().to_string());
            }
        });
    }

    fn delete_keys(&mut self, numbers: impl IntoIterator<Item = u64>) {
        self.commit_with(|block| {
            for number in numbers {
                block.delete(key(number));
            }
        });
    }

    /// Calls `commit` until this many more eras have ended.
    fn pass_eras(&mut self, eras: u64, mut commit: impl FnMut(&mut Self)) {
        let goal = self.open_era().index + eras;
        while self.open_era().index < goal {
            commit(self);
        }
    }

    /// Compares the whole state with the model, and every kind of read and proof for a few of the keys ever written.
    fn compare_own_keys(&self) {
        let snapshot = self.store().snapshot();
        let tip = self.tip();
        let mut rng = Rng::with_seed(tip);
        let mut keys: Vec<Vec<u8>> = rng.choose_multiple(self.model.keys().map(|key| key.to_vec()), 3);
        keys.push(b"never written".to_vec());
        compare::same(&compare::collect(snapshot.scan()), &self.model.scan_at(&[], tip), || format!("scan at {tip}"));
        let from = compare::height_in(&mut rng, self.lowest_read(), tip);
        for query in [Query::Latest, Query::At(from), Query::Range { from, to: tip }] {
            compare::proof(&snapshot, &self.model, &keys[0], query);
            compare::proof_of_many(&snapshot, &self.model, &keys, query);
        }
        keys.iter().for_each(|key| compare::key_reads(&snapshot, &self.model, key, from, tip));
    }

    /// The store as it stands passes `check`, survives a kill, restores from its snapshot, and rewinds as far as it says.
    fn try_everything(&self) {
        self.compare_own_keys();
        let mut killed = self.fork();
        killed.check_files();
        for mut node in [killed, restore(self, Medium::simulated())] {
            node.compare(&mut Generator::new(1), 2);
            node.rewind(node.lowest_rewind().max(node.tip().saturating_sub(9)));
            node.put_keys(0..9);
            node.compare_own_keys();
        }
    }
}
