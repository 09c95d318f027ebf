//! Process-wide totals, gathered from the threads' shards on demand.
//!
//! Totals only grow, so any number of readers may collect without taking samples from each other.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    series::{COUNTERS, Counter, Series, Timer},
    shard::{self, Samples},
};

/// How far back "recent" reaches. A sample is dated by the collection that found it.
const WINDOW: Duration = Duration::from_secs(60);
/// Collections this close together share a histogram, which bounds memory however often they come.
const SLICE: Duration = Duration::from_secs(10);

/// The values of the `stat` label, with their quantiles.
pub const STATS: [(&str, f64); 4] = [("p50", 0.5), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)];

static HISTORIES: Mutex<Vec<(Series, History)>> = Mutex::new(Vec::new());

#[derive(Default)]
struct History {
    ever: Samples,
    slices: VecDeque<(Instant, Samples)>,
}

impl History {
    fn add(&mut self, samples: Samples, now: Instant) {
        self.ever.merge(&samples);
        self.drop_old_slices(now);
        match self.slices.back_mut() {
            Some((start, slice)) if now.duration_since(*start) < SLICE => slice.merge(&samples),
            _ => self.slices.push_back((now, samples)),
        }
    }

    fn drop_old_slices(&mut self, now: Instant) {
        self.slices.retain(|(start, _)| now.duration_since(*start) < WINDOW);
    }

    fn recent(&mut self, now: Instant) -> [f64; STATS.len()] {
        self.drop_old_slices(now);
        let mut all = Samples::default();
        self.slices.iter().for_each(|(_, slice)| all.merge(slice));
        STATS.map(|(_, q)| if all.nanos.is_empty() { f64::NAN } else { all.nanos.value_at_quantile(q) as f64 / 1e9 })
    }
}

/// One series as of a collection.
pub struct Timing {
    pub series: Series,
    pub ever: Samples,
    /// In seconds, in the order of `STATS`. NaN when nothing happened lately.
    pub recent: [f64; STATS.len()],
}

pub struct Totals {
    pub counters: [u64; COUNTERS.len()],
    pub timings: Vec<Timing>,
}

/// The few totals that the server's status page draws, since the process began.
#[derive(Clone, Default)]
pub struct Traffic {
    pub blocks: u64,
    pub writes: u64,
    pub commits: Samples,
    /// The `Get` calls that succeeded.
    pub gets: Samples,
}

/// Moves the threads' new timings into `histories`, and returns the counters.
fn gather(histories: &mut Vec<(Series, History)>, now: Instant) -> [u64; COUNTERS.len()] {
    let drained = shard::drain_all();
    // A series that starts at zero lets `rate` and `increase` see its first event.
    for timer in Timer::ALL {
        shard::entry(histories, Series::Timer(timer));
    }
    for (series, samples) in drained.timings {
        shard::entry(histories, series).add(samples, now);
    }
    drained.counters
}

/// Every counter and timing.
pub fn collect() -> Totals {
    let mut histories = HISTORIES.lock();
    let now = Instant::now();
    let counters = gather(&mut histories, now);
    let timings = histories
        .iter_mut()
        .map(|(series, history)| Timing { series: *series, recent: history.recent(now), ever: history.ever.clone() })
        .collect();
    Totals { counters, timings }
}

/// Cheaper than [`collect`], since it copies two histograms and computes no percentiles.
pub fn collect_traffic() -> Traffic {
    let mut histories = HISTORIES.lock();
    let counters = gather(&mut histories, Instant::now());
    let samples = |wanted| {
        let found = histories.iter().find(|(series, _)| *series == wanted);
        found.map(|(_, history)| history.ever.clone()).unwrap_or_default()
    };
    Traffic {
        blocks: counters[Counter::Blocks as usize],
        writes: counters[Counter::Writes as usize],
        commits: samples(Series::Timer(Timer::Commit)),
        gets: samples(Series::Rpc { method: "Get", code: "OK" }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(values: impl IntoIterator<Item = u64>) -> Samples {
        let mut samples = Samples::default();
        values.into_iter().for_each(|value| samples.record(Duration::from_millis(value), 0));
        samples
    }

    #[test]
    fn recent_percentiles_are_within_one_percent_and_expire() {
        let mut history = History::default();
        let start = Instant::now();
        history.add(millis(1..=2000), start);
        for (found, expected) in history.recent(start).into_iter().zip([1.0, 1.98, 1.998, 2.0]) {
            assert!((found / expected - 1.0).abs() < 0.01, "{found} for {expected}");
        }
        history.add(millis([5]), start + WINDOW / 2);
        assert!((history.recent(start + WINDOW)[3] / 0.005 - 1.0).abs() < 0.01);
        assert!(history.recent(start + 2 * WINDOW).iter().all(|value| value.is_nan()));
        assert_eq!(history.ever.nanos.len(), 2001);
    }

    #[test]
    fn frequent_collections_keep_few_slices() {
        let mut history = History::default();
        let start = Instant::now();
        for second in 0..600 {
            let now = start + Duration::from_secs(second);
            history.add(millis([1]), now);
            assert!(history.slices.len() <= 6);
        }
    }

    #[test]
    fn samples_of_exited_threads_count_once_while_others_collect() {
        let series = Series::Rpc { method: "OnlyThisTest", code: "OK" };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| (0..1000).for_each(|_| shard::observe(series, Duration::from_micros(3), 2)));
                collect();
            }
        });
        for _ in 0..2 {
            let ever = collect().timings.into_iter().find(|timing| timing.series == series).unwrap().ever;
            assert_eq!((ever.nanos.len(), ever.bytes, ever.total), (8000, 16_000, Duration::from_millis(24)));
        }
    }
}
