//! `bench compare`: two saved results side by side.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::figures::{FIGURES, Figure, Spread, Table, Unit, as_text, field, runs};
use super::html::{self, Page};
use super::setup::{self, SETTINGS};
use crate::cli::files::{cannot_read, write_whole};
use crate::cli::{Failure, Output, Result, note};
use colestore_text::{Escaped, read_to_string};

/// A hundred runs take about a tenth of this.
const MAX_FILE_LEN: u64 = 64 << 20;

const NAMES: [&str; 2] = ["A", "B"];

const AFTER_HELP: &str = "\
Examples:
  colestore bench /mnt/a/scratch --runs 3 --json > a.json
  colestore bench /mnt/b/scratch --runs 3 --json > b.json
  colestore bench compare a.json b.json --report disks.html";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// A file with the output of `bench --json`
    #[arg(value_name = "A.json")]
    a: PathBuf,

    /// Another one
    #[arg(value_name = "B.json")]
    b: PathBuf,

    /// Also write the comparison, with plots of both, as one HTML file
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

pub(in crate::cli::bench) fn run(args: &Args, out: &mut Output) -> Result<()> {
    let results = [read(&args.a)?, read(&args.b)?];
    let pairs: Vec<Pair> = FIGURES.iter().filter_map(|figure| Pair::of(&results, figure)).collect();
    let warnings = warnings(&results);
    let setup = setup_table([&args.a, &args.b], &results);
    let mut figures = vec![["figure", "A", "B", "B / A", "better"].map(String::from).to_vec()];
    figures.extend(pairs.iter().map(Pair::row));

    if out.is_json() {
        let figures: Value = pairs.iter().map(|pair| (pair.figure.field, pair.json())).collect();
        out.result("", || json!({"figures": figures, "warnings": warnings}))?;
    } else {
        print_setup(&setup, out)?;
        out.write(format_args!("\n{}", as_text(&figures)))?;
    }
    out.flush()?;
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));

    let Some(path) = &args.report else { return Ok(()) };
    let page = Page { results: NAMES.into_iter().zip(&results).collect(), warnings, setup, figures };
    write_whole(path, |file| html::write(&page, path, file))
}

fn read(path: &Path) -> Result<Value> {
    let text = read_to_string(path, MAX_FILE_LEN).map_err(|error| cannot_read(path, error))?;
    let refuse = |cause: String| {
        Failure::bad_input(format_args!("{cause}; give the output of one `bench --json`")).at(path.display())
    };
    let result: Value = serde_json::from_str(&text).map_err(|error| refuse(error.to_string()))?;
    if runs(&result).is_empty() || runs(&result).iter().any(|run| run["blocks_per_s"].is_null()) {
        return Err(refuse("it has no `blocks_per_s`".to_owned()));
    }
    for (run, figure) in runs(&result).iter().flat_map(|run| FIGURES.iter().map(move |figure| (run, figure))) {
        let value = field(run, figure.field);
        if !value.is_null() && !value.as_f64().is_some_and(|number| number >= 0.0) {
            return Err(refuse(format!("`{}` is not a number of zero or more", figure.field)));
        }
    }
    Ok(result)
}

/// One figure of both results.
struct Pair {
    figure: &'static Figure,
    a: Spread,
    b: Spread,
}

impl Pair {
    fn of([a, b]: &[Value; 2], figure: &'static Figure) -> Option<Self> {
        Some(Self { figure, a: Spread::of(a, figure)?, b: Spread::of(b, figure)? })
    }

    fn ratio(&self) -> Option<f64> {
        (self.a.median > 0.0).then(|| self.b.median / self.a.median)
    }

    /// A result is better only if all its runs beat all the other's. One run has no spread to judge by.
    fn better(&self) -> Option<&'static str> {
        let [higher, lower] = if self.a.median > self.b.median { NAMES } else { [NAMES[1], NAMES[0]] };
        let overlap = self.a.min <= self.b.max && self.b.min <= self.a.max;
        (self.a.runs > 1 && self.b.runs > 1).then_some(match self.figure.unit {
            _ if overlap => "neither",
            Unit::PerSecond => higher,
            Unit::Micros | Unit::Ratio => lower,
        })
    }

    fn row(&self) -> Vec<String> {
        let unit = self.figure.unit;
        let show = |spread: &Spread| match spread.runs {
            1 => unit.show(spread.median),
            _ => format!("{} ({} to {})", unit.show(spread.median), unit.show(spread.min), unit.show(spread.max)),
        };
        let ratio = self.ratio().map(|ratio| format!("{ratio:.2}")).unwrap_or_default();
        vec![self.figure.label.to_owned(), show(&self.a), show(&self.b), ratio, self.better().unwrap_or("").to_owned()]
    }

    fn json(&self) -> Value {
        json!({"a": self.a.json(), "b": self.b.json(), "ratio": self.ratio(), "better": self.better()})
    }
}

fn warnings(results: &[Value; 2]) -> Vec<String> {
    let mut warnings = Vec::new();
    for place in SETTINGS {
        // A result of an older release lacks some settings, and so does not differ in them.
        let pointer = format!("/{}", place.replace('.', "/"));
        if let [Some(a), Some(b)] = results.each_ref().map(|result| result.pointer(&pointer))
            && a != b
        {
            let [a, b] = [a, b].map(|value| setup::text(value).unwrap_or_else(|| "none".to_owned()));
            warnings.push(format!("the results differ in `{place}`: {a} in A, and {b} in B"));
        }
    }
    for (name, result) in NAMES.into_iter().zip(results) {
        warnings.extend(html::warnings_of(result).map(|warning| format!("{name}: {warning}")));
        if runs(result).len() == 1 {
            warnings.push(format!("{name} has one run, so a difference may be chance; measure it with --runs 3"));
        }
    }
    warnings
}

fn setup_table(paths: [&Path; 2], results: &[Value; 2]) -> Table {
    let mut table = vec![["setup", "A", "B"].map(String::from).to_vec()];
    table.push(vec!["file".to_owned(), paths[0].display().to_string(), paths[1].display().to_string()]);
    for (result, column) in results.iter().zip(1..) {
        for (name, value) in setup::all_rows(result) {
            let at = table.iter().position(|row| row[0] == name).unwrap_or_else(|| {
                table.push(vec![name.to_owned(), "none".to_owned(), "none".to_owned()]);
                table.len() - 1
            });
            table[at][column] = value;
        }
    }
    table
}

/// The cells are too long to stand side by side in a terminal. So what both share takes one line, and the rest two.
fn print_setup(setup: &Table, out: &mut Output) -> Result<()> {
    let width = setup.iter().map(|row| row[0].len()).max().unwrap_or(0);
    for row in &setup[1..] {
        let [name, a, b] = [0, 1, 2].map(|column| Escaped(&row[column]).to_string());
        if a == b {
            out.write(format_args!("{name:width$}  {a}\n"))?;
        } else {
            out.write(format_args!("{name:width$}  A: {a}\n{:width$}  B: {b}\n", ""))?;
        }
    }
    Ok(())
}
