//! Benchmarks of colestore beside its peers. README.md gives the method.
//!
//! Each experiment runs in a process of its own, so that none inherits another's heap or threads.

#![forbid(unsafe_code)]
#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "a benchmark uses the real clock and disk")]

mod disk;
#[cfg(feature = "evm")]
mod evm;
mod experiment;
mod machine;
mod opening;
mod part;
mod plot;
mod report;
mod run;
mod sample;
mod settings;
mod stats;
mod subject;
mod usage;

use std::fs::{self, File};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;

use crate::experiment::{EXPERIMENTS, Experiment};
use crate::report::Report;
use crate::settings::Settings;

/// Commonware's own benchmarks use this allocator. Every store of the same build gets it too.
#[cfg(feature = "qmdb")]
#[global_allocator]
static ALLOCATOR: commonware_allocator::mimalloc::MiMalloc =
    commonware_allocator::mimalloc::MiMalloc::new(commonware_allocator::mimalloc::Config::DEFAULT);

fn main() -> ExitCode {
    match dispatch(&Settings::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(settings: &Settings) -> Result<()> {
    if let Some(feed) = &settings.feed {
        return experiment::feed(settings, &feed[0], feed[1].as_ref());
    }
    if let Some(dir) = &settings.open {
        return opening::open_and_print(settings, dir);
    }
    if let Some(name) = &settings.child {
        if let Some(kind) = settings.part {
            return experiment::run_part(settings, name, kind);
        }
        let mut report = Report::new(name, settings);
        (find(name)?.run)(settings, &mut report)?;
        return report.save(&settings.out());
    }
    if settings.list {
        EXPERIMENTS.iter().for_each(|experiment| println!("{:<16}{}", experiment.name, experiment.about));
        return Ok(());
    }
    settings.validate()?;
    let chosen: Vec<&Experiment> = match &settings.experiments[..] {
        [] => EXPERIMENTS.iter().collect(),
        names => names.iter().map(|name| find(name)).collect::<Result<_>>()?,
    };
    if settings.redraw { redraw(settings, &chosen) } else { run(settings, &chosen) }
}

fn find(name: &str) -> Result<&'static Experiment> {
    let found = EXPERIMENTS.iter().find(|experiment| experiment.name == name);
    found.with_context(|| format!("there is no experiment {name:?}; --list names them"))
}

fn run(settings: &Settings, chosen: &[&Experiment]) -> Result<()> {
    for dir in [&settings.dir, &settings.out()] {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    }
    let lock = File::create(settings.dir.join("colestore-bench.lock"))?;
    ensure!(lock.try_lock().is_ok(), "another benchmark is using {}", settings.dir.display());

    let mut reports = Vec::new();
    let mut failed = Vec::new();
    for experiment in chosen {
        eprintln!("{}: {}", experiment.name, experiment.about);
        // An interrupted benchmark may have left its data.
        let _ = fs::remove_dir_all(settings.data());
        fs::create_dir(settings.data())?;
        let status = settings::this_command()?.args(["--child", experiment.name]).status()?;
        fs::remove_dir_all(settings.data())?;
        if status.success() {
            reports.push(present(settings, experiment)?);
        } else {
            eprintln!("{} failed: {status}", experiment.name);
            failed.push(experiment.name);
        }
    }
    report::print_targets(&reports);
    println!("Results and plots are in {}", settings.out().display());
    if !failed.is_empty() {
        bail!("these experiments failed: {}", failed.join(", "));
    }
    Ok(())
}

fn redraw(settings: &Settings, chosen: &[&Experiment]) -> Result<()> {
    let saved = chosen.iter().filter(|experiment| Report::path(&settings.out(), experiment.name).exists());
    let reports = saved.map(|experiment| present(settings, experiment)).collect::<Result<Vec<_>>>()?;
    ensure!(!reports.is_empty(), "{} holds no results to redraw", settings.out().display());
    report::print_targets(&reports);
    Ok(())
}

fn present(settings: &Settings, experiment: &Experiment) -> Result<Report> {
    let report = Report::load(&settings.out(), experiment.name)?;
    report.print();
    for table in &report.tables {
        plot::draw(table, &settings.out().join(format!("{}-{}.svg", report.experiment, table.name)))?;
    }
    Ok(report)
}
