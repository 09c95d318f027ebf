//! Where the tools and data are that some tests need. Such a test names them in `#[needs(..)]`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The npm packages of `tests/clients/package.json`.
pub fn ethereum_clients() -> PathBuf {
    repository().join("target/ethereum-clients/node_modules")
}

pub fn test_data() -> PathBuf {
    repository().join(env::var_os("COLESTORE_TEST_DATA").unwrap_or_else(|| "../shared/data".into()))
}

pub fn python() -> Command {
    Command::new(env::var_os("COLESTORE_PYTHON").unwrap_or_else(|| "python3".into()))
}
