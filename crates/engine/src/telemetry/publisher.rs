//! Hands the collected totals to the current `metrics` recorder.

use metrics::{Label, Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};

use super::{COUNTERS, STATS, Samples, Series, Timing, collect, entry, gauges};
use crate::Status;

/// Gives an embedding program the engine's metrics, under the server's names, in its own [`metrics`] recorder.
///
/// Install a recorder, keep one `Publisher`, and call [`publish`](Self::publish) every few seconds. Have the recorder
/// use [`Publisher::BUCKETS`] for the metrics that end in `_duration_seconds`, and the bundled dashboard works.
///
/// ```no_run
/// # mod colestore { pub use colestore_engine::{self as telemetry, *}; }
/// use colestore::{Store, telemetry::Publisher};
///
/// let store = Store::open("state")?;
/// let mut publisher = Publisher::new();
/// loop {
///     publisher.publish(&store.status());
///     std::thread::sleep(std::time::Duration::from_secs(1));
/// }
/// # Ok::<(), colestore::Error>(())
/// ```
#[derive(Default)]
pub struct Publisher {
    /// What the recorder's histograms have been given so far.
    sent: Vec<(Series, Samples)>,
    levels: u8,
}

impl Publisher {
    /// The upper bounds, in seconds, of the buckets of the server's histograms.
    pub const BUCKETS: &[f64] = &[
        1e-6, 2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25,
        0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 100.0, 300.0, 1000.0,
    ];

    /// A publisher whose first call covers everything since the process began.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the gauges from `status`, brings the counters up to date, and records the timings since the last call,
    /// each to within 1%. Timings and the engine's counters cover every store in the process.
    ///
    /// Most recorders take timings one by one, so the cost grows with the number since the last call.
    pub fn publish(&mut self, status: &Status) {
        for Timing { series, ever, .. } in self.publish_scalars(status) {
            let family = series.family();
            describe_histogram!(family.histogram, Unit::Seconds, family.help);
            let histogram = histogram!(family.histogram, series.labels());
            let sent = entry(&mut self.sent, series);
            let mut fresh = ever.nanos.clone();
            // Totals only grow, so the subtraction cannot underflow.
            let _ = fresh.subtract(&sent.nanos);
            for step in fresh.iter_recorded() {
                let nanos = fresh.median_equivalent(step.value_iterated_to());
                histogram.record_many(nanos as f64 / 1e9, step.count_at_value() as usize);
            }
            *sent = ever;
        }
    }

    /// Publishes the gauges and counters, and returns the timings.
    #[doc(hidden)]
    pub fn publish_scalars(&mut self, status: &Status) -> Vec<Timing> {
        self.levels = gauges::publish(status, self.levels);
        let totals = collect();
        for ((_, name, help), value) in COUNTERS.into_iter().zip(totals.counters) {
            describe_counter!(name, help);
            counter!(name).absolute(value);
        }
        describe_counter!("colestore_io_bytes_total", "Bytes read from and written to disk.");
        for Timing { series, ever, recent } in &totals.timings {
            let family = series.family();
            describe_gauge!(family.recent, family.recent_help);
            for ((stat, _), value) in STATS.into_iter().zip(recent) {
                let mut labels = series.labels();
                labels.push(Label::new("stat", stat));
                gauge!(family.recent, labels).set(*value);
            }
            if ever.bytes > 0 {
                counter!("colestore_io_bytes_total", series.labels()).absolute(ever.bytes);
            }
        }
        totals.timings
    }
}

impl std::fmt::Debug for Publisher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Publisher").finish_non_exhaustive()
    }
}
