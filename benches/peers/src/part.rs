//! Runs one store's part of an experiment in a new process, so that its memory and system calls are that store's alone.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::subject::Kind;

/// `command` starts this program with the arguments that it was given. The result is what the part gives to [`answer`].
pub fn run<T: DeserializeOwned>(mut command: Command, kind: Kind, round: u64) -> Result<T> {
    let name = kind.to_possible_value().expect("every kind has a name");
    command.args(["--part", name.get_name(), "--round", &round.to_string()]).stderr(Stdio::inherit());
    let output = command.output().with_context(|| format!("cannot start {}", command.get_program().display()))?;
    ensure!(output.status.success(), "the run of {kind} failed: {}", output.status);
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn answer(result: &impl Serialize) -> Result<()> {
    Ok(serde_json::to_writer(std::io::stdout(), result)?)
}
