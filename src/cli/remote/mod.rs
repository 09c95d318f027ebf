//! A `STORE` that is a server's URL.
//!
//! A call borrows a connection and drives it on the calling thread, so it changes no thread, and callers do not wait
//! for each other.

mod calls;

use std::error::Error as _;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

use super::{Exit, Failure, Result, Target};
use colestore_server::access::{read_certificates, read_text, read_token};
use colestore_server::wire::{self, pb::store_client::StoreClient};

const CONNECT_TIME: Duration = Duration::from_secs(10);
const PING_TIME: Duration = Duration::from_secs(30);
const WINDOW_BYTES: u32 = 4 << 20;

/// A connection that no thread drives answers no ping, so the server may have closed one that rested longer.
const MAX_REST: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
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
