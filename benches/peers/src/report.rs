//! An experiment's results: tables of repeated measurements, and figures held against targets.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::machine;
use crate::settings::{Scale, Settings};
use crate::stats::{median, quantile, short};

/// One figure, measured once in each run.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figure {
    pub runs: Vec<f64>,
    /// Some run was stopped early, so this is extrapolated.
    pub extrapolated: bool,
}

impl Figure {
    pub fn median(&self) -> f64 {
        median(&self.runs)
    }

    pub fn spread(&self) -> (f64, f64) {
        (quantile(&self.runs, 0.0), quantile(&self.runs, 1.0))
    }

    /// Combines the two run by run, so that drift of the machine between runs cancels.
    pub fn with(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        let runs = self.runs.iter().zip(&other.runs).map(|(&a, &b)| combine(a, b)).collect();
        Self { runs, extrapolated: self.extrapolated || other.extrapolated }
    }

    pub fn over(&self, other: &Self) -> Self {
        self.with(other, |a, b| a / b)
    }

    fn text(&self) -> String {
        let (mark, (low, high)) = (if self.extrapolated { "*" } else { "" }, self.spread());
        match self.runs.len() {
            0 => "-".into(),
            _ if short(low) == short(high) => format!("{}{mark}", short(self.median())),
            _ => format!("{}{mark} ({} to {})", short(self.median()), short(low), short(high)),
        }
    }
}

/// Figures by series and column, each in the order of first appearance.
#[derive(Default, Serialize, Deserialize)]
pub struct Table {
    pub name: String,
    pub title: String,
    pub unit: String,
    /// What the columns count. With it the table is drawn as lines, without it as bars.
    pub axis: Option<String>,
    pub series: Vec<String>,
    pub columns: Vec<String>,
    cells: Vec<(String, String, Figure)>,
}

impl Table {
    pub fn bars(name: &str, title: &str, unit: &str) -> Self {
        Self { name: name.into(), title: title.into(), unit: unit.into(), ..Self::default() }
    }

    pub fn lines(name: &str, title: &str, unit: &str, axis: &str) -> Self {
        Self { axis: Some(axis.into()), ..Self::bars(name, title, unit) }
    }

    /// Adds one run's measurement.
    pub fn add(&mut self, series: impl Display, column: impl Display, value: f64) -> &mut Figure {
        let (series, column) = (series.to_string(), column.to_string());
        for (names, name) in [(&mut self.series, &series), (&mut self.columns, &column)] {
            if !names.contains(name) {
                names.push(name.clone());
            }
        }
        let index = self.cells.iter().position(|cell| cell.0 == series && cell.1 == column).unwrap_or_else(|| {
            self.cells.push((series, column, Figure::default()));
            self.cells.len() - 1
        });
        let figure = &mut self.cells[index].2;
        figure.runs.push(value);
        figure
    }

    /// Adds all runs of another table of the same kind.
    pub fn merge(&mut self, other: Self) {
        for (series, column, figure) in other.cells {
            self.add_figure(series, column, figure);
        }
    }

    /// Adds all runs of a figure.
    pub fn add_figure(&mut self, series: impl Display, column: impl Display, figure: Figure) {
        for value in figure.runs {
            self.add(&series, &column, value).extrapolated |= figure.extrapolated;
        }
    }

    /// Has no runs if it was not measured.
    pub fn get(&self, series: impl Display, column: impl Display) -> Figure {
        let (series, column) = (series.to_string(), column.to_string());
        let cell = self.cells.iter().find(|cell| cell.0 == series && cell.1 == column);
        cell.map(|cell| cell.2.clone()).unwrap_or_default()
    }

    fn print(&self) {
        let header = [self.axis.clone().unwrap_or_default()].into_iter().chain(self.series.clone()).collect();
        let row = |column: &String| {
            [column.clone()].into_iter().chain(self.series.iter().map(|name| self.get(name, column).text())).collect()
        };
        println!("{} ({})\n", self.title, self.unit);
        print_rows([header].into_iter().chain(self.columns.iter().map(row)).collect());
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Serialize, Deserialize)]
struct Target {
    what: String,
    figure: Figure,
    bound: Bound,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub experiment: String,
    scale: Scale,
    seconds: f64,
    notes: Vec<String>,
    pub tables: Vec<Table>,
    targets: Vec<Target>,
    #[serde(skip, default = "Instant::now")]
    start: Instant,
}

