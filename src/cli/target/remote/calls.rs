//! Each thing that a [`Target`] does, as a gRPC call.

use colestore_engine::internal::{BlockPart, Selection, replies};
use std::io::Write;

use tonic::{Code, Status};

use super::{Remote, Stop};
use crate::cli::target::{
    Asked, BlockHashes, Checked, Keys, Proved, Start, VisitChange, VisitPair, VisitPart, VisitUsage, VisitVersion,
};
use crate::cli::{Failure, Result, Target};
use crate::{Block, BlockInfo, Bytes, Committed, Digest, Height, KeyRange, PruneReport, Query, Retention};
use colestore_server::wire::{self, pb, pb::prove_key_range_request, pb::prove_many_request, pb::prove_request};

/// The blocks of one call appear together, and subscribers can follow only while they stay within the reorg window.
const BLOCKS_PER_CALL: usize = 32;

pub(super) fn malformed() -> Status {
    Status::internal("the reply is incomplete, or from a newer release than this one understands")
}

fn digest(bytes: &[u8]) -> Result<Digest, Status> {
    wire::decode_digest(bytes).map_err(|_| malformed())
}

fn view(height: Option<Height>) -> Option<pb::View> {
    height.is_some().then_some(pb::View { base: None, height })
}

impl Target for Remote {
    fn status(&self) -> Result<crate::Status> {
        self.call(async |client| {
            let reply = client.status(self.request(pb::StatusRequest {})).await?.into_inner();
            Ok(wire::decode_status(reply).ok_or_else(malformed)?)
        })
    }

    fn commit(&self, block: &Block) -> Result<Committed> {
        // A block that broke a limit has stopped recording writes, and the rest of it would look valid.
        block.validate()?;
        let request = self.request(pb::CommitRequest { block: Some(wire::encode_block(block)), parent_digest: None });
        self.call(async |client| {
            let reply = client.commit(request).await?.into_inner();
            Ok(replies::committed(reply.height, digest(&reply.digest)?, reply.repeated))
        })
    }

    fn commit_many(&self, blocks: &[Block]) -> Result<Vec<Committed>> {
        blocks.iter().try_for_each(Block::validate)?;
        let mut committed = Vec::with_capacity(blocks.len());
        for blocks in blocks.chunks(BLOCKS_PER_CALL) {
            let request =
                pb::CommitManyRequest { blocks: blocks.iter().map(wire::encode_block).collect(), parent_digest: None };
            let reply = self.call(async |client| match client.commit_many(self.request(request)).await {
                // The server is too old for this call, or its limits are too low for so many blocks at once.
                Err(status) if matches!(status.code(), Code::Unimplemented | Code::ResourceExhausted) => Ok(None),
                reply => {
                    let done = Some(reply?.into_inner().blocks).filter(|done| done.len() == blocks.len());
                    let decode = |done: pb::CommitResponse| {
                        digest(&done.digest).map(|digest| replies::committed(done.height, digest, done.repeated))
                    };
                    Ok(Some(done.ok_or_else(malformed)?.into_iter().map(decode).collect::<Result<Vec<_>, _>>()?))
                }
            })?;
            committed.extend(reply.map_or_else(|| blocks.iter().map(|block| self.commit(block)).collect(), Ok)?);
        }
        Ok(committed)
    }

    /// Each block is proposed first, which servers of every release can do, and so has a sync of its own.
    fn commit_checked(&self, blocks: &[Block], digests: &[Option<Digest>]) -> Result<Checked> {
        blocks.iter().try_for_each(Block::validate)?;
        self.call(async |client| {
            let mut checked = Checked::default();
            for (block, expected) in blocks.iter().zip(digests) {
                let request = pb::ProposeRequest { block: Some(wire::encode_block(block)), ..Default::default() };
                let pb::ProposeResponse { proposal, digest: proposed } =
                    client.propose(self.request(request)).await?.into_inner();
                let proposed = digest(&proposed)?;
                if expected.is_some_and(|expected| expected != proposed) {
                    client.drop_proposal(self.request(pb::DropProposalRequest { proposal })).await?;
                    return Ok(Checked { unexpected: Some(proposed), ..checked });
                }
                client.commit_proposal(self.request(pb::CommitProposalRequest { proposal })).await?;
                checked.committed.push(replies::committed(block.height(), proposed, false));
            }
            Ok(checked)
        })
    }

