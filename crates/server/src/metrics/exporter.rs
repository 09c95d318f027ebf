//! The server's `/metrics` page.
//!
//! The Prometheus recorder would queue every timing one by one, so a scrape's time and memory would grow with the
//! traffic since the last. Histograms are therefore written straight from their totals; all else goes through it.

use metrics::Key;
use metrics_exporter_prometheus::{
    LabelSet, PrometheusBuilder, PrometheusRecorder,
    formatting::{write_help_line, write_metric_line, write_type_line},
};
use parking_lot::Mutex;

use colestore_engine::internal::Timing;
use colestore_engine::{Publisher, Status};

/// Renders the metrics. It needs no upkeep and installs no global recorder.
pub struct Exporter {
    recorder: PrometheusRecorder,
    publisher: Mutex<Publisher>,
}

impl Exporter {
    /// The media type of what [`Self::render`] returns.
    pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

    /// Calibrates a clock for up to 200 ms the first time, so call it before serving.
    pub fn new() -> Self {
        Self { recorder: PrometheusBuilder::new().build_recorder(), publisher: Mutex::default() }
    }

    /// The page, in Prometheus's text format.
    pub fn render(&self, status: &Status, server: &super::ServerGauges) -> String {
        let mut timings = metrics::with_local_recorder(&self.recorder, || {
            super::publish(server);
            self.publisher.lock().publish_scalars(status)
        });
        let mut page = self.recorder.handle().render();
        timings.sort_by_key(|timing| timing.series.family().histogram);
        for timings in timings.chunk_by(|a, b| a.series.family().histogram == b.series.family().histogram) {
            let family = timings[0].series.family();
            write_help_line(&mut page, family.histogram, None, None, family.help);
            write_type_line(&mut page, family.histogram, None, None, "histogram");
            timings.iter().for_each(|timing| write_histogram(&mut page, timing));
        }
        super::process::render(&mut page);
        page
    }
}

fn write_histogram(page: &mut String, Timing { series, ever, .. }: &Timing) {
    let name = series.family().histogram;
    let labels = LabelSet::from_key_and_global(&Key::from_parts(name, series.labels()), &Default::default());
    let mut steps = ever.nanos.iter_recorded().peekable();
    let mut count = 0;
    for bound in Publisher::BUCKETS {
        while let Some(step) =
            steps.next_if(|step| ever.nanos.median_equivalent(step.value_iterated_to()) as f64 / 1e9 <= *bound)
        {
            count += step.count_at_value();
        }
        write_metric_line(page, name, Some("bucket"), &labels, Some(("le", bound)), count, None);
    }
    write_metric_line(page, name, Some("bucket"), &labels, Some(("le", "+Inf")), ever.nanos.len(), None);
    write_metric_line::<&str, _>(page, name, Some("sum"), &labels, None, ever.total.as_secs_f64(), None);
    write_metric_line::<&str, _>(page, name, Some("count"), &labels, None, ever.nanos.len(), None);
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use colestore_engine::internal::{Samples, Series};

    #[test]
    fn buckets_are_cumulative_and_the_sum_is_exact() {
        let mut ever = Samples::default();
        for micros in [3, 4, 700, 2_000_000_000] {
            ever.record(Duration::from_micros(micros), 0);
        }
        let mut page = String::new();
        let series = Series::Rpc { method: "Get", code: "OK" };
        write_histogram(&mut page, &Timing { series, ever, recent: [0.0; 4] });
        let prefix = "colestore_rpc_duration_seconds";
        for (le, count) in [("0.0000025", 0), ("0.000005", 2), ("0.0005", 2), ("0.001", 3), ("1000", 3), ("+Inf", 4)] {
            let line = format!("{prefix}_bucket{{method=\"Get\",code=\"OK\",le=\"{le}\"}} {count}\n");
            assert!(page.contains(&line), "{line} is not in {page}");
        }
        assert!(page.contains(&format!("{prefix}_sum{{method=\"Get\",code=\"OK\"}} 2000.000707\n")), "{page}");
    }
}
