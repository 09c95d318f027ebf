//! Arguments that several commands share, and how a `STORE` argument is opened.

use std::path::{Path, PathBuf};

use clap::value_parser;
use colestore_runtime::cores;

use super::local::Local;
use super::{Failure, Result, Target, note};
use crate::block::validate_key;
use crate::text::{parse_bytes, parse_size, parse_u64};
use crate::{Bytes, Error, HashFunction, Height, IoBackend, Options, Params, Retention, Store};

pub(super) fn height(text: &str) -> Result<Height, String> {
    parse_u64(text)
}

pub(super) fn bytes(text: &str) -> Result<Bytes, String> {
    parse_bytes(text).map(Bytes::from)
}

pub(super) fn key(text: &str) -> Result<Bytes, String> {
    let key = bytes(text)?;
    validate_key(&key).map(|()| key).map_err(|error| error.to_string())
}

/// The argument as a URL, if it has a scheme.
pub(super) fn as_url(location: &Path) -> Option<&str> {
    let text = location.to_str()?;
    let (scheme, _) = text.split_once("://")?;
    scheme.chars().all(|c| c.is_ascii_alphanumeric()).then_some(text)
}

/// For commands that work on files, and would otherwise make a directory named `http:`.
pub(super) fn require_directory(location: &Path, command: &str) -> Result<()> {
    match as_url(location) {
        Some(url) => Err(Failure::bad_input(format_args!("`{command}` needs a directory, but {url} is a URL"))),
        None => Ok(()),
    }
}

/// What a command does to its store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
}

/// The `STORE` argument, with the settings for either kind.
#[derive(clap::Args)]
pub(super) struct StoreArgs {
    /// A store's directory, or the URL of a running server
    #[arg(value_name = "STORE")]
    pub(super) store: PathBuf,

    #[command(flatten)]
    io: IoArgs,

    #[command(flatten)]
    server: ServerArgs,
}

impl StoreArgs {
    pub(super) fn open(&self, access: Access) -> Result<Box<dyn Target>> {
        if let Some(url) = as_url(&self.store) {
            if self.io.io.is_some() || self.io.cache.is_some() {
                note("note: --io and --cache have no effect on a server, which has its own settings");
            }
            return self.server.connect(url);
        }
        let store = self.io.apply(Options::new()).read_only(access == Access::Read).open(&self.store)?;
        report_notices(&store);
        Ok(Box::new(Local(store)))
    }
}

/// Says which fallbacks are in force.
pub(super) fn report_notices(store: &Store) {
    store.status().notices.iter().for_each(|notice| note(format_args!("note: {notice}")));
}

/// How to reach a server.
#[derive(clap::Args)]
pub(super) struct ServerArgs {
    #[cfg(feature = "server")]
    #[command(flatten)]
    remote: super::remote::Args,
}

impl ServerArgs {
    #[cfg(feature = "server")]
    pub(super) fn connect(&self, url: &str) -> Result<Box<dyn Target>> {
        super::remote::connect(url, &self.remote)
    }

    #[cfg(not(feature = "server"))]
    pub(super) fn connect(&self, url: &str) -> Result<Box<dyn Target>> {
        Err(Failure::bad_input(format_args!("cannot reach {url}: this build lacks the `server` feature")))
    }
}

/// How a directory's files are read and written.
#[derive(clap::Args)]
pub(super) struct IoArgs {
    /// The I/O back end [default: uring, or sync where the kernel refuses it]
    #[arg(long, value_name = "uring|sync", help_heading = "Local settings")]
    io: Option<IoBackend>,

    /// The page cache's budget [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Local settings")]
    cache: Option<u64>,
}

impl IoArgs {
    pub(super) fn apply(&self, options: Options) -> Options {
        let options = self.io.into_iter().fold(options, Options::io_backend);
        self.cache.into_iter().fold(options, Options::cache_bytes)
    }
}

/// The consensus parameters.
#[derive(clap::Args, Default, PartialEq)]
pub(super) struct ParamArgs {
    #[arg(long, value_name = "blake3|sha256", help_heading = CONSENSUS)]
    #[arg(help = with_default("The hash function", Params::default().hash))]
    hash: Option<HashFunction>,

    #[arg(long, value_name = "N", help_heading = CONSENSUS)]
    #[arg(help = with_default("Seal a group at this many entries", Params::default().group_size))]
    group_size: Option<u32>,

    #[arg(long, value_name = "SIZE", value_parser = group_bytes, help_heading = CONSENSUS)]
    #[arg(help = with_default("Also seal it at this many bytes of keys and values", Params::default().group_bytes))]
    group_bytes: Option<u32>,

    #[arg(long, value_name = "T", help_heading = CONSENSUS)]
    #[arg(help = with_default("Runs that merge into one of the next level", Params::default().size_ratio))]
    size_ratio: Option<u32>,

    #[arg(long, value_name = "D", help_heading = CONSENSUS)]
    #[arg(help = with_default("Runs that arrive before a merge takes effect", Params::default().merge_delay))]
    merge_delay: Option<u32>,

    #[arg(long, value_name = "M", help_heading = CONSENSUS)]
    #[arg(help = with_default("Children per node in a run's hash tree", Params::default().fanout))]
    fanout: Option<u32>,

    #[arg(long, value_name = "N", help_heading = CONSENSUS)]
    #[arg(help = with_default("Expected children per node in chunked trees", Params::default().chunk_fanout))]
    chunk_fanout: Option<u32>,

