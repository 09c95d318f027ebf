//! The server's settings. `deploy/colestore.toml` shows each with its default.

mod backup;
mod consensus;
mod limits;
mod mistakes;
pub mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

pub use backup::BackupSettings;
pub use limits::Limits;
pub use values::CpuList;

use colestore_engine::internal::ParamChoices;
use colestore_engine::{Digest, Error, IoBackend, Options, Pinning, Result, Retention};
use colestore_text::{self as text, Escaped, line_at};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// How a [`Server`](super::Server) runs: the defaults, or TOML that changes some of them.
///
/// An unknown setting is an error. `docs/server.md` lists them all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config(#[doc(hidden)] pub Settings);

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub store: StoreSettings,
    #[serde(with = "consensus::ConsensusTable")]
    pub consensus: ParamChoices,
    pub listen: Listen,
    pub cores: Cores,
    pub access: Access,
    pub follow: Follow,
    pub backup: BackupSettings,
    pub metrics: Metrics,
    pub limits: Limits,
    /// Only a flag sets this.
    #[serde(skip)]
    pub demo: bool,
}

impl Settings {
    /// Refuses settings that contradict each other. Flags may have changed them since the file was read.
    pub(super) fn validate(&self) -> Result<()> {
        let Self { store, follow, backup, .. } = self;
        let modes = [(follow.url.is_some(), "--follow"), (store.read_only, "--read-only"), (self.demo, "--demo")];
        let chosen: Vec<_> = modes.into_iter().filter(|(is_on, _)| *is_on).map(|(_, flag)| flag).collect();
        if let [first, second, ..] = chosen[..] {
            return Err(Error::InvalidInput(format!("{first} and {second} exclude each other, as do their settings")));
        }
        let mistakes = [
            (follow.digest.is_some() && follow.url.is_none(), "--digest is for a follower; give --follow too"),
            (follow.bootstrap.is_some() && follow.url.is_none(), "--bootstrap is for a follower; give --follow too"),
            (backup.keep.is_some() && backup.target.is_none(), "--backup-keep is for a backup; give --backup too"),
        ];
        match mistakes.into_iter().find(|(is_made, _)| *is_made) {
            Some((_, mistake)) => Err(Error::InvalidInput(mistake.to_owned())),
            None => Ok(()),
        }
    }

    /// How the store is opened, but for the place of its log: a store that a follower is still building keeps its own.
    pub(super) fn store_options(&self) -> Options {
        let store = &self.store;
        let mut options = Options::new()
            .cache_bytes(store.cache_bytes as u64)
            .value_cache(store.value_cache)
            .io_backend(store.io_backend)
            .read_only(store.read_only)
            .pinning(if self.cores.pinned.merge { Pinning::On } else { Pinning::Off })
            // The serving cores are left to the readers, and the writer takes one of the others.
            .hash_threads(colestore_runtime::cores::usable().saturating_sub(self.cores.serving.0.len() + 1))
            .merge_cores(self.cores.merge.0.iter().copied());
        options = store.warm_cache.into_iter().fold(options, Options::warm_cache);
        options = store.keep_blocks.into_iter().fold(options, Options::retention);
        store.reorg_window.into_iter().fold(options, Options::reorg_window)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct StoreSettings {
    pub dir: Option<PathBuf>,
    pub log_dir: Option<PathBuf>,
    #[serde(deserialize_with = "values::size")]
    pub cache_bytes: usize,
    pub value_cache: bool,
    pub warm_cache: Option<bool>,
    #[serde(deserialize_with = "values::retention")]
    pub keep_blocks: Option<Retention>,
    #[serde(deserialize_with = "values::optional_number")]
    pub reorg_window: Option<u64>,
    #[serde(deserialize_with = "values::backend")]
    pub io_backend: IoBackend,
    pub read_only: bool,
    #[serde(deserialize_with = "values::optional_duration")]
    pub scrub_interval: Option<Duration>,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            dir: None,
            log_dir: None,
            cache_bytes: 256 << 20,
            value_cache: true,
            warm_cache: None,
            keep_blocks: None,
            reorg_window: None,
            io_backend: IoBackend::Uring,
            read_only: false,
            scrub_interval: None,
        }
    }
}

