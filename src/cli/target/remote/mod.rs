//! A `STORE` that is a server's URL.
//!
//! Each call takes a connection for itself, and drives it on the calling thread. So no call is handed to another thread,
//! and callers do not wait for each other.

mod calls;
mod changes;
mod inspect;
mod snapshots;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tonic::{Code, Request, Status};

pub(in crate::cli) use self::changes::Change;
use crate::cli::{Exit, Failure, Result, Target};
use colestore_server::client::{Client, Endpoint};
use colestore_server::wire;

/// An idle connection has no thread to answer pings, so the server may have closed one that was idle for longer.
const MAX_IDLE_TIME: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[group(id = "remote")]
pub(in crate::cli) struct Args {
    /// A file with the server's read or write token
    #[arg(long, value_name = "FILE", env = "COLESTORE_TOKEN_FILE", help_heading = "For a server")]
    pub(in crate::cli) token_file: Option<PathBuf>,

    /// PEM certificates to trust for an https URL [default: the system's]
    #[arg(long, value_name = "FILE", env = "COLESTORE_CA_FILE", help_heading = "For a server")]
    pub(in crate::cli) ca_file: Option<PathBuf>,
}

pub(in crate::cli) fn connect(url: &str, args: &Args) -> Result<Box<dyn Target>> {
    Ok(Box::new(Remote::new(url, args)?))
}

pub(in crate::cli) struct Remote {
    endpoint: Endpoint,
    /// Connections that no call is using, each with the time since when.
    idle: Mutex<Vec<(Connection, Instant)>>,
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
    pub(in crate::cli) fn new(url: &str, args: &Args) -> Result<Self> {
        let endpoint = Endpoint::new(url, args.token_file.as_deref(), args.ca_file.as_deref())?;
        Ok(Self { endpoint, idle: Mutex::default() })
    }

    fn call<T>(&self, call: impl AsyncFnOnce(&mut Client) -> Result<T, Stop>) -> Result<T> {
        let idle = self.idle.lock().pop().filter(|(_, since)| since.elapsed() < MAX_IDLE_TIME);
        let mut connection = idle.map_or_else(|| self.dial(), |(connection, _)| Ok(connection))?;
        // After an error the connection is dropped, which also ends a stream that is still coming.
        let answer = connection.runtime.block_on(call(&mut connection.client)).map_err(|stop| match stop {
            Stop::Server(status) => self.failure(&status),
            Stop::Caller(failure) => failure,
        })?;
        self.idle.lock().push((connection, Instant::now()));
        Ok(answer)
    }

    fn dial(&self) -> Result<Connection> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::failed)?;
        let client = runtime.block_on(self.endpoint.connect()).map_err(Failure::failed)?;
        Ok(Connection { client, runtime })
    }

    fn request<M>(&self, message: M) -> Request<M> {
        self.endpoint.request(message)
    }

    /// A store's error reads and exits as it does for a directory.
    fn failure(&self, status: &Status) -> Failure {
        let message = status.message();
        let described = self.endpoint.describe(status);
        if std::error::Error::source(status).is_some() {
            return Failure::failed(described);
        }
        match status.code() {
            Code::InvalidArgument | Code::Aborted => Failure::bad_input(message),
            Code::OutOfRange | Code::FailedPrecondition => {
                let pruned = status.metadata().contains_key(wire::PRUNED);
                Failure { pruned, ..Failure::new(Exit::NoSuchHeight, message) }
            }
            Code::PermissionDenied if status.metadata().contains_key(wire::READ_ONLY) => Failure::bad_input(described),
            Code::Unauthenticated | Code::PermissionDenied => {
                Failure::bad_input(format_args!("{described}; see --token-file"))
            }
            _ => Failure::failed(described),
        }
    }
}
