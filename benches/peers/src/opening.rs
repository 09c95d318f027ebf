//! What it costs to open a store. Each opening is in a new process, so that its memory and files are the store's alone.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Result, ensure};
use colestore::Options;
use colestore_workload::key;
use serde::{Deserialize, Serialize};

use crate::machine;
use crate::settings::{Settings, this_command};
use crate::stats::{median, mib, micros, timed};

#[derive(Serialize, Deserialize)]
pub struct Opening {
    /// The time in the call that opens.
    pub millis: f64,
    /// The peak of the process's memory.
    pub mib: f64,
    pub files: f64,
    /// From before the process starts until it has answered a get, and its memory then.
    pub first_get_millis: f64,
    pub first_get_bytes: f64,
    /// Whether that get, for the workloads' first key, found a value.
    pub has_first_key: bool,
}

impl Opening {
    /// The medians of several openings of the closed store in `dir`.
    pub fn measure(settings: &Settings, dir: &Path) -> Result<Self> {
        let openings = (0..settings.pick(1, 5, 9)).map(|_| Self::once(dir)).collect::<Result<Vec<_>>>()?;
        Ok(Self::median_of(&openings))
    }

    pub fn once(dir: &Path) -> Result<Self> {
        let start = Instant::now();
        let mut child = this_command()?.arg("--open").arg(dir).stdout(Stdio::piped()).spawn()?;
        let mut line = String::new();
        BufReader::new(child.stdout.take().expect("it is piped")).read_line(&mut line)?;
        let first_get_millis = micros(start.elapsed()) / 1e3;
        ensure!(child.wait()?.success(), "the store in {} does not open", dir.display());
        Ok(Self { first_get_millis, ..serde_json::from_str(&line)? })
    }

    pub fn median_of(openings: &[Self]) -> Self {
        let median_of = |figure: fn(&Self) -> f64| median(&openings.iter().map(figure).collect::<Vec<_>>());
        Self {
            millis: median_of(|one| one.millis),
            mib: median_of(|one| one.mib),
            files: median_of(|one| one.files),
            first_get_millis: median_of(|one| one.first_get_millis),
            first_get_bytes: median_of(|one| one.first_get_bytes),
            has_first_key: openings.iter().all(|one| one.has_first_key),
        }
    }
}

/// What the new process does. It prints a line before it closes the store.
pub fn open_and_print(settings: &Settings, dir: &Path) -> Result<()> {
    let (store, micros) = timed(|| Options::new().cache_bytes(settings.cache_bytes()).open(dir));
    let store = store?;
    let opening = Opening {
        millis: micros / 1e3,
        mib: mib(machine::peak_memory()?),
        files: machine::open_files()? as f64,
        has_first_key: store.snapshot().get(key(0))?.is_some(),
        first_get_bytes: machine::resident_memory()? as f64,
        // Only the parent knows when it started this process.
        first_get_millis: 0.0,
    };
    println!("{}", serde_json::to_string(&opening)?);
    Ok(())
}
