//! Finds how a source's chain relates to the backups in a target: whether it goes on from them, forks, or is another.

use colestore_engine::Height;
use colestore_text::Escaped;

use super::Settings;
use crate::error::{Error, Result};
use crate::layout::{BlockId, Index, MAX_BLOCK_FILE_LEN, Span, describe_ranges};
use crate::source::Source;
use crate::target::Target;

/// A fork that drops more blocks than this is more likely a mistake, or a chain that shares only its start.
const MAX_FORK_DEPTH: u64 = 10_000;

pub(super) enum Relation {
    /// The target has no block.
    Empty,
    /// The source has the target's newest block, which is this one.
    Continues(BlockId),
    /// The source has only earlier blocks than the target's newest, and none that differs.
    Behind,
    /// Both have this block, and the source has another one above it.
    Forks(BlockId),
    /// The source has pruned all blocks that the target has.
    Gap,
}

/// Whether the source has this block. Gives `None` if it has none at that height.
pub(super) fn has_block(source: &dyn Source, block: &BlockId) -> Result<Option<bool>> {
    match source.block(block.height) {
        Err(Error::Moved(_)) => Ok(None),
        found => Ok(Some(BlockId::of(&found?) == *block)),
    }
}

/// Fails if the source must not add to the target. `tip` is the height of the source's newest block.
pub(super) fn relate(
    source: &dyn Source,
    tip: Height,
    target: &Target,
    index: &Index,
    settings: &Settings,
) -> Result<Relation> {
    let Some(newest) = index.newest() else { return Ok(Relation::Empty) };
    let mut search = Search { source, target, tip, shared: None, lowest_differing: None };
    search.in_spans(&index.blocks)?;
    search.in_snapshots(index)?;
    // What was compared must be one chain, and not two sides of a fork that came meanwhile.
    if let Some(shared) = search.shared
        && has_block(source, &shared)? != Some(true)
    {
        return Err(Error::Moved(format!("block {} is gone", shared.height)));
    }

    let from = Escaped(&index.source);
    let is_same_source = index.source == settings.name;
    let refuse = |why: String| Err(Error::OtherChain(format!("{target} holds backups from {from}, {why}")));
    match (search.shared, search.lowest_differing) {
        (Some(shared), _) if shared == newest => Ok(Relation::Continues(newest)),
        (None, Some(height)) => {
            refuse(format!("which are of another chain: its block {height} differs; choose another target"))
        }
        (Some(shared), Some(height)) => {
            let drops_snapshot = index.snapshots.last().is_some_and(|last| last.block.height > shared.height);
            let is_deep = newest.height.saturating_sub(shared.height) > MAX_FORK_DEPTH;
            if settings.force || !is_deep && (is_same_source || !drops_snapshot) {
                return Ok(Relation::Forks(shared));
            }
            refuse(format!(
                "which are of another chain or of a deep fork: its block {height} differs; choose another target, or \
                 drop its blocks {} to {} with `backup create --force`",
                shared.height + 1,
                newest.height
            ))
        }
        (Some(_), None) if tip < newest.height && index.covers(tip) => Ok(Relation::Behind),
        (_, None) if tip < newest.height => Err(Error::NotCovered(format!(
            "the store's newest block is {tip}, but {target} has later ones, from {from}; it covers {}",
            describe_ranges(&index.covered())
        ))),
        (Some(_), None) => Err(Error::Moved(format!("block {} is gone", newest.height))),
        (None, None) if is_same_source || settings.force => Ok(Relation::Gap),
        (None, None) => refuse(format!(
            "which may be of another chain: they end at block {}, which this store does not have; choose another \
             target, or if it is the same chain, run `backup create --force` once",
            newest.height
        )),
    }
}

/// Looks for the highest block that both sides have. It goes from the newest down, and fetches little.
struct Search<'a> {
    source: &'a dyn Source,
    target: &'a Target,
    tip: Height,
    shared: Option<BlockId>,
    lowest_differing: Option<Height>,
}

impl Search<'_> {
    fn compare(&mut self, block: BlockId) -> Result<Option<bool>> {
        let is_shared = if block.height > self.tip { None } else { has_block(self.source, &block)? };
        match is_shared {
            Some(true) if self.is_above_shared(block.height) => self.shared = Some(block),
            Some(false) => self.lowest_differing = Some(block.height.min(self.lowest_differing.unwrap_or(Height::MAX))),
            _ => {}
        }
        Ok(is_shared)
    }

    fn is_above_shared(&self, height: Height) -> bool {
        self.shared.is_none_or(|shared| height > shared.height)
    }

    /// Returns whether the search has ended, at a shared block or at one that the source has pruned.
    fn in_spans(&mut self, spans: &[Span]) -> Result<bool> {
        let tip = self.tip;
        for span in spans.iter().rev().filter(|span| span.parent.height <= tip) {
            if self.ends_at(span.last)? {
                return Ok(true);
            }
            if self.compare(span.parent)? != Some(false) {
                // A damaged object must not keep a backup from going on. The span's parent then has to do.
                return self
                    .inside(span)
                    .or_else(|error| if error.is_damage() { Ok(()) } else { Err(error) })
                    .map(|()| true);
            }
        }
        Ok(false)
    }

    /// Compares a block, and returns whether none below it need be.
    fn ends_at(&mut self, block: BlockId) -> Result<bool> {
        Ok(self.compare(block)?.unwrap_or(block.height <= self.tip))
    }

    fn inside(&mut self, span: &Span) -> Result<()> {
        if span.depth > 0 {
            return self.in_spans(&self.target.spans_in(span)?).map(drop);
        }
        let mut blocks = Vec::new();
        self.target.read_blocks(span, &self.target.fetch(&span.object, MAX_BLOCK_FILE_LEN)?, |_, id, _| {
            blocks.push(id);
            Ok(())
        })?;
        self.down(blocks.into_iter().rev())
    }

    fn down(&mut self, newest_first: impl Iterator<Item = BlockId>) -> Result<()> {
        for block in newest_first {
            if self.ends_at(block)? {
                break;
            }
        }
        Ok(())
    }

    fn in_snapshots(&mut self, index: &Index) -> Result<()> {
        for snapshot in index.snapshots.iter().rev() {
            if !self.is_above_shared(snapshot.block.height) || self.ends_at(snapshot.block)? {
                break;
            }
            match self.target.piece_list(snapshot) {
                Err(error) if error.is_damage() => {}
                list => self.down(list?.ancestors.into_iter())?,
            }
        }
        Ok(())
    }
}
