//! Where the tools and data are that some tests need. Such a test names them in `#[needs(..)]`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process;

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The npm packages of `tests/clients/package.json`.
pub fn ethereum_clients() -> PathBuf {
    repository().join("target/ethereum-clients/node_modules")
}

/// Runs a script of `tests/clients`.
pub fn script(name: &str) -> Command {
    let modules = [ethereum_clients(), repository().join("target/node/node_modules")];
    let mut command = process::command("node");
    command.arg(repository().join("node/tests/clients").join(name)).env("NODE_PATH", env::join_paths(modules).unwrap());
    command
}

pub fn test_data() -> PathBuf {
    repository().join(env::var_os("COLESTORE_TEST_DATA").unwrap_or_else(|| "../shared/data".into()))
}

pub fn python() -> Command {
    process::command(env::var_os("COLESTORE_PYTHON").unwrap_or_else(|| "python3".into()))
}
