//! The calls that change a store, and what each must do to it.

use colestore::{Block, Committed, Height, Result, Retention, Store};

use crate::common::model::Model;

/// A state that the store may be in.
#[derive(Clone)]
pub struct Expected {
    pub model: Model,
    pub retention: Retention,
}

impl Expected {
    /// Whether this is the state that `store` shows. Forks of empty blocks differ only in their metadata.
    pub fn describes(&self, store: &Store) -> bool {
        let (snapshot, model) = (store.snapshot(), &self.model);
        let same_metadata = |height| match snapshot.block(height) {
            Ok(block) => block.metadata == model.block(height).metadata(),
            Err(_) => true,
        };
        (snapshot.height(), snapshot.digest()) == (model.height(), model.digest())
            && store.status().retention == self.retention
            && model.blocks().skip(model.blocks().len().saturating_sub(8)).map(Block::height).all(same_metadata)
    }
}

/// The same writes under other metadata: another block, with the same digest.
pub fn twin(block: &Block) -> Block {
    let mut twin = block.clone();
    twin.set_metadata((!xxhash_rust::xxh3::xxh3_64(block.metadata())).to_le_bytes());
    twin
}

#[derive(Clone, Debug)]
pub enum Action {
    Commit(Block),
    /// Not empty. A fault may leave any prefix of it.
    CommitMany(Vec<Block>),
    Rewind(Height),
    SwitchFork(Height, Vec<Block>),
    Prune(u64),
    SetRetention(Retention),
    /// Up to this many slices of flushes and merges.
    Background(u32),
    WaitForMerges,
}

impl Action {
    pub fn apply(&self, state: &mut Expected) {
        match self {
            Action::Commit(block) => drop(state.model.commit(block)),
            Action::CommitMany(blocks) => blocks.iter().for_each(|block| _ = state.model.commit(block)),
            Action::Rewind(height) => state.model.rewind(*height),
            Action::SwitchFork(ancestor, blocks) => {
                state.model.rewind(*ancestor);
                for block in blocks {
                    state.model.commit(block);
                }
            }
            Action::Prune(keep) => state.retention = Retention::Blocks(*keep),
            Action::SetRetention(retention) => state.retention = *retention,
            Action::Background(_) | Action::WaitForMerges => {}
        }
    }

    /// Returns the new newest block, where the call does.
    pub fn run(&self, store: &Store) -> Result<Option<Committed>> {
        match self {
            Action::Commit(block) => store.commit(block).map(Some),
            Action::CommitMany(blocks) => store.commit_many(blocks).map(|mut committed| committed.pop()),
            Action::Rewind(height) => store.rewind(*height).map(Some),
            Action::SwitchFork(ancestor, blocks) => store.switch_fork(*ancestor, blocks).map(Some),
            Action::Prune(keep) => store.prune(*keep).map(|_| None),
            Action::SetRetention(retention) => store.set_retention(*retention).map(|_| None),
            Action::Background(slices) => {
                (0..*slices).all(|_| store.step_background());
                Ok(None)
            }
            Action::WaitForMerges => store.wait_for_merges().map(|()| None),
        }
    }
}
