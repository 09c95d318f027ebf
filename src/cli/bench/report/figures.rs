//! The figures by which runs and results are compared, and their spread over the runs of a result.

use serde_json::{Value, json};

use colestore_text::Escaped;

/// Rows of cells. The first row has the headings.
pub(super) type Table = Vec<Vec<String>>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unit {
    /// More is better.
    PerSecond,
    /// Less is better.
    Micros,
    /// Less is better.
    Ratio,
}

pub(super) struct Figure {
    pub(super) label: &'static str,
    /// Its place in a run's JSON, with dots between the names.
    pub(super) field: &'static str,
    pub(super) unit: Unit,
}

const fn figure(label: &'static str, field: &'static str, unit: Unit) -> Figure {
    Figure { label, field, unit }
}

pub(super) const FIGURES: [Figure; 20] = [
    figure("writes", "writes_per_s", Unit::PerSecond),
    figure("blocks", "blocks_per_s", Unit::PerSecond),
    figure("block p50", "block_us.p50", Unit::Micros),
    figure("block p99", "block_us.p99", Unit::Micros),
    figure("commit p50", "commit_us.p50", Unit::Micros),
    figure("commit p99", "commit_us.p99", Unit::Micros),
    figure("commit p99.9", "commit_us.p999", Unit::Micros),
    figure("commit max", "commit_us.max", Unit::Micros),
    figure("bare disk syncs", "bare_disk.syncs_per_s", Unit::PerSecond),
    figure("bare disk p50", "bare_disk.us.p50", Unit::Micros),
    figure("bare disk p99", "bare_disk.us.p99", Unit::Micros),
    figure("bare block p50", "bare_disk_block.us.p50", Unit::Micros),
    figure("bare block p99", "bare_disk_block.us.p99", Unit::Micros),
    figure("get under load p50", "gets.loaded_us.p50", Unit::Micros),
    figure("get under load p99", "gets.loaded_us.p99", Unit::Micros),
    figure("uncached get p50", "gets.uncached.us.p50", Unit::Micros),
    figure("uncached get p99", "gets.uncached.us.p99", Unit::Micros),
    figure("gets", "gets.single.per_s", Unit::PerSecond),
    figure("batched gets", "gets.batched.per_s", Unit::PerSecond),
    figure("write amplification", "write_amplification", Unit::Ratio),
];

impl Unit {
    pub(super) fn show(self, value: f64) -> String {
        match self {
            Self::PerSecond => format!("{}/s", round(value)),
            Self::Micros if value >= 1e6 => format!("{} s", round(value / 1e6)),
            Self::Micros if value >= 1e3 => format!("{} ms", round(value / 1e3)),
            Self::Micros => format!("{} µs", round(value)),
            Self::Ratio => round(value),
        }
    }
}

/// At least three digits.
fn round(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}

/// The value at a place whose names have dots between them, or `null`.
pub(super) fn field<'a>(json: &'a Value, place: &str) -> &'a Value {
    place.split('.').fold(json, |json, name| &json[name])
}

/// A result of release 0.1.1 has no list of runs, and is its own only run.
pub(super) fn runs(result: &Value) -> &[Value] {
    result["runs"].as_array().map_or(std::slice::from_ref(result), Vec::as_slice)
}

/// One figure over the runs that measured it.
pub(super) struct Spread {
    pub(super) runs: usize,
    pub(super) median: f64,
    pub(super) min: f64,
    pub(super) max: f64,
}

impl Spread {
    pub(super) fn of(result: &Value, figure: &Figure) -> Option<Self> {
        let mut values: Vec<f64> = runs(result).iter().filter_map(|run| field(run, figure.field).as_f64()).collect();
        values.sort_by(f64::total_cmp);
        let runs = values.len();
        let min = *values.first()?;
        Some(Self { runs, median: values[(runs - 1) / 2].midpoint(values[runs / 2]), min, max: values[runs - 1] })
    }

    pub(super) fn json(&self) -> Value {
        json!({"runs": self.runs, "median": self.median, "min": self.min, "max": self.max})
    }
}

/// Each figure of a result, with its spread if there are several runs.
pub(super) fn spread_table(result: &Value) -> Table {
    let mut table = vec![["figure", "median", "lowest", "highest", "spread"].map(String::from).to_vec()];
    for figure in &FIGURES {
        let Some(Spread { median, min, max, .. }) = Spread::of(result, figure) else { continue };
        let mut row = vec![figure.label.to_owned()];
        row.extend([median, min, max].map(|value| figure.unit.show(value)));
        row.push(if median > 0.0 { format!("{:.0}%", (max - min) / median * 100.0) } else { String::new() });
        table.push(row);
    }
    if runs(result).len() == 1 {
        table.iter_mut().for_each(|row| row.truncate(2));
        table[0][1] = "value".to_owned();
    }
    table
}

/// Lines with aligned columns.
pub(super) fn as_text(table: &Table) -> String {
    let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |row: &Vec<String>| {
        let cells: Vec<String> = row.iter().enumerate().map(|(at, cell)| format!("{cell:0$}", width(at))).collect();
        format!("{}\n", Escaped(cells.join("  ").trim_end()))
    };
    table.iter().map(line).collect()
}