    fn block(&self, height: Height) -> Result<BlockInfo> {
        let request = self.request(pb::GetBlockRequest { height: Some(height), with_writes: false });
        self.call(async |client| {
            let info = client.get_block(request).await?.into_inner().info;
            Ok(info.and_then(|info| wire::decode_info(info).ok()).ok_or_else(malformed)?)
        })
    }

    fn get(&self, key: &[u8], at: Option<Height>) -> Result<Option<Bytes>> {
        let request = self.request(pb::GetRequest { key: Bytes::copy_from_slice(key), view: view(at) });
        self.call(async |client| Ok(client.get(request).await?.into_inner().value))
    }

    fn get_many(&self, keys: &[&[u8]], at: Option<Height>) -> Result<Vec<Option<Bytes>>> {
        let mut joined = Bytes::from(keys.concat());
        let sent = keys.iter().map(|key| joined.split_to(key.len())).collect();
        let request = self.request(pb::GetManyRequest { keys: sent, view: view(at) });
        self.call(async |client| {
            let results = Some(client.get_many(request).await?.into_inner().results);
            let results = results.filter(|results| results.len() == keys.len()).ok_or_else(malformed)?;
            Ok(results.into_iter().map(|lookup| lookup.value).collect())
        })
    }

    fn scan(&self, keys: Keys<'_>, at: Option<Height>, visit: &mut VisitPair<'_>) -> Result<()> {
        let mut request = pb::ScanRequest { limit: keys.limit.unwrap_or(0), view: view(at), ..Default::default() };
        request.end = Bytes::copy_from_slice(keys.end.unwrap_or_default());
        request.reverse = keys.reverse;
        match keys.start {
            Start::Prefix(prefix) => request.prefix = Bytes::copy_from_slice(prefix),
            Start::From(key) => request.start = Bytes::copy_from_slice(key),
        }
        self.call(async |client| {
            let mut replies = client.scan(self.request(request)).await?.into_inner();
            while let Some(reply) = replies.message().await? {
                if reply.reverse != keys.reverse {
                    return Err(Stop::Caller(Failure::failed("the server is too old to scan in reverse; upgrade it")));
                }
                reply.pairs.iter().try_for_each(|pair| visit(&pair.key, &pair.value)).map_err(Stop::Caller)?;
            }
            Ok(())
        })
    }

    fn history(
        &self,
        key: &[u8],
        from_height: Option<Height>,
        to_height: Option<Height>,
        visit: &mut VisitVersion<'_>,
    ) -> Result<()> {
        let request = pb::HistoryRequest { key: Bytes::copy_from_slice(key), from_height, to_height, view: None };
        self.call(async |client| {
            let mut replies = client.history(self.request(request)).await?.into_inner();
            while let Some(reply) = replies.message().await? {
                for version in reply.versions {
                    visit(version.height, version.value.as_deref()).map_err(Stop::Caller)?;
                }
            }
            Ok(())
        })
    }

    fn diff(&self, range: &KeyRange, from: Height, to: Option<Height>, visit: &mut VisitChange<'_>) -> Result<()> {
        self.stream_diff(range, from, to, visit)
    }

    fn usage(&self, prefix: &[u8], depth: u16, visit: &mut VisitUsage<'_>) -> Result<()> {
        self.stream_usage(prefix, depth, visit)
    }

