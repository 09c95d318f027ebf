//! One or two results as a page of HTML that has no script and needs no other file.

use std::fmt::{self, Display};
use std::io::Write;
use std::path::Path;

use serde_json::Value;

use super::chart::{Axis, Chart, Line, Scale};
use super::figures::{Table, runs, spread_table};
use super::setup;
use crate::cli::Result;
use crate::cli::files::cannot_write;
use colestore_text::Escaped;

/// A kind of request whose latency is drawn.
struct Series {
    /// Its name among a run's `curves`.
    name: &'static str,
    label: &'static str,
    colour: &'static str,
}

/// The kinds that share a chart of percentiles, and a scale.
const GROUPS: [(&str, &[Series]); 2] = [
    (
        "Blocks beside the bare disk",
        &[
            Series { name: "commit", label: "Commit", colour: "blue" },
            Series { name: "bare_disk", label: "Bare disk, 8 KiB", colour: "grey" },
            Series { name: "bare_disk_block", label: "Bare disk, a block’s bytes", colour: "amber" },
            Series { name: "block", label: "Whole block, with its reads", colour: "teal" },
        ],
    ),
    (
        "Gets",
        &[
            Series { name: "get", label: "Get under load", colour: "blue" },
            Series { name: "get_idle", label: "Get on the idle store", colour: "teal" },
            Series { name: "get_uncached", label: "Uncached get", colour: "amber" },
        ],
    ),
];

pub(in crate::cli::bench) struct Page<'a> {
    /// Each result, with its name if there are two.
    pub(super) results: Vec<(&'a str, &'a Value)>,
    pub(super) warnings: Vec<String>,
    pub(super) setup: Table,
    pub(super) figures: Table,
}

impl<'a> Page<'a> {
    pub(in crate::cli::bench) fn of(result: &'a Value) -> Self {
        let mut setup = vec![vec!["setup".to_owned(), String::new()]];
        setup.extend(setup::all_rows(result).into_iter().map(|(name, value)| vec![name.to_owned(), value]));
        Self {
            results: vec![("", result)],
            warnings: warnings_of(result).collect(),
            setup,
            figures: spread_table(result),
        }
    }
}

pub(in crate::cli::bench) fn write(page: &Page<'_>, path: &Path, file: &mut dyn Write) -> Result<()> {
    write!(file, "{page}").map_err(|error| cannot_write(path, error))
}

pub(super) fn warnings_of(result: &Value) -> impl Iterator<Item = String> {
    result["warnings"].as_array().into_iter().flatten().filter_map(setup::text)
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, r#"<!doctype html><html lang="en"><meta charset="utf-8"><title>colestore bench</title>"#)?;
        writeln!(f, r#"<meta name="viewport" content="width=device-width, initial-scale=1">"#)?;
        writeln!(f, "<style>\n{}</style>\n<h1>colestore bench</h1>", include_str!("page.css"))?;
        for warning in &self.warnings {
            writeln!(f, r#"<p class="warning"><b>Warning:</b> {}.</p>"#, escape(warning))?;
        }
        writeln!(f, r#"<div class="cards {}">"#, if self.results.len() > 1 { "stacked" } else { "" })?;
        write_table(f, "setup", &self.setup)?;
        write_table(f, "figures", &self.figures)?;
        writeln!(f, "</div>")?;
        GROUPS.iter().try_for_each(|(title, group)| self.write_group(f, title, group))?;
        writeln!(f, "</html>")
    }
}

/// One chart, with a title and a legend.
struct Card {
    title: String,
    axis: Axis,
    /// The class and the label of each entry.
    legend: Vec<(String, &'static str)>,
    lines: Vec<Line>,
}

impl Page<'_> {
    /// With two results, the cards alternate, so that each stands beside the other result's.
    fn write_group(&self, f: &mut fmt::Formatter<'_>, title: &str, group: &[Series]) -> fmt::Result {
        let is_measured = |series: &&Series| {
            self.results.iter().any(|(_, result)| runs(result).iter().any(|run| run["curves"][series.name].is_object()))
        };
        let group: Vec<&Series> = group.iter().filter(is_measured).collect();
        if group.is_empty() {
            return Ok(());
        }
        let mut cards: Vec<Card> = self.results.iter().map(|(name, it)| by_percentile(name, it, &group)).collect();
        for series in &group {
            cards.extend(self.results.iter().map(|(name, result)| over_time(name, result, series)));
        }
        let scale = Scale::fitting(cards.iter().flat_map(|card| &card.lines));
        writeln!(f, "<h2>{title}</h2><p>Each run has its own lines. These charts share one logarithmic scale.</p>")?;
        writeln!(f, r#"<div class="cards">"#)?;
        for Card { title, axis, legend, lines } in &cards {
            write!(f, r#"<section><h3>{title}</h3><p class="legend">"#)?;
            legend.iter().try_for_each(|(class, label)| write!(f, r#"<span class="{class}">{label}</span>"#))?;
            writeln!(f, "</p>{}</section>", Chart { label: title, axis: *axis, scale, lines })?;
        }
        writeln!(f, "</div>")
    }
}

fn titled(name: &str, title: &str) -> String {
    if name.is_empty() { title.to_owned() } else { format!("{name}: {title}") }
}

fn by_percentile(name: &str, result: &Value, group: &[&Series]) -> Card {
    Card {
        title: titled(name, "Latency by percentile"),
        axis: Axis::Percentile,
        legend: group.iter().map(|series| (series.colour.to_owned(), series.label)).collect(),
        lines: group.iter().flat_map(|series| lines(result, series, "percentiles", 1, series.colour)).collect(),
    }
}

fn over_time(name: &str, result: &Value, series: &Series) -> Card {
    let faint = format!("{} faint", series.colour);
    let mut drawn = lines(result, series, "over_time", 2, &faint);
    drawn.extend(lines(result, series, "over_time", 1, series.colour));
    Card {
        title: titled(name, &format!("{}, over time", series.label)),
        axis: Axis::Seconds,
        legend: vec![(series.colour.to_owned(), "Mean"), (faint, "Slowest")],
        lines: drawn,
    }
}

/// A line for each run, from this column of one of its curves.
fn lines(result: &Value, series: &Series, curve: &str, column: usize, class: &str) -> Vec<Line> {
    let line = |run: &Value| {
        let rows = run["curves"][series.name][curve].as_array()?;
        let points = rows.iter().filter_map(|row| Some((row[0].as_f64()?, row[column].as_f64()?))).collect();
        Some(Line { class: class.to_owned(), points })
    };
    runs(result).iter().filter_map(line).collect()
}

fn write_table(f: &mut fmt::Formatter<'_>, class: &str, table: &Table) -> fmt::Result {
    writeln!(f, r#"<section><table class="{class}">"#)?;
    for (index, row) in table.iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        let cells: String = row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect();
        writeln!(f, "<tr>{cells}</tr>")?;
    }
    writeln!(f, "</table></section>")
}

/// Text for the inside of an element.
fn escape(text: &str) -> String {
    Escaped(text).to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
