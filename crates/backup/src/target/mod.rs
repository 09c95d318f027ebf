//! The place where backups are kept. Its calls block, try again after a passing failure, and can be cancelled.

mod aws;
mod files;
mod http;
mod location;
mod retry;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use colestore_engine::Cancellation;
use tokio::runtime::Runtime;

pub use self::aws::Environment;
pub(crate) use self::files::{OBJECTS, Version};
use self::location::Place;
use crate::error::{Error, Result};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);

/// A wait looks this often whether it is cancelled.
const POLL: Duration = Duration::from_millis(20);

/// What a long call tells its caller on the way. It may come from any thread.
#[derive(Debug)]
pub enum Event<'a> {
    /// So many bytes have been stored or fetched, of so many if that is known.
    Progress {
        /// The bytes so far.
        done: u64,
        /// All of them.
        total: Option<u64>,
    },
    /// A request failed for this reason, and is about to be made again.
    Retrying(&'a str),
    /// Something that the operator should know, such as why the call waits.
    Note(&'a str),
}

/// A directory, an `s3://` URL, or for reading only an `http(s)://` URL. Clones share their connections.
#[derive(Clone)]
pub struct Target {
    shared: Arc<Shared>,
    patience: Duration,
    /// Any of these stops a call.
    cancellations: Vec<Cancellation>,
    observer: Arc<dyn Fn(Event<'_>) + Send + Sync>,
}

struct Shared {
    name: String,
    place: Place,
    /// It has no thread of its own: the callers drive it. It is `None` only while this is dropped.
    runtime: Option<Runtime>,
}

/// A plain drop would wait for a file system that hangs, and would panic in an async task.
impl Drop for Shared {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Target {
    /// Checks the location, and for S3 finds the keys, but contacts nothing.
    pub fn new(location: impl AsRef<Path>, environment: &Environment) -> Result<Self> {
        let location = location.as_ref();
        let place = Place::parse(location, environment)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().thread_name("backup-io").build();
        let runtime = runtime.map_err(|error| Error::io("prepare for", location, error))?;
        let name = location.to_string_lossy().trim_end_matches('/').to_owned();
        Ok(Self {
            shared: Arc::new(Shared { name, place, runtime: Some(runtime) }),
            patience: DEFAULT_PATIENCE,
            cancellations: Vec::new(),
            observer: Arc::new(|_| ()),
        })
    }

    /// How long a reply may stall, and how long a request that fails is tried again: 30 seconds by default.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Lets another thread stop the calls on this target. They then fail with [`Error::Cancelled`].
    #[must_use]
    pub fn cancellation(mut self, cancellation: &Cancellation) -> Self {
        self.cancellations.push(cancellation.clone());
        self
    }

    /// Has `observer` told of each event.
    #[must_use]
    pub fn observer(self, observer: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        Self { observer: Arc::new(observer), ..self }
    }

    /// For tidying up after a cancellation: a handle that nothing cancels, and that gives up soon.
    pub(crate) fn briefly(&self) -> Self {
        Self { cancellations: Vec::new(), ..self.clone() }.patience(Duration::from_secs(1))
    }

    pub(crate) fn tell(&self, event: Event<'_>) {
        (self.observer)(event);
    }

    pub(crate) fn note(&self, message: impl fmt::Display) {
        self.tell(Event::Note(&message.to_string()));
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        if self.cancellations.iter().any(Cancellation::is_cancelled) { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Fails for a web server.
    pub(crate) fn check_writable(&self) -> Result<()> {
        match self.shared.place {
            Place::WebServer(_) => {
                Err(Error::invalid(format_args!("{self} can only be read; give a directory or an s3:// URL")))
            }
            _ => Ok(()),
        }
    }

    /// Whoever cancels it may unpark the thread, so that it ends at once.
    pub(crate) fn sleep(&self, duration: Duration) -> Result<()> {
        let start = Instant::now();
        while let Some(left) = duration.checked_sub(start.elapsed()) {
            self.check_running()?;
            thread::park_timeout(left.min(5 * POLL));
        }
        self.check_running()
    }

    pub(crate) fn damaged(&self, path: &str, cause: impl ToString) -> Error {
        Error::Damaged { object: format!("{self}/{path}"), cause: cause.to_string() }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shared.name)
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Target").field(&self.shared.name).finish()
    }
}
