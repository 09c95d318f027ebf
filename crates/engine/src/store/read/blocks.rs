//! Reads a committed block back whole: from its group within the reorg window, and from its run below that.

use colestore_runtime::Pages;

use crate::block::writes::Writes;
use crate::reorg::Tip;
use crate::run::Run;
use crate::state::State;
use crate::store::{BlockInfo, Snapshot, Store};
use crate::{Block, Error, Height, Result};

impl Store {
    /// A committed block at any readable height, with its writes in key order.
    ///
    /// Below [`Status::lowest_proof`](crate::Status::lowest_proof), each write costs a read or two of the disk. For many old
    /// blocks use `colestore export`, which reads each run once.
    pub fn read_block(&self, height: Height) -> Result<Block> {
        self.read_block_with_info(height).map(|(_, block)| block)
    }

    /// A block's digest and writes, both of one fork. Not part of the stable API.
    #[doc(hidden)]
    pub fn read_block_with_info(&self, height: Height) -> Result<(BlockInfo, Block)> {
        let tip = self.shared.tip.load_full();
        let info = Snapshot::new(tip.state.clone()).block(height)?;
        let block = match block_in_window(&tip, &info) {
            Err(Error::OutsideWindow { .. }) => self.shared.context.noting_damage(old_block(&tip.state, &info)),
            recent => recent,
        };
        Ok((info, block?))
    }
}

/// The block of `tip` that `info` describes. It fails below the reorg window, where blocks are slow to read one by one.
pub(crate) fn block_in_window(tip: &Tip, info: &BlockInfo) -> Result<Block> {
    let height = info.height;
    if let Some(lowest) = tip.window_start().filter(|&lowest| height < lowest) {
        return Err(Error::OutsideWindow { height, lowest });
    }
    let mut block = without_writes(info);
    add_writes(&mut block, &tip.state.context.noting_damage(tip.group_of(height))?.writes(height));
    Ok(block)
}

fn old_block(state: &State, info: &BlockInfo) -> Result<Block> {
    let pages = &mut Pages::blocking(&state.context.pool);
    let mut block = without_writes(info);
    if state.record(pages, info.height)?.summary.is_none() {
        return Ok(block);
    }
    match state.run_holding(info.height)? {
        Some(run) => add_writes_of_run(&mut block, &run, pages)?,
        None => state.groups().for_each(|group| add_writes(&mut block, &group.writes(info.height))),
    }
    match block.is_empty() {
        true => Err(state.context.inconsistent("a block's writes are in no run and no group")),
        false => Ok(block),
    }
}

fn without_writes(info: &BlockInfo) -> Block {
    let mut block = Block::new(info.height);
    block.set_metadata(&info.metadata);
    block
}

fn add_writes(block: &mut Block, writes: &Writes) {
    for (key, value) in writes.iter() {
        block.write(key, value);
    }
}

fn add_writes_of_run(block: &mut Block, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
    let height = block.height();
    let mut cursor = run.written(pages, &[], height..=height)?;
    while let Some(key) = cursor.key() {
        if cursor.leaf.last_write(run, pages, height)? == Some(height) {
            block.write(key, cursor.leaf.value_at(run, pages, height)?.flatten().as_deref());
        }
        cursor.advance(run, pages)?;
    }
    Ok(())
}
