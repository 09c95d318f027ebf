//! A `STORE` that is a server's URL.
//!
//! A call borrows a connection and drives it on the calling thread, so it changes no thread, and callers do not wait
//! for each other.

use std::error::Error as _;
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

use super::target::{Keys, Proved, Start, VisitPair, VisitVersion};
use super::{Exit, Failure, Result, Target};
use crate::server::access::{read_certificates, read_text, read_token};
use crate::server::wire::{self, pb, pb::prove_request, pb::store_client::StoreClient};
use crate::{Block, BlockInfo, Bytes, Committed, Digest, Height, PruneReport, Query, Retention};

const CONNECT_TIME: Duration = Duration::from_secs(10);
const PING_TIME: Duration = Duration::from_secs(30);
const WINDOW_BYTES: u32 = 4 << 20;

/// A connection that no thread drives answers no ping, so the server may have closed one that rested longer.
const MAX_REST: Duration = Duration::from_secs(1);

#[derive(clap::Args, Clone, Default)]
#[group(id = "remote")]
pub(super) struct Args {
    /// A file with the server's read or write token
    #[arg(long, value_name = "FILE", env = "COLESTORE_TOKEN_FILE", help_heading = "For a server")]
    token_file: Option<PathBuf>,

    /// PEM certificates to trust for an https URL [default: the system's]
    #[arg(long, value_name = "FILE", env = "COLESTORE_CA_FILE", help_heading = "For a server")]
    ca_file: Option<PathBuf>,
}

pub(super) fn connect(url: &str, args: &Args) -> Result<Box<dyn Target>> {
    if url.contains('@') {
        return Err(Failure::bad_input("a server's URL holds no user or password; give a token with --token-file"));
    }
    let bad_url =
        || Failure::bad_input(format_args!("{url} is not a server's URL; write it like http://127.0.0.1:7600"));
    let uri: http::Uri = url.parse().map_err(|_| bad_url())?;
    let (host, authority) = uri.host().zip(uri.authority()).ok_or_else(bad_url)?;
    let bad_port = uri.port().is_none() && authority != host;
    if host.is_empty() || bad_port || uri.path() != "/" || uri.query().is_some() {
        return Err(bad_url());
    }
    let endpoint = Endpoint::from(uri.clone())
        .connect_timeout(CONNECT_TIME)
        .http2_keep_alive_interval(PING_TIME)
        .keep_alive_timeout(PING_TIME)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES);
    let endpoint = match uri.scheme_str() {
        Some("http") => endpoint,
        Some("https") => {
            let tls = ClientTlsConfig::new().domain_name(host.trim_matches(['[', ']'])).timeout(CONNECT_TIME);
            let tls = match &args.ca_file {
                Some(path) => {
                    read_certificates(path)?;
                    tls.ca_certificate(Certificate::from_pem(read_text(path)?))
                }
                None => tls.with_native_roots(),
            };
            let unusable = |error| format!("cannot set up TLS: {}; check --ca-file", root_cause(&error));
            endpoint.tls_config(tls).map_err(|error| Failure::bad_input(unusable(error)))?
        }
        _ => return Err(bad_url()),
    };
    let token = args.token_file.as_deref().map(read_token).transpose()?;
    let mut authorization: Option<AsciiMetadataValue> = token.and_then(|token| format!("Bearer {token}").parse().ok());
    authorization.iter_mut().for_each(|value| value.set_sensitive(true));
    Ok(Box::new(Remote { url: url.to_owned(), endpoint, authorization, resting: Mutex::default() }))
}

type Client = StoreClient<Channel>;

struct Remote {
    url: String,
    endpoint: Endpoint,
    authorization: Option<AsciiMetadataValue>,
    resting: Mutex<Vec<(Connection, Instant)>>,
}

struct Connection {
    client: Client,
    runtime: Runtime,
}

/// Why a call ended early.
enum Stop {
    Server(Status),
    Caller(Failure),
}

impl From<Status> for Stop {
    fn from(status: Status) -> Self {
        Self::Server(status)
    }
}

