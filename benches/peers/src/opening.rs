//! What it costs to open a store. Each opening is in a new process, so that its memory and files are the store's alone.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Result, ensure};
use colestore::Options;
use serde::{Deserialize, Serialize};

use crate::machine;
use crate::settings::{Settings, this_command};
use crate::stats::{median, mib, timed};

#[derive(Serialize, Deserialize)]
pub struct Opening {
    pub millis: f64,
    /// The peak of the process's memory.
    pub mib: f64,
    pub files: f64,
}

impl Opening {
    /// The medians of several openings of the closed store in `dir`.
    pub fn measure(settings: &Settings, dir: &Path) -> Result<Self> {
        let mut openings: Vec<Self> = Vec::new();
        for _ in 0..settings.pick(1, 5, 9) {
            let output = this_command()?.arg("--open").arg(dir).stderr(Stdio::inherit()).output()?;
            ensure!(output.status.success(), "the store in {} does not open", dir.display());
            openings.push(serde_json::from_slice(&output.stdout)?);
        }
        let median_of = |figure: fn(&Self) -> f64| median(&openings.iter().map(figure).collect::<Vec<_>>());
        Ok(Self {
            millis: median_of(|one| one.millis),
            mib: median_of(|one| one.mib),
            files: median_of(|one| one.files),
        })
    }
}

/// What the new process does.
pub fn open_and_print(settings: &Settings, dir: &Path) -> Result<()> {
    let (store, micros) = timed(|| Options::new().cache_bytes(settings.cache_mib << 20).open(dir));
    let _store = store?;
    let opening =
        Opening { millis: micros / 1e3, mib: mib(machine::peak_memory()?), files: machine::open_files()? as f64 };
    Ok(serde_json::to_writer(std::io::stdout(), &opening)?)
}
