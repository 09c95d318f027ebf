//! Draws latencies as SVG. The vertical axis is logarithmic, and the page's style sheet has the colours.

use std::fmt::{self, Display};

const WIDTH: f64 = 540.0;
const HEIGHT: f64 = 270.0;
const LEFT: f64 = 56.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 26.0;

/// What the horizontal axis shows.
#[derive(Clone, Copy)]
pub(super) enum Axis {
    /// Percentiles, with as much room for each further nine: 90%, 99%, 99.9%.
    Percentile,
    Seconds,
}

pub(super) struct Line {
    /// The classes that give it its colour and weight.
    pub(super) class: String,
    /// A percentile or a time, and a latency in microseconds.
    pub(super) points: Vec<(f64, f64)>,
}

/// The powers of ten, in microseconds, between which the vertical axis runs. Charts that share it can be compared by eye.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    low: i32,
    high: i32,
}

impl Scale {
    pub(super) fn fitting<'a>(lines: impl Iterator<Item = &'a Line> + Clone) -> Self {
        let powers = lines.flat_map(|line| &line.points).map(|(_, micros)| power(*micros));
        let low = powers.clone().reduce(f64::min).unwrap_or(0.0).floor() as i32;
        let high = powers.reduce(f64::max).unwrap_or(0.0).ceil() as i32;
        Self { low, high: high.max(low + 1) }
    }

    fn y(self, micros: f64) -> f64 {
        BOTTOM - (power(micros) - f64::from(self.low)) / f64::from(self.high - self.low) * (BOTTOM - TOP)
    }

    /// The latencies that get a line and a label. A short axis also has them at 2 and 5.
    fn ticks(self) -> impl Iterator<Item = f64> {
        let steps: &[f64] = if self.high - self.low <= 3 { &[1.0, 2.0, 5.0] } else { &[1.0] };
        let below_top = (self.low..self.high).flat_map(|power| steps.iter().map(move |step| step * 10f64.powi(power)));
        below_top.chain([10f64.powi(self.high)])
    }
}

/// The power of ten of a latency, kept between a tenth of a microsecond and a day.
fn power(micros: f64) -> f64 {
    micros.clamp(0.1, 1e11).log10()
}

impl Axis {
    fn position(self, value: f64) -> f64 {
        match self {
            Self::Percentile => -(1.0 - value / 100.0).clamp(1e-9, 1.0).log10(),
            Self::Seconds => value.clamp(0.0, 1e9),
        }
    }

    /// Positions with their labels, from zero to the first that is at `end` or beyond it.
    fn ticks(self, end: f64) -> Vec<(f64, String)> {
        let step = match self {
            Self::Percentile => 1.0,
            Self::Seconds => {
                let least = (end / 6.0).max(0.001);
                let unit = 10f64.powf(least.log10().floor());
                [1.0, 2.0, 5.0].map(|step| step * unit).into_iter().find(|step| *step >= least).unwrap_or(10.0 * unit)
            }
        };
        let label = |index: usize| match self {
            Self::Percentile => format!("{:.*}%", index.saturating_sub(2), 100.0 - 100.0 / 10f64.powi(index as i32)),
            Self::Seconds => format!("{} s", (index as f64 * step * 1e3).round() / 1e3),
        };
        (0..=(end / step).ceil().max(1.0) as usize).map(|index| (index as f64 * step, label(index))).collect()
    }
}

pub(super) struct Chart<'a> {
    /// For those who cannot see it. It is already escaped.
    pub(super) label: &'a str,
    pub(super) axis: Axis,
    pub(super) scale: Scale,
    pub(super) lines: &'a [Line],
}

impl Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let positions = self.lines.iter().flat_map(|line| &line.points).map(|(value, _)| self.axis.position(*value));
        let ticks = self.axis.ticks(positions.fold(0.0, f64::max));
        let end = ticks[ticks.len() - 1].0;
        let x = |position: f64| LEFT + position / end * (RIGHT - LEFT);

        writeln!(f, r#"<svg role="img" aria-label="{}" viewBox="0 0 {WIDTH} {HEIGHT}">"#, self.label)?;
        for micros in self.scale.ticks() {
            let y = self.scale.y(micros);
            let (unit, name) = [(1e6, "s"), (1e3, "ms")].into_iter().find(|it| micros >= it.0).unwrap_or((1.0, "µs"));
            write!(f, r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/>"#)?;
            writeln!(f, r#"<text class="y" x="{}" y="{y:.1}">{} {name}</text>"#, LEFT - 6.0, micros / unit)?;
        }
        for (position, label) in &ticks {
            let x = x(*position);
            write!(f, r#"<path class="grid" d="M{x:.1} {TOP}V{BOTTOM}"/>"#)?;
            writeln!(f, r#"<text class="x" x="{x:.1}" y="{}">{label}</text>"#, BOTTOM + 18.0)?;
        }
        for line in self.lines {
            write!(f, r#"<polyline class="{}" points=""#, line.class)?;
            // The first point is given twice, so that a line of one point shows as a dot.
            for (value, micros) in line.points.first().into_iter().chain(&line.points) {
                write!(f, "{:.1},{:.1} ", x(self.axis.position(*value)), self.scale.y(*micros))?;
            }
            writeln!(f, r#""/>"#)?;
        }
        writeln!(f, "</svg>")
    }
}