    fn prove(&self, asked: Asked<'_>, query: Query, against: Option<Height>) -> Result<Proved> {
        let query = match query {
            Query::Latest => None,
            Query::At(height) => Some(prove_request::Query::AtHeight(height)),
            Query::Range { from, to } => {
                Some(prove_request::Query::Range(pb::HeightRange { from_height: from, to_height: to }))
            }
            _ => return Err(Failure::bad_input("a server cannot be asked this kind of query")),
        };
        let against = view(against);
        self.call(async |client| {
            let reply = match asked {
                Asked::Key(key) => {
                    client.prove(self.request(pb::ProveRequest { key: key.clone(), query, against })).await
                }
                Asked::List(keys) => {
                    let query = query.map(|query| match query {
                        prove_request::Query::AtHeight(height) => prove_many_request::Query::AtHeight(height),
                        prove_request::Query::Range(range) => prove_many_request::Query::Range(range),
                    });
                    client.prove_many(self.request(pb::ProveManyRequest { keys: keys.to_vec(), query, against })).await
                }
                Asked::Range { range, max_keys, max_bytes } => {
                    let query = query.map(|query| match query {
                        prove_request::Query::AtHeight(height) => prove_key_range_request::Query::AtHeight(height),
                        prove_request::Query::Range(range) => prove_key_range_request::Query::Heights(range),
                    });
                    let keys = Some(wire::encode_key_range(range));
                    let [max_keys, max_bytes] = [max_keys, max_bytes].map(Option::unwrap_or_default);
                    let request = pb::ProveKeyRangeRequest { keys, query, against, max_keys, max_bytes };
                    client.prove_key_range(self.request(request)).await
                }
            };
            let reply = reply?.into_inner();
            Ok(Proved { proof: reply.proof.into(), height: reply.height, digest: digest(&reply.digest)? })
        })
    }

    fn set_retention(&self, retention: Retention) -> Result<Option<Height>> {
        let request = self.request(pb::SetRetentionRequest { keep_blocks: wire::encode_retention(retention) });
        self.call(async |client| Ok(client.set_retention(request).await?.into_inner().lowest_read))
    }

    fn prune(&self, keep_blocks: u64) -> Result<PruneReport> {
        self.call(async |client| {
            let reply = client.prune(self.request(pb::PruneRequest { keep_blocks })).await?.into_inner();
            Ok(replies::prune_report(reply.bytes_freed, reply.lowest_read))
        })
    }

    fn rewind(&self, height: Height) -> Result<Committed> {
        self.call(async |client| {
            let reply = client.rewind(self.request(pb::RewindRequest { height: Some(height) })).await?.into_inner();
            Ok(replies::committed(reply.height, digest(&reply.digest)?, false))
        })
    }

    fn export(&self, at: Option<Height>, output: &mut dyn Write) -> Result<Committed> {
        self.copy_snapshot(at, output)
    }

    fn export_blocks(
        &self,
        selection: Selection,
        with_digests: bool,
        visit: &mut VisitPart<'_>,
    ) -> Result<Option<BlockInfo>> {
        let request = self.request(match selection {
            Selection::State(at) => pb::ExportBlocksRequest { state: true, to_height: at, ..Default::default() },
            Selection::Blocks { from, to } => {
                pb::ExportBlocksRequest { from_height: from, to_height: to, with_digests, state: false }
            }
        });
        self.call(async |client| {
            let mut replies = client.export_blocks(request).await?.into_inner();
            let mut newest = None;
            while let Some(reply) = replies.message().await? {
                for part in reply.parts {
                    let height = part.height;
                    let visited = match &part.write {
                        Some(write) => {
                            visit(BlockPart::Write { height, key: &write.key, value: write.value.as_deref() }, None)
                        }
                        None if with_digests && part.digest.is_empty() => {
                            Err(Failure::failed("the server is too old to export digests; upgrade it"))
                        }
                        None => {
                            let digest = with_digests.then(|| digest(&part.digest)).transpose()?;
                            let chain_hash = part.chain_hash[..].try_into().ok();
                            let hashes = digest.map(|digest| BlockHashes { digest, chain_hash });
                            visit(BlockPart::End { height, metadata: &part.metadata }, hashes)
                        }
                    };
                    visited.map_err(Stop::Caller)?;
                }
                newest = reply.info;
            }
            Ok(newest.map(wire::decode_info).transpose().map_err(|_| malformed())?)
        })
    }

    fn wait_for_merges(&self) -> Result<()> {
        self.call(async |client| {
            Ok(client.wait_for_merges(self.request(pb::WaitForMergesRequest {})).await.map(drop)?)
        })
    }
}
