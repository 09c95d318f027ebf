//! The calls of `colestore.v1.Store`. Their futures stay on the core that took the connection.

mod check;
mod export;
mod export_blocks;
mod prove;
mod read;
mod replies;
mod stream;
mod subscribe;
mod usage;
mod write;

use std::rc::Rc;

use replies::ReplyStream;
use send_wrapper::SendWrapper;
use tonic::{Request, Response, Status};

use super::access::Permission;
use super::state::Session;
use super::wire::pb::{self, store_server};

/// What the server must know of a call before it reads the request.
pub(super) struct Method {
    pub name: &'static str,
    pub permission: Permission,
    pub request: RequestSize,
}

/// How large a call's request may be. A message made of empty fields takes many times its size once it is decoded, so
/// each call is allowed only the size that it needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RequestSize {
    Small,
    Keys,
    Blocks,
}

/// tonic asks for `Send`, though nothing here changes thread. The wrapper checks that.
pub(super) struct Service(pub SendWrapper<Rc<Session>>);

/// Writes the service and the table of methods from one list, so that no call can lack an access rule.
macro_rules! calls {
    ($($name:ident, $permission:ident, $size:ident: $module:ident::$call:ident($request:ty) -> $reply:ty;)*) => {
        pub(super) fn method(name: &str) -> Option<Method> {
            let (name, permission, request) = match name {
                $(stringify!($name) => (stringify!($name), Permission::$permission, RequestSize::$size),)*
                _ => return None,
            };
            Some(Method { name, permission, request })
        }

        #[tonic::async_trait]
        impl store_server::Store for Service {
            type ScanStream = ReplyStream<pb::ScanResponse>;
            type HistoryStream = ReplyStream<pb::HistoryResponse>;
            type DiffStream = ReplyStream<pb::DiffResponse>;
            type SubscribeStream = ReplyStream<pb::SubscribeResponse>;
            type ExportStream = ReplyStream<pb::ExportResponse>;
            type ExportBlocksStream = ReplyStream<pb::ExportBlocksResponse>;
            type UsageStream = ReplyStream<pb::UsageResponse>;
            type CheckStream = ReplyStream<pb::CheckResponse>;

            $(async fn $call(&self, request: Request<$request>) -> Result<Response<$reply>, Status> {
                let reply = SendWrapper::new($module::$call(&self.0, request.into_inner()));
                reply.await.map(Response::new)
            })*
        }
    };
}

calls! {
    Commit, Write, Blocks: write::commit(pb::CommitRequest) -> pb::CommitResponse;
    CommitMany, Write, Blocks: write::commit_many(pb::CommitManyRequest) -> pb::CommitManyResponse;
    Propose, Write, Blocks: write::propose(pb::ProposeRequest) -> pb::ProposeResponse;
    CommitProposal, Write, Small: write::commit_proposal(pb::CommitProposalRequest) -> pb::CommitProposalResponse;
    DropProposal, Write, Small: write::drop_proposal(pb::DropProposalRequest) -> pb::DropProposalResponse;
    Rewind, Write, Small: write::rewind(pb::RewindRequest) -> pb::RewindResponse;
    SwitchFork, Write, Blocks: write::switch_fork(pb::SwitchForkRequest) -> pb::SwitchForkResponse;
    SetRetention, Maintain, Small: write::set_retention(pb::SetRetentionRequest) -> pb::SetRetentionResponse;
    Prune, Maintain, Small: write::prune(pb::PruneRequest) -> pb::PruneResponse;
    WaitForMerges, Maintain, Small: write::wait_for_merges(pb::WaitForMergesRequest) -> pb::WaitForMergesResponse;

    Status, Read, Small: read::status(pb::StatusRequest) -> pb::StatusResponse;
    GetBlock, Read, Small: read::get_block(pb::GetBlockRequest) -> pb::GetBlockResponse;
    Get, Read, Small: read::get(pb::GetRequest) -> pb::GetResponse;
    GetMany, Read, Keys: read::get_many(pb::GetManyRequest) -> pb::GetManyResponse;
    Prove, Read, Small: prove::prove(pb::ProveRequest) -> pb::ProveResponse;
    ProveMany, Read, Keys: prove::prove_many(pb::ProveManyRequest) -> pb::ProveResponse;
    ProveKeyRange, Read, Small: prove::prove_key_range(pb::ProveKeyRangeRequest) -> pb::ProveResponse;
    Pin, Read, Small: read::pin(pb::PinRequest) -> pb::PinResponse;
    Unpin, Read, Small: read::unpin(pb::UnpinRequest) -> pb::UnpinResponse;
    ReleaseExport, Read, Small: export::release_export(pb::ReleaseExportRequest) -> pb::ReleaseExportResponse;

    Scan, Read, Small: stream::scan(pb::ScanRequest) -> Self::ScanStream;
    History, Read, Small: stream::history(pb::HistoryRequest) -> Self::HistoryStream;
    Diff, Read, Small: stream::diff(pb::DiffRequest) -> Self::DiffStream;
    Subscribe, Read, Small: subscribe::subscribe(pb::SubscribeRequest) -> Self::SubscribeStream;
    Export, Read, Small: export::export(pb::ExportRequest) -> Self::ExportStream;
    ExportBlocks, Read, Small: export_blocks::export_blocks(pb::ExportBlocksRequest) -> Self::ExportBlocksStream;
    Usage, Read, Small: usage::usage(pb::UsageRequest) -> Self::UsageStream;
    Check, Read, Small: check::check(pb::CheckRequest) -> Self::CheckStream;
}