    #[arg(long, value_name = "N", help_heading = CONSENSUS)]
    #[arg(help = with_default("Most children per node in chunked trees", Params::default().max_chunk_fanout))]
    max_chunk_fanout: Option<u32>,
}

const CONSENSUS: &str = "Consensus parameters (fixed when the store is created)";

fn with_default(help: &str, default: impl std::fmt::Display) -> String {
    format!("{help} [default: {default}]")
}

fn group_bytes(text: &str) -> Result<u32, String> {
    parse_size(text)?.try_into().map_err(|_| "the limit is 1GiB".to_owned())
}

impl ParamArgs {
    /// The defaults, with what was given.
    pub(super) fn params(&self) -> Result<Params> {
        let params = self.over(Params::default());
        params.validate().map(|()| params).map_err(Failure::bad_input)
    }

    /// With no parameter given, an existing store keeps its own.
    pub(super) fn apply(&self, options: Options) -> Result<Options> {
        Ok(if *self == Self::default() { options } else { options.params(self.params()?) })
    }

    fn over(&self, mut params: Params) -> Params {
        params.hash = self.hash.unwrap_or(params.hash);
        params.group_size = self.group_size.unwrap_or(params.group_size);
        params.group_bytes = self.group_bytes.unwrap_or(params.group_bytes);
        params = params.with_size_ratio(self.size_ratio.unwrap_or(params.size_ratio));
        params.merge_delay = self.merge_delay.unwrap_or(params.merge_delay);
        params.fanout = self.fanout.unwrap_or(params.fanout);
        params.chunk_fanout = self.chunk_fanout.unwrap_or(params.chunk_fanout);
        params.max_chunk_fanout = self.max_chunk_fanout.unwrap_or(params.max_chunk_fanout);
        params
    }
}

/// How much history a store keeps.
#[derive(clap::Args)]
struct RetentionArgs {
    /// Keep the history of the last N blocks only [default: as before; a new store keeps everything]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..), help_heading = "Local settings")]
    keep: Option<u64>,

    /// Keep all history from now on
    #[arg(long, conflicts_with = "keep", help_heading = "Local settings")]
    archive: bool,

    /// Keep what makes a rewind of up to N blocks quick [default: as before; 128 for a new store]
    #[arg(long, value_name = "N", help_heading = "Local settings")]
    reorg_window: Option<u64>,
}

impl RetentionArgs {
    fn retention(&self) -> Option<Retention> {
        self.keep.map(Retention::Blocks).or(self.archive.then_some(Retention::Archive))
    }
}

/// The settings of a command that commits many blocks.
#[derive(clap::Args)]
pub(super) struct WriterArgs {
    /// Commit on the first allowed CPU, and merge on the last N-1 (on the same one if N is 1) [default: 2]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..), help_heading = "Local settings")]
    cores: Option<u16>,

    #[command(flatten)]
    retention: RetentionArgs,

    #[command(flatten)]
    params: ParamArgs,
}

impl WriterArgs {
    /// Opens or creates the store, and for a directory pins the calling thread. Threads started later inherit the pin.
    ///
    /// `accept` sees the store before its retention changes, so that a refused command prunes nothing.
    pub(super) fn open(
        &self,
        store: &StoreArgs,
        accept: impl FnOnce(&dyn Target) -> Result<()>,
    ) -> Result<Box<dyn Target>> {
        let target = if as_url(&store.store).is_some() { self.connect(store)? } else { self.open_directory(store)? };
        let params = target.status()?.params;
        if self.params.over(params) != params {
            let remedy = "they are fixed when it is created, and `status` shows them";
            return Err(Failure::bad_input(format_args!("the store has other consensus parameters; {remedy}")));
        }
        accept(&*target)?;
        if let Some(retention) = self.retention.retention() {
            super::admin::change_retention(&*target, retention)?;
        }
        Ok(target)
    }

    fn connect(&self, store: &StoreArgs) -> Result<Box<dyn Target>> {
        if self.cores.is_some() || self.retention.reorg_window.is_some() {
            note("note: --cores and --reorg-window have no effect on a server, which has its own settings");
        }
        store.open(Access::Write)
    }

    fn open_directory(&self, store: &StoreArgs) -> Result<Box<dyn Target>> {
        let allowed = cores::allowed();
        let count = usize::from(self.cores.unwrap_or(2)).min(allowed.len());
        if self.cores.is_some_and(|cores| usize::from(cores) > count) {
            note(format_args!("note: --cores is lowered to {count}, the number of CPUs that this process may use"));
        }
        let merging = if count == 1 { &allowed[..1] } else { &allowed[allowed.len() + 1 - count..] };
        let options = Options::new().merge_cores(merging.iter().copied());
        let options = self.retention.reorg_window.into_iter().fold(options, Options::reorg_window);
        // The parameters that were not given are the defaults for a new store, but its own for an existing one.
        let options = store.io.apply(options);
        let opened = match options.open(&store.store) {
            Err(Error::NoStore { .. }) => self.params.apply(options)?.create(&store.store)?,
            opened => opened?,
        };
        report_notices(&opened);
        if let Err(error) = cores::pin(allowed[0]) {
            note(format_args!("note: the committing thread is not pinned: {error}"));
        }
        Ok(Box::new(Local(opened)))
    }
}