impl Report {
    pub fn new(experiment: &str, settings: &Settings) -> Self {
        let allocator = if cfg!(feature = "qmdb") { "mimalloc" } else { "the system's allocator" };
        let mut notes = vec![
            format!("{}; {allocator}; {} MiB of cache by default", machine::describe(), settings.cache_mib),
            format!("classic: {:?}", settings.params()),
            format!("compact: {:?}", settings.compact_params()),
        ];
        if cfg!(debug_assertions) {
            notes.push("A debug build: these figures mean nothing.".into());
        }
        Self {
            experiment: experiment.into(),
            scale: settings.scale,
            seconds: 0.0,
            notes,
            tables: Vec::new(),
            targets: Vec::new(),
            start: Instant::now(),
        }
    }

    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub fn tables(&mut self, tables: impl IntoIterator<Item = Table>) {
        self.tables.extend(tables.into_iter().filter(|table| !table.cells.is_empty()));
    }

    pub fn target(&mut self, what: impl Into<String>, figure: Figure, bound: Bound) {
        self.targets.push(Target { what: what.into(), figure, bound });
    }

    pub fn path(dir: &Path, experiment: &str) -> PathBuf {
        dir.join(format!("{experiment}.json"))
    }

    pub fn save(mut self, dir: &Path) -> Result<()> {
        self.seconds = self.start.elapsed().as_secs_f64();
        let path = Self::path(dir, &self.experiment);
        fs::write(&path, serde_json::to_vec_pretty(&self)?).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn load(dir: &Path, experiment: &str) -> Result<Self> {
        let path = Self::path(dir, experiment);
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(&path)?)?);
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn print(&self) {
        println!("## {} ({:?}, {:.0} s)\n\n{}\n", self.experiment, self.scale, self.seconds, self.notes.join("\n"));
        self.tables.iter().for_each(Table::print);
    }
}

pub fn print_targets(reports: &[Report]) {
    let mut rows = vec![["Experiment", "Figure", "Measured", "Target", ""].map(String::from).to_vec()];
    for report in reports {
        for Target { what, figure, bound } in &report.targets {
            let (target, met) = match *bound {
                Bound::AtLeast(least) => (format!("at least {}", short(least)), figure.median() >= least),
                Bound::AtMost(most) => (format!("at most {}", short(most)), figure.median() <= most),
            };
            let verdict = match (figure.runs.is_empty(), report.scale, met) {
                (true, ..) => "not measured",
                (_, Scale::Full, true) => "met",
                (_, Scale::Full, false) => "MISSED",
                _ => "scaled down",
            };
            rows.push(vec![report.experiment.clone(), what.clone(), figure.text(), target, verdict.into()]);
        }
    }
    if rows.len() > 1 {
        println!("## Targets\n");
        print_rows(rows);
    }
    println!("Figures are medians, with the lowest and highest run. * rests on a run that was stopped early.");
}

/// A Markdown table.
fn print_rows(mut rows: Vec<Vec<String>>) {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max);
    let widths: Vec<usize> = (0..rows[0].len()).map(width).collect();
    rows.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    for row in rows {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:<width$}")).collect();
        println!("| {} |", cells.join(" | "));
    }
    println!();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_pair_runs_and_inherit_extrapolation() {
        let mut table = Table::bars("", "", "");
        for (ours, theirs) in [(10.0, 1.0), (40.0, 8.0), (30.0, 2.0)] {
            table.add("ours", "x", ours);
            table.add("theirs", "x", theirs).extrapolated |= theirs == 8.0;
        }
        assert_eq!(table.get("ours", "x").over(&table.get("theirs", "x")).text(), "10* (5 to 15)");
        assert_eq!(table.get("ours", "x").over(&table.get("nobody", "x")).text(), "-");
    }
}
