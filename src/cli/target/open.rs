//! The `STORE` argument, and how it is opened.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use clap::builder::{PathBufValueParser, TypedValueParser};

use super::local::Local;
use crate::cli::{Failure, Result, Target, note};
use crate::{CheckReport, IoBackend, Options, Store};
use colestore_text::parse_size;

/// Parses a path or a URL. A bare `HOST:PORT` would otherwise become a new directory of that name.
pub(in crate::cli) fn location() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        let text = path.to_str().filter(|text| !text.contains('/')).unwrap_or_default();
        match text.rsplit_once(':') {
            Some((_, port)) if port.parse::<u16>().is_ok() && !path.exists() => {
                Err("start a server's address with http:// or https://, or a new directory's name with ./")
            }
            _ => Ok(path),
        }
    })
}

/// The argument as a URL, if it has a scheme.
pub(in crate::cli) fn as_url(location: &Path) -> Option<&str> {
    let text = location.to_str()?;
    let (scheme, _) = text.split_once("://")?;
    scheme.chars().all(|c| c.is_ascii_alphanumeric()).then_some(text)
}

/// Refuses a URL for a command that works only on files. It would otherwise make a directory named `http:`.
pub(in crate::cli) fn require_directory(location: &Path, command: &str) -> Result<()> {
    match as_url(location) {
        Some(url) => Err(Failure::bad_input(format_args!("`{command}` needs a directory, but {url} is a URL"))),
        None => Ok(()),
    }
}

/// What a command does to its store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cli) enum Access {
    Read,
    Write,
}

/// The `STORE` argument, with the settings for either kind.
#[derive(clap::Args)]
pub(in crate::cli) struct StoreArgs {
    /// A store's directory, or the URL of a running server
    #[arg(value_name = "STORE", value_parser = location())]
    pub(in crate::cli) store: PathBuf,

    #[command(flatten)]
    pub(in crate::cli) io: IoArgs,

    #[command(flatten)]
    server: ServerArgs,
}

impl StoreArgs {
    pub(in crate::cli) fn open(&self, access: Access) -> Result<Box<dyn Target>> {
        self.open_at(&self.store, access)
    }

    /// Opens any store with these settings.
    pub(in crate::cli) fn open_at(&self, location: &Path, access: Access) -> Result<Box<dyn Target>> {
        if let Some(url) = as_url(location) {
            self.note_unused_settings();
            return self.server.connect(url);
        }
        let store = self.io.apply(Options::new()).read_only(access == Access::Read).open(location)?;
        report_notices(&store);
        Ok(Box::new(Local(store)))
    }

    /// Checks the store. A directory is not opened first, since damage may keep it from opening.
    pub(in crate::cli) fn check(&self) -> Result<CheckReport> {
        let Some(url) = as_url(&self.store) else { return Ok(self.io.apply(Options::new()).check(&self.store)?) };
        self.note_unused_settings();
        self.server.check(url)
    }

    fn note_unused_settings(&self) {
        if self.io.io.is_some() || self.io.cache.is_some() || self.io.log_dir.is_some() {
            note("note: --io, --cache and --log-dir have no effect on a server, which has its own settings");
        }
    }
}

/// Says which fallbacks are in force, each one once.
pub(in crate::cli) fn report_notices(store: &Store) {
    static REPORTED: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let mut reported = REPORTED.lock().unwrap_or_else(PoisonError::into_inner);
    for notice in store.status().notices {
        if !reported.contains(&notice) {
            note(format_args!("note: {notice}"));
            reported.push(notice);
        }
    }
}

/// How to reach a server.
#[derive(clap::Args)]
pub(in crate::cli) struct ServerArgs {
    #[cfg(feature = "server")]
    #[command(flatten)]
    remote: super::remote::Args,
}

#[cfg(feature = "server")]
impl ServerArgs {
    pub(in crate::cli) fn connect(&self, url: &str) -> Result<Box<dyn Target>> {
        super::remote::connect(url, &self.remote)
    }

    pub(in crate::cli) fn remote(&self, url: &str) -> Result<super::remote::Remote> {
        super::remote::Remote::new(url, &self.remote)
    }

    fn check(&self, url: &str) -> Result<CheckReport> {
        self.remote(url)?.check()
    }
}

#[cfg(not(feature = "server"))]
impl ServerArgs {
    pub(in crate::cli) fn connect(&self, url: &str) -> Result<Box<dyn Target>> {
        Err(Self::unreachable(url))
    }

    fn check(&self, url: &str) -> Result<CheckReport> {
        Err(Self::unreachable(url))
    }

    fn unreachable(url: &str) -> Failure {
        Failure::bad_input(format_args!("cannot reach {url}: this build lacks the `server` feature"))
    }
}

/// How a directory's files are read and written.
#[derive(clap::Args)]
pub(in crate::cli) struct IoArgs {
    /// The I/O back end [default: uring, or sync where the kernel refuses it]
    #[arg(long, value_name = "uring|sync", help_heading = "Local settings")]
    pub(in crate::cli) io: Option<IoBackend>,

    /// The memory for cached values and pages [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Local settings")]
    pub(in crate::cli) cache: Option<u64>,

    /// Keep the log in this directory, best on a device of its own [default: as before; the store's for a new one]
    #[arg(long, value_name = "DIR", help_heading = "Local settings")]
    pub(in crate::cli) log_dir: Option<PathBuf>,
}

impl IoArgs {
    pub(in crate::cli) fn apply(&self, options: Options) -> Options {
        let options = self.io.into_iter().fold(options, Options::io_backend);
        let options = self.log_dir.iter().fold(options, Options::log_dir);
        self.cache.into_iter().fold(options, Options::cache_bytes)
    }
}
