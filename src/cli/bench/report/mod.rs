//! What `bench` reports. A result is a JSON object, so that a fresh one and a saved one are shown by the same code.
//!
//! A result has the fields of its median run. Beside them it has `runs`, with every run, and their `spread`.

mod chart;
pub(super) mod compare;
mod figures;
pub(super) mod html;
mod run;
mod setup;

use serde_json::{Value, json};

use self::figures::{FIGURES, Spread};
pub(super) use self::run::Run;
use crate::cli::{Output, Result, note};

pub(super) struct Report {
    /// At least one.
    pub(super) runs: Vec<Run>,
    /// Whether the store was rewound before each later run, so that all committed the same blocks.
    pub(super) is_rewound: bool,
    pub(super) machine: Value,
}

impl Report {
    /// The run of median speed; of an even number, the slower of the middle two.
    fn median(&self) -> &Run {
        let mut runs: Vec<&Run> = self.runs.iter().collect();
        runs.sort_by(|a, b| a.timed.seconds.total_cmp(&b.timed.seconds));
        runs[runs.len() / 2]
    }

    fn last(&self) -> &Run {
        &self.runs[self.runs.len() - 1]
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (run, number) in self.runs.iter().zip(1..) {
            let which = if self.runs.len() > 1 { format!("in run {number}, ") } else { String::new() };
            warnings.extend(run.warnings().map(|warning| format!("{which}{warning}")));
        }
        if matches!(self.machine["disk"]["file_system"].as_str(), Some("tmpfs" | "ramfs")) {
            warnings.push("the directory is in memory, so no disk was measured".to_owned());
        }
        warnings
    }

    pub(super) fn json(&self) -> Value {
        let mut result = self.median().json();
        result["height"] = self.last().status.height.into();
        result["digest"] = self.last().status.digest.to_string().into();
        result["version"] = env!("CARGO_PKG_VERSION").into();
        result["machine"] = self.machine.clone();
        result["warnings"] = self.warnings().into();
        result["runs_repeat_blocks"] = self.is_rewound.into();
        let with_curves = |run: &Run| {
            let mut json = run.json();
            json["curves"] = run.curves();
            json
        };
        result["runs"] = self.runs.iter().map(with_curves).collect();
        let spreads = FIGURES.iter().filter_map(|figure| Some((figure.field, Spread::of(&result, figure)?.json())));
        result["spread"] = spreads.collect();
        result
    }

    pub(super) fn print(&self, result: &Value, out: &mut Output) -> Result<()> {
        let mut rows = self.median().rows(&self.last().status);
        rows.extend(setup::machine_rows(result));
        out.table(&rows, || json!(result))?;
        if self.runs.len() > 1 && !out.is_json() {
            out.write(format_args!("\nAbove is the median of {} runs. Their spread:\n", self.runs.len()))?;
            out.write(figures::as_text(&figures::spread_table(result)))?;
        }
        out.flush()?;
        self.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
        Ok(())
    }
}
