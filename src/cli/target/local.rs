//! A `STORE` argument that names a directory.

use std::io::Write;
use std::ops::Bound;

use colestore_engine::internal::{BlockPart, Selection, after_prefix, stream_blocks, visit_usage};

use crate::cli::Result;
use crate::cli::output::progress::byte_progress;
use crate::cli::target::{
    Asked, BlockHashes, Checked, Keys, Proved, Start, Target, VisitChange, VisitPair, VisitPart, VisitUsage,
    VisitVersion,
};
use crate::internal::Export;
use crate::{
    Block, BlockInfo, Bytes, Committed, Digest, Height, KeyRange, PageLimits, Proposal, PruneReport, Query, Retention,
    Snapshot, Status, Store,
};

pub(super) struct Local(pub(super) Store);

impl Local {
    fn snapshot(&self, at: Option<Height>) -> Result<Snapshot> {
        let newest = self.0.snapshot();
        Ok(match at {
            Some(height) => newest.at(height)?,
            None => newest,
        })
    }
}

/// Some fallbacks are taken only once the store is at work.
impl Drop for Local {
    fn drop(&mut self) {
        super::open::report_notices(&self.0);
    }
}

impl Target for Local {
    fn status(&self) -> Result<Status> {
        Ok(self.0.status())
    }

    fn commit(&self, block: &Block) -> Result<Committed> {
        Ok(self.0.commit(block)?)
    }

    fn commit_many(&self, blocks: &[Block]) -> Result<Vec<Committed>> {
        Ok(self.0.commit_many(blocks)?)
    }

    fn commit_checked(&self, blocks: &[Block], digests: &[Option<Digest>]) -> Result<Checked> {
        let mut line: Vec<Proposal> = Vec::new();
        let mut unexpected = None;
        for (block, expected) in blocks.iter().zip(digests) {
            let proposal = line.last().map_or_else(|| self.0.propose(block), |parent| parent.propose(block))?;
            if expected.is_some_and(|expected| expected != proposal.digest()) {
                unexpected = Some(proposal.digest());
                break;
            }
            line.push(proposal);
        }
        Ok(Checked { committed: self.0.commit_proposals(line)?, unexpected })
    }

    fn block(&self, height: Height) -> Result<BlockInfo> {
        Ok(self.0.snapshot().block(height)?)
    }

    fn get(&self, key: &[u8], at: Option<Height>) -> Result<Option<Bytes>> {
        Ok(self.snapshot(at)?.get(key)?)
    }

    fn get_many(&self, keys: &[&[u8]], at: Option<Height>) -> Result<Vec<Option<Bytes>>> {
        Ok(self.snapshot(at)?.get_many(keys)?)
    }

    fn scan(&self, keys: Keys<'_>, at: Option<Height>, visit: &mut VisitPair<'_>) -> Result<()> {
        let snapshot = self.snapshot(at)?;
        let (start, prefix_end) = match keys.start {
            Start::Prefix(prefix) => (prefix, after_prefix(prefix)),
            Start::From(key) => (key, None),
        };
        let end = prefix_end.as_deref().into_iter().chain(keys.end).min();
        let mut scan =
            snapshot.scan_range::<&[u8]>((Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded)));
        let pairs = std::iter::from_fn(|| if keys.reverse { scan.next_back() } else { scan.next() });
        let limit = keys.limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX);
        pairs.take(limit).try_for_each(|pair| {
            let (key, value) = pair?;
            visit(&key, &value)
        })
    }

    fn history(
        &self,
        key: &[u8],
        from: Option<Height>,
        to: Option<Height>,
        visit: &mut VisitVersion<'_>,
    ) -> Result<()> {
        let bound = |end: Option<Height>| end.map_or(Bound::Unbounded, Bound::Included);
        self.0.snapshot().history(key, (bound(from), bound(to)))?.try_for_each(|version| {
            let version = version?;
            visit(version.height, version.value.as_deref())
        })
    }

    fn diff(&self, range: &KeyRange, from: Height, to: Option<Height>, visit: &mut VisitChange<'_>) -> Result<()> {
        let newest = self.0.snapshot();
        let to = to.unwrap_or(from.max(newest.height().unwrap_or(0)));
        newest.diff(range, from, to)?.try_for_each(|change| {
            let change = change?;
            visit(&change.key, change.old.as_deref(), change.new.as_deref())
        })
    }

    fn usage(&self, prefix: &[u8], depth: u16, visit: &mut VisitUsage<'_>) -> Result<()> {
        visit_usage(&self.0.snapshot(), prefix, depth.into(), &|| Ok(()), visit)
    }

    fn prove(&self, asked: Asked<'_>, query: Query, against: Option<Height>) -> Result<Proved> {
        let snapshot = against.map_or_else(|| Ok(self.0.snapshot()), |height| self.0.snapshot_at(height))?;
        let proof = match asked {
            Asked::Key(key) => snapshot.prove(key, query),
            Asked::List(keys) => snapshot.prove_many(keys, query),
            Asked::Range { range, max_keys: None, max_bytes: None } => snapshot.prove_key_range(range, query),
            Asked::Range { range, max_keys, max_bytes } => {
                let [keys, bytes] = [max_keys, max_bytes].map(|limit| limit.map_or(usize::MAX, |limit| limit as usize));
                snapshot.prove_key_page(range, query, PageLimits::new().keys(keys).bytes(bytes))
            }
        };
        Ok(Proved { proof: proof?, height: snapshot.height(), digest: snapshot.digest() })
    }

    fn set_retention(&self, retention: Retention) -> Result<Option<Height>> {
        Ok(self.0.set_retention(retention)?)
    }

    fn prune(&self, keep: u64) -> Result<PruneReport> {
        Ok(self.0.prune(keep)?)
    }

    fn rewind(&self, height: Height) -> Result<Committed> {
        Ok(self.0.rewind(height)?)
    }

    fn export(&self, at: Option<Height>, output: &mut dyn Write) -> Result<Committed> {
        let export = Export::new(&self.0, at)?;
        Ok(export.write_from(0, byte_progress(Some(export.info().bytes)).wrap_write(output))?)
    }

    fn export_blocks(
        &self,
        selection: Selection,
        with_digests: bool,
        visit: &mut VisitPart<'_>,
    ) -> Result<Option<BlockInfo>> {
        let newest = self.0.snapshot();
        stream_blocks(&newest, selection, &mut |part| match part {
            BlockPart::End { height, .. } if with_digests => {
                let (block, chain_hash) = newest.block_with_chain_hash(height)?;
                visit(part, Some(BlockHashes { digest: block.digest, chain_hash }))
            }
            _ => visit(part, None),
        })
    }

    fn wait_for_merges(&self) -> Result<()> {
        Ok(self.0.wait_for_merges()?)
    }

    fn local(&self) -> Option<&Store> {
        Some(&self.0)
    }
}