impl Remote {
    fn call<T>(&self, call: impl AsyncFnOnce(&mut Client) -> Result<T, Stop>) -> Result<T> {
        let rested = self.resting.lock().pop().filter(|(_, since)| since.elapsed() < MAX_REST);
        let mut connection = rested.map_or_else(|| self.dial(), |(connection, _)| Ok(connection))?;
        // After an error the connection is dropped, which also ends a stream that is still coming.
        let answer = connection.runtime.block_on(call(&mut connection.client)).map_err(|stop| match stop {
            Stop::Server(status) => self.failure(&status),
            Stop::Caller(failure) => failure,
        })?;
        self.resting.lock().push((connection, Instant::now()));
        Ok(answer)
    }

    fn dial(&self) -> Result<Connection> {
        let unreachable = |cause: String| Failure::failed(format_args!("cannot reach {}: {cause}", self.url));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| unreachable(error.to_string()))?;
        let channel = runtime.block_on(self.endpoint.connect()).map_err(|error| unreachable(root_cause(&error)))?;
        Ok(Connection { client: StoreClient::new(channel).max_decoding_message_size(i32::MAX as usize), runtime })
    }

    fn request<M>(&self, message: M) -> Request<M> {
        let mut request = Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }

    /// A store's error reads and exits as it does for a directory.
    fn failure(&self, status: &Status) -> Failure {
        let (url, message) = (&self.url, status.message());
        if let Some(source) = status.source() {
            let check = "check that the server is running, and that this is its gRPC port and scheme";
            return Failure::failed(format_args!("the connection to {url} failed: {}; {check}", root_cause(source)));
        }
        match status.code() {
            Code::InvalidArgument | Code::Aborted => Failure::bad_input(message),
            Code::OutOfRange | Code::FailedPrecondition => {
                let pruned = status.metadata().contains_key(wire::PRUNED);
                Failure { pruned, ..Failure::new(Exit::NoSuchHeight, message) }
            }
            Code::Unauthenticated | Code::PermissionDenied => {
                Failure::bad_input(format_args!("{url}: {message}; see --token-file"))
            }
            code if message.is_empty() => Failure::failed(format_args!("{url}: {code}")),
            _ => Failure::failed(format_args!("{url}: {message}")),
        }
    }
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

fn malformed() -> Status {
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
            Ok(Committed { height: reply.height, digest: digest(&reply.digest)?, repeated: reply.repeated })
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
        match keys.start {
            Start::Prefix(prefix) => request.prefix = Bytes::copy_from_slice(prefix),
            Start::From(key) => request.start = Bytes::copy_from_slice(key),
        }
        self.call(async |client| {
            let mut replies = client.scan(self.request(request)).await?.into_inner();
            while let Some(reply) = replies.message().await? {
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

    fn prove(&self, key: &[u8], query: Query, against: Option<Height>) -> Result<Proved> {
        let query = match query {
            Query::Latest => None,
            Query::At(height) => Some(prove_request::Query::AtHeight(height)),
            Query::Range { from, to } => {
                Some(prove_request::Query::Range(pb::HeightRange { from_height: from, to_height: to }))
            }
            _ => return Err(Failure::bad_input("a server cannot be asked this kind of query")),
        };
        let request =
            self.request(pb::ProveRequest { key: Bytes::copy_from_slice(key), query, against: view(against) });
        self.call(async |client| {
            let reply = client.prove(request).await?.into_inner();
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
            Ok(PruneReport { bytes_freed: reply.bytes_freed, lowest_read: reply.lowest_read })
        })
    }

    fn rewind(&self, height: Height) -> Result<Committed> {
        self.call(async |client| {
            let reply = client.rewind(self.request(pb::RewindRequest { height: Some(height) })).await?.into_inner();
            Ok(Committed { height: reply.height, digest: digest(&reply.digest)?, repeated: false })
        })
    }

    fn export(&self, output: &mut dyn Write) -> Result<Committed> {
        let unwritable = |error| Stop::Caller(crate::Error::io("write", "the snapshot", error).into());
        self.call(async |client| {
            let (mut replies, mut block) =
                (client.export(self.request(pb::ExportRequest {})).await?.into_inner(), None);
            while let Some(reply) = replies.message().await? {
                output.write_all(&reply.data).map_err(unwritable)?;
                block = reply.block;
            }
            output.flush().map_err(unwritable)?;
            let block = block.ok_or_else(malformed)?;
            Ok(Committed { height: block.height, digest: digest(&block.digest)?, repeated: false })
        })
    }

    fn wait_for_merges(&self) -> Result<()> {
        self.call(async |client| {
            Ok(client.wait_for_merges(self.request(pb::WaitForMergesRequest {})).await.map(drop)?)
        })
    }
}
