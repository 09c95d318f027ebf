//! Latencies: their percentiles, the HdrHistogram log, and the schedule of an open loop.
//!
//! In an open loop, requests are due at fixed times, however long earlier ones took. Latency counts from the due time.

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

use crate::cli::Result;
use crate::cli::files::cannot_write;

const INTERVAL: Duration = Duration::from_secs(1);

/// A sleep overshoots by about this much, which must not count as latency.
const SLEEP_SLACK: Duration = Duration::from_micros(150);

/// A histogram of nanoseconds, up to a day, with three significant digits.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(86_400_000_000_000, 3).expect("the bounds are valid")
}

/// The latencies of one kind of request.
pub(super) struct Latencies {
    histogram: Histogram<u64>,
    log: Option<(Sender<Interval>, Interval)>,
}

impl Latencies {
    pub(super) fn new() -> Self {
        Self { histogram: histogram(), log: None }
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
        if let Some((_, interval)) = &mut self.log {
            interval.nanos.push(latency.as_nanos() as u64);
            if interval.start.elapsed() >= INTERVAL {
                self.end_interval();
            }
        }
    }

    pub(super) fn finish(mut self) -> Percentiles {
        self.end_interval();
        let micros = |quantile| self.histogram.value_at_quantile(quantile) as f64 / 1e3;
        Percentiles { p50: micros(0.5), p99: micros(0.99), p999: micros(0.999), max: micros(1.0) }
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

/// Percentiles of latency, in microseconds.
#[derive(Clone, Copy)]
pub(super) struct Percentiles {
    p50: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

impl Percentiles {
    pub(super) fn json(self) -> Value {
        json!({"p50": self.p50, "p99": self.p99, "p999": self.p999, "max": self.max})
    }
}

impl fmt::Display for Percentiles {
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

/// When each request of an open loop is due. A slow reply moves no later request.
pub(super) struct Schedule {
    start: Instant,
    per_second: f64,
    sent: u64,
}

impl Schedule {
    pub(super) fn new(per_second: f64) -> Self {
        Self { start: Instant::now(), per_second, sent: 0 }
    }

    /// Waits until the next request is due, and returns when that was.
    pub(super) fn wait(&mut self) -> Instant {
        let due = self.start + Duration::from_secs_f64(self.sent as f64 / self.per_second);
        self.sent += 1;
        thread::sleep(due.saturating_duration_since(Instant::now()).saturating_sub(SLEEP_SLACK));
        while Instant::now() < due {
            std::hint::spin_loop();
        }
        due
    }
}
