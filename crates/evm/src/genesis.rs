//! A chain's first state as one block, for a chain that embeds the store.

use std::fs::File;
use std::path::Path;
use std::str::FromStr;

use colestore_engine::Block;
use revm::primitives::B256;

use super::state_file::{ChainSettings, StateFile};
use super::{Error, Result};

/// A chain's first state, ready to commit. If its file states a root, the accounts have been checked against it.
///
/// The file is a genesis file, a chainspec or a state dump, in any of the forms that `docs/evm.md` lists.
#[derive(Clone, Debug)]
pub struct Genesis {
    block: Block,
    root: B256,
    warnings: Vec<String>,
    settings: Result<ChainSettings, String>,
}

impl Genesis {
    /// Reads a file of at most 512 MiB, in UTF-8 or UTF-16, plain or compressed with gzip or zstd.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let name = path.as_ref().display().to_string();
        let unreadable = |error| Error::InvalidFile(format!("{name}: {error}"));
        let file = File::open(path).map_err(unreadable)?;
        let len = file.metadata().map_err(unreadable)?.len();
        Self::from_file(StateFile::read(&name, file, Some(len), None)?)
    }

    /// The block that writes the state, at the height that the file gives or else at 0.
    pub fn block(&self) -> &Block {
        &self.block
    }

    /// The Ethereum state root of that state.
    pub fn state_root(&self) -> B256 {
        self.root
    }

    /// Reasons to think that another client would load another state from the file. Show them to the operator.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The chain's id, and the first header's gas limit, base fee and time. A dump has none of them.
    ///
    /// If the file gives one in a malformed way, only this fails, since the state does not depend on them.
    pub fn settings(&self) -> Result<ChainSettings> {
        self.settings.clone().map_err(Error::InvalidFile)
    }

    fn from_file(mut file: StateFile) -> Result<Self> {
        let root = file.summary.root;
        let warnings = std::mem::take(&mut file.warnings);
        let settings = file.settings.clone();
        let too_large = "the dump takes several blocks; load it with `colestore eth genesis`";
        let block = file.into_only_block()?.ok_or_else(|| Error::InvalidFile(too_large.to_owned()))?;
        Ok(Self { block, root, warnings, settings })
    }
}

impl FromStr for Genesis {
    type Err = Error;

    /// Parses the text of a file.
    fn from_str(text: &str) -> Result<Self> {
        Self::from_file(StateFile::parse(text)?)
    }
}
