//! Latencies: their percentiles, their course over time, and the HdrHistogram log.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, mem};

use crossbeam_channel::{Receiver, Sender, bounded};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde_json::{Value, json};

use super::timeline::Timeline;
use crate::cli::Result;
use crate::cli::files::cannot_write;

const INTERVAL: Duration = Duration::from_secs(1);

/// A histogram of nanoseconds, up to a day, with three significant digits.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(86_400_000_000_000, 3).expect("the bounds are valid")
}

/// The latencies of one kind of request.
pub(super) struct Latencies {
    histogram: Histogram<u64>,
    started: Instant,
    timeline: Timeline,
    log: Option<(Sender<Interval>, Interval)>,
}

impl Latencies {
    pub(super) fn new() -> Self {
        Self { histogram: histogram(), started: Instant::now(), timeline: Timeline::new(), log: None }
    }

    /// Also goes to the log, if there is one, under `tag`.
    pub(super) fn logged(log: Option<&HdrLog>, tag: &'static str) -> Self {
        let log = log.map(|log| (log.sender.clone(), Interval::starting(tag, Instant::now())));
        Self { log, ..Self::new() }
    }

    /// Records a request that began, or was due, at `start` and ends now.
    pub(super) fn record_since(&mut self, start: Instant) {
        self.record(start.elapsed());
    }

    pub(super) fn record(&mut self, latency: Duration) {
        self.histogram.saturating_record(latency.as_nanos() as u64);
        self.timeline.record(self.started.elapsed(), latency);
        if let Some((_, interval)) = &mut self.log {
            interval.nanos.push(latency.as_nanos() as u64);
            if interval.start.elapsed() >= INTERVAL {
                self.end_interval();
            }
        }
    }

    pub(super) fn finish(mut self) -> Summary {
        self.end_interval();
        let micros = |quantile| self.histogram.value_at_quantile(quantile) as f64 / 1e3;
        // Ten steps lead to each further nine, up to the share that stands for the one slowest request.
        let slowest = 1.0 / self.histogram.len().max(1) as f64;
        let tails = (0..).map(|step| 10f64.powf(f64::from(step) / -10.0)).take_while(|tail| *tail > slowest);
        let point = |tail: f64, micros| [((1.0 - tail) * 1e10).round() / 1e8, micros];
        let mut by_percentile: Vec<[f64; 2]> = tails.map(|tail| point(tail, micros(1.0 - tail))).collect();
        by_percentile.push(point(slowest, micros(1.0)));
        Summary {
            p50: micros(0.5),
            p99: micros(0.99),
            p999: micros(0.999),
            max: micros(1.0),
            by_percentile,
            timeline: self.timeline,
        }
    }

    fn end_interval(&mut self) {
        if let Some((sender, interval)) = self.log.as_mut().filter(|(_, interval)| !interval.nanos.is_empty()) {
            interval.end = Instant::now();
            let next = Interval::starting(interval.tag, interval.end);
            // If the writer has failed, `HdrLog::finish` says why.
            let _ = sender.send(mem::replace(interval, next));
        }
    }
}

/// What is kept of the latencies, in microseconds.
pub(super) struct Summary {
    p50: f64,
    p99: f64,
    p999: f64,
    max: f64,
    /// Pairs of a percentile and its latency.
    by_percentile: Vec<[f64; 2]>,
    timeline: Timeline,
}

impl Summary {
    pub(super) fn json(&self) -> Value {
        json!({"p50": self.p50, "p99": self.p99, "p999": self.p999, "max": self.max})
    }

    /// The points to plot.
    pub(super) fn curves(&self) -> Value {
        json!({"percentiles": self.by_percentile, "over_time": self.timeline.json()})
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "p50 {:.1}, p99 {:.1}, p99.9 {:.1}, max {:.1} µs", self.p50, self.p99, self.p999, self.max)
    }
}

struct Interval {
    tag: &'static str,
    start: Instant,
    end: Instant,
    nanos: Vec<u64>,
}

impl Interval {
    fn starting(tag: &'static str, start: Instant) -> Self {
        Self { tag, start, end: start, nanos: Vec::new() }
    }
}

/// An HdrHistogram interval log. Its own thread encodes it, so that no measured request waits for that.
pub(super) struct HdrLog {
    path: PathBuf,
    sender: Sender<Interval>,
    writer: JoinHandle<io::Result<()>>,
}

impl HdrLog {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let failed = |error| cannot_write(path, error);
        let file = BufWriter::new(File::create(path).map_err(failed)?);
        let (sender, intervals) = bounded(16);
        let base = (Instant::now(), SystemTime::now());
        let writer = thread::Builder::new().spawn(move || write_log(file, base, intervals)).map_err(failed)?;
        Ok(Self { path: path.to_owned(), sender, writer })
    }

    /// Call it after all `Latencies` are finished.
    pub(super) fn finish(self) -> Result<()> {
        drop(self.sender);
        let written = self.writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        written.map_err(|error| cannot_write(&self.path, error))
    }
}

fn write_log(
    mut file: impl Write,
    (base, clock): (Instant, SystemTime),
    intervals: Receiver<Interval>,
) -> io::Result<()> {
    let mut serializer = V2DeflateSerializer::new();
    let mut log = IntervalLogWriterBuilder::new()
        .add_comment("Values are in nanoseconds, and each interval's maximum is in milliseconds")
        .with_start_time(clock)
        .with_base_time(clock)
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut file, &mut serializer)?;
    let mut histogram = histogram();
    for Interval { tag, start, end, nanos } in intervals {
        histogram.reset();
        nanos.into_iter().for_each(|nanos| histogram.saturating_record(nanos));
        log.write_histogram(&histogram, start - base, end - start, Tag::new(tag)).map_err(io::Error::other)?;
    }
    file.flush()
}
