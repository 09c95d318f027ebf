//! Draws a table as an SVG: medians, with whiskers from the lowest run to the highest. Hollow marks are extrapolated.

use std::path::Path;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

use crate::report::{Figure, Table};
use crate::stats::short;

const WIDTH: u32 = 720;
/// A plot grows wider if its columns' names need more room: this much for each letter, besides the margins.
const LETTER_WIDTH: u32 = 7;
const MARGINS: u32 = 100;
const CHART_HEIGHT: u32 = 360;
/// The distance between columns, in the x axis's own units.
const STEP: i32 = 1000;
const FONT: &str = "sans-serif";

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLORS: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(140, 140, 140),
    RGBColor(0, 0, 0),
    RGBColor(240, 228, 66),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// A store has the same colour in every plot.
fn color(table: &Table, series: usize) -> RGBColor {
    let stores = crate::subject::Kind::ALL.map(|kind| kind.to_string());
    let store = |name: &String| stores.iter().position(|store| store == name);
    let others = table.series[..series].iter().filter(|name| store(name).is_none()).count();
    let first_other = if table.series.iter().any(|name| store(name).is_some()) { stores.len() } else { 0 };
    COLORS[store(&table.series[series]).unwrap_or(first_other + others) % COLORS.len()]
}

fn figures(table: &Table, series: &str) -> Vec<(i32, Figure)> {
    let all = (0..).zip(&table.columns).map(|(index, column)| (index * STEP, table.get(series, column)));
    all.filter(|(_, figure)| !figure.runs.is_empty()).collect()
}

pub fn draw(table: &Table, path: &Path) -> Result<()> {
    let all: Vec<Figure> = table.series.iter().flat_map(|name| figures(table, name)).map(|cell| cell.1).collect();
    let low = all.iter().map(|figure| figure.spread().0).fold(f64::MAX, f64::min);
    let high = all.iter().map(|figure| figure.spread().1).fold(f64::MIN_POSITIVE, f64::max);

    let mut legend: Vec<_> =
        (0..).zip(&table.series).map(|(at, name)| (&name[..], color(table, at).filled())).collect();
    if all.iter().any(|figure| figure.extrapolated) {
        legend.push(("hollow: extrapolated", BLACK.stroke_width(1)));
    }
    let longest = table.columns.iter().map(|name| name.chars().count()).max().unwrap_or(0);
    let width = WIDTH.max(MARGINS + LETTER_WIDTH * (longest * table.columns.len()) as u32);
    let root =
        SVGBackend::new(path, (width, CHART_HEIGHT + 8 + 20 * legend.len().div_ceil(3) as u32)).into_drawing_area();
    root.fill(&WHITE)?;
    let (top, bottom) = root.split_vertically(CHART_HEIGHT);
    if low > 0.0 && high > 40.0 * low {
        let floor = 10f64.powf((low / 1.5).log10().floor());
        chart(table, &top, (floor..high * 2.0).log_scale(), floor, &format!("{} (log scale)", table.unit))?;
    } else {
        chart(table, &top, 0.0..high * 1.12, 0.0, &table.unit)?;
    }
    for (index, (name, style)) in (0..).zip(legend) {
        let (x, y) = (80 + index % 3 * 210, 2 + index / 3 * 20);
        bottom.draw(&Rectangle::new([(x, y), (x + 11, y + 11)], style))?;
        bottom.draw(&Text::new(name, (x + 17, y), (FONT, 16)))?;
    }
    Ok(root.present()?)
}

fn chart<Y>(table: &Table, area: &Area<'_>, range: Y, floor: f64, unit: &str) -> Result<()>
where
    Y: AsRangedCoord<Value = f64>,
    Y::CoordDescType: ValueFormatter<f64>,
{
    let columns = table.columns.len() as i32;
    let ticks = (0..columns).map(|index| index * STEP).collect();
    let mut chart = ChartBuilder::on(area)
        .caption(&table.title, (FONT, 20))
        .margin(12)
        .x_label_area_size(if table.axis.is_some() { 44 } else { 24 })
        .y_label_area_size(68)
        .build_cartesian_2d((-STEP / 2..columns * STEP - STEP / 2).with_key_points(ticks), range)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(BLACK.mix(0.1))
        .label_style((FONT, 15))
        .x_labels(table.columns.len())
        .x_label_formatter(&|x| table.columns[(x / STEP) as usize].clone())
        .y_label_formatter(&|y| short(*y))
        .x_desc(table.axis.clone().unwrap_or_default())
        .y_desc(unit)
        .draw()?;

    let plot = chart.plotting_area();
    let count = table.series.len() as i32;
    let width = STEP * 4 / 5 / count;
    for (index, name) in table.series.iter().enumerate() {
        let (color, figures) = (color(table, index), figures(table, name));
        if table.axis.is_some() {
            let points: Vec<_> = figures.iter().map(|(x, figure)| (*x, figure.median())).collect();
            plot.draw(&PathElement::new(points, color.stroke_width(2)))?;
        }
        for (mut x, figure) in figures {
            let (y, (low, high)) = (figure.median(), figure.spread());
            let fill = if figure.extrapolated { WHITE.filled() } else { color.filled() };
            if table.axis.is_some() {
                plot.draw(&PathElement::new([(x, low), (x, high)], color))?;
                plot.draw(&Circle::new((x, y), 4, fill))?;
                plot.draw(&Circle::new((x, y), 4, color.stroke_width(2)))?;
            } else {
                x += index as i32 * width - (count - 1) * width / 2;
                let corners = [(x - width * 9 / 20, floor), (x + width * 9 / 20, y)];
                plot.draw(&Rectangle::new(corners, fill))?;
                plot.draw(&Rectangle::new(corners, color.stroke_width(2)))?;
                plot.draw(&PathElement::new([(x, low), (x, high)], BLACK))?;
            }
        }
    }
    Ok(())
}
