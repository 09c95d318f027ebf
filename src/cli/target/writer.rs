//! Opens or creates the store of a command that commits many blocks.

use clap::value_parser;
use colestore_runtime::cores;

use super::local::Local;
use super::open::{Access, StoreArgs, as_url, report_notices};
use crate::cli::admin::retention::change_retention;
use crate::cli::args::params::ParamArgs;
use crate::cli::{Result, Target, note};
use crate::{Error, Options, Pinning, Retention};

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
pub(in crate::cli) struct WriterArgs {
    /// Commit on the first allowed CPU, and merge on the last N-1 (on the same one if N is 1) [default: 2]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..), help_heading = "Local settings")]
    cores: Option<u16>,

    /// Pin threads to those CPUs; auto does so only within a CPU set of the process's own [default: auto]
    #[arg(long, value_name = "auto|on|off", help_heading = "Local settings")]
    pin: Option<Pinning>,

    #[command(flatten)]
    retention: RetentionArgs,

    #[command(flatten)]
    params: ParamArgs,
}

impl WriterArgs {
    /// Opens or creates the store, and for a directory may pin the calling thread. Threads started later inherit the pin.
    ///
    /// `accept` sees the store before its retention changes, so that a refused command prunes nothing.
    pub(in crate::cli) fn open(
        &self,
        store: &StoreArgs,
        accept: impl FnOnce(&dyn Target) -> Result<()>,
    ) -> Result<Box<dyn Target>> {
        let target = if as_url(&store.store).is_some() { self.connect(store)? } else { self.open_directory(store)? };
        self.params.choices().check(&target.status()?.params, "the store")?;
        accept(&*target)?;
        if let Some(retention) = self.retention.retention() {
            change_retention(&*target, retention)?;
        }
        Ok(target)
    }

    fn connect(&self, store: &StoreArgs) -> Result<Box<dyn Target>> {
        if self.cores.is_some() || self.pin.is_some() || self.retention.reorg_window.is_some() {
            note("note: --cores, --pin and --reorg-window have no effect on a server, which has its own settings");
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
        let pins = self.pin.unwrap_or_default().pins(false);
        let pinning = if pins { Pinning::On } else { Pinning::Off };
        let options = Options::new().merge_cores(merging.iter().copied()).hash_threads(count - 1).pinning(pinning);
        let options = self.retention.reorg_window.into_iter().fold(options, Options::reorg_window);
        // The parameters that were not given are the defaults for a new store, but its own for an existing one.
        let options = store.io.apply(options);
        let opened = match options.open(&store.store) {
            Err(Error::NoStore { .. }) => self.params.apply(options)?.create(&store.store)?,
            opened => opened?,
        };
        report_notices(&opened);
        if pins && let Err(error) = cores::pin(allowed[0]) {
            note(format_args!("note: the committing thread is not pinned: {error}"));
        }
        Ok(Box::new(Local(opened)))
    }
}