impl StoreSettings {
    pub fn dir(&self) -> &Path {
        self.dir.as_deref().unwrap_or(Path::new("colestore-data"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Listen {
    #[serde(deserialize_with = "values::address")]
    pub grpc: SocketAddr,
    #[serde(deserialize_with = "values::address")]
    pub http: SocketAddr,
}

impl Default for Listen {
    fn default() -> Self {
        Self { grpc: (Ipv4Addr::LOCALHOST, 7600).into(), http: (Ipv4Addr::LOCALHOST, 7601).into() }
    }
}

/// An empty list leaves the choice to the server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Cores {
    pub serving: CpuList,
    pub merge: CpuList,
    pub writer: CpuList,
    #[serde(deserialize_with = "values::pinning")]
    pub pin: Pinning,
    /// What `pin` comes to on this machine, once the server has filled in the lists.
    #[serde(skip)]
    pub pinned: Pinned,
}

/// Which kinds of thread are pinned to their CPUs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pinned {
    pub serving: bool,
    pub merge: bool,
    pub writer: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Access {
    pub read_token_file: Option<PathBuf>,
    pub write_token_file: Option<PathBuf>,
    pub allow_unauthenticated: bool,
    pub tls_cert_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
}

/// With a `url`, the server is a follower of the server there.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Follow {
    pub url: Option<String>,
    #[serde(deserialize_with = "values::digest")]
    pub digest: Option<Digest>,
    pub bootstrap: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::duration")]
    pub max_lag: Duration,
    #[serde(deserialize_with = "values::size")]
    pub backlog_bytes: usize,
    pub stop_on_history_loss: bool,
}

impl Default for Follow {
    fn default() -> Self {
        Self {
            url: None,
            digest: None,
            bootstrap: None,
            token_file: None,
            ca_file: None,
            max_lag: Duration::from_secs(5),
            backlog_bytes: 16 << 30,
            stop_on_history_loss: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Metrics {
    pub enabled: bool,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { enabled: true }
    }
}

impl Config {
    /// Reads a TOML file of at most 1 MiB. Relative paths in it start from the file's directory.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let named = |cause: String| Error::InvalidInput(format!("{}: {cause}", path.display()));
        let text = text::read_to_string(path, MAX_FILE_BYTES).map_err(|error| named(error.to_string()))?;
        let Self(mut settings) = text.parse().map_err(|error: Error| named(error.to_string()))?;
        let Settings { store, access, follow, backup, .. } = &mut settings;
        let targets = [&mut backup.target, &mut follow.bootstrap].into_iter().flatten();
        let paths = [
            &mut store.dir,
            &mut store.log_dir,
            &mut access.read_token_file,
            &mut access.write_token_file,
            &mut access.tls_cert_file,
            &mut access.tls_key_file,
            &mut follow.token_file,
            &mut follow.ca_file,
        ];
        for inner in paths.into_iter().flatten().chain(targets.filter(|target| backup::is_directory(target))) {
            mistakes::warn_of_escapes(inner);
            *inner = path.parent().unwrap_or(Path::new("")).join(&*inner);
            // An empty path is the file's directory, which the system and error messages need a name for.
            if inner.as_os_str().is_empty() {
                inner.push(".");
            }
        }
        Ok(Self(settings))
    }
}

impl FromStr for Config {
    type Err = Error;

    /// Reads TOML. Relative paths in it start from the working directory.
    fn from_str(text: &str) -> Result<Self> {
        let settings: Settings = toml::from_str(text).map_err(|error| {
            // The parser's own `Display` quotes the line, where someone may have pasted a token.
            let offset = error.span().map_or(0, |span| span.start);
            let mut message = format!("line {}: {}", line_at(text, offset), Escaped(error.message().trim_end()));
            if let Some(cause) = mistakes::explain(text, offset) {
                message = format!("{message}; {cause}");
            }
            Error::InvalidInput(message)
        })?;
        settings.limits.validate().map_err(Error::InvalidInput)?;
        Ok(Self(settings))
    }
}
