//! Turns readings of the process's running totals into rates and percentiles over time.
//!
//! Each reading gives one point, which covers the `WINDOW` readings before it. A single second has too few commits for a
//! percentile. Memory is bounded: only the readings of one window and `MAX_POINTS` points are kept.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use colestore_engine::CacheStatus;
use colestore_engine::internal::{Samples, Traffic};
use serde::Serialize;

const WINDOW: usize = 10;
const MAX_POINTS: usize = 300;

/// The running totals at one moment.
pub(super) struct Reading {
    pub at: Instant,
    pub traffic: Traffic,
    pub get_many: Samples,
    pub cache: CacheStatus,
    /// `None` unless the server is a follower.
    pub lag: Option<Duration>,
}

/// What happened in one window. A value is `None` if nothing of its kind did.
#[derive(Clone, Copy, Serialize)]
struct Point {
    /// Seconds before the report.
    age: f32,
    /// A second.
    blocks: f32,
    /// A second.
    writes: f32,
    commit: Option<Percentiles>,
    get: Option<Percentiles>,
    get_many: Option<Percentiles>,
    /// The share of page requests that the buffer pool answered.
    cache_hits: Option<f32>,
    /// The share of gets that the value cache answered, of those that asked it.
    value_hits: Option<f32>,
    /// In seconds, at the window's end.
    lag: Option<f32>,
}

/// p50, p99 and p99.9, in seconds.
type Percentiles = [f32; 3];

/// The points of the page's charts, oldest first.
#[derive(Serialize)]
pub(super) struct Charts(Vec<Point>);

#[derive(Default)]
pub(super) struct Activity {
    readings: VecDeque<Reading>,
    points: VecDeque<(Instant, Point)>,
}

impl Activity {
    pub fn add(&mut self, reading: Reading) {
        if let Some(oldest) = self.readings.front() {
            self.points.push_back((reading.at, point_between(oldest, &reading)));
        }
        self.readings.push_back(reading);
        if self.readings.len() > WINDOW {
            self.readings.pop_front();
        }
        if self.points.len() > MAX_POINTS {
            self.points.pop_front();
        }
    }

    /// Starts a new window, as for another store, whose cache counts from zero. The points stay.
    pub fn restart_window(&mut self) {
        self.readings.clear();
    }

    pub fn charts(&self, now: Instant) -> Charts {
        let dated = |&(at, point): &(Instant, Point)| Point { age: now.duration_since(at).as_secs_f32(), ..point };
        Charts(self.points.iter().map(dated).collect())
    }
}

fn point_between(start: &Reading, end: &Reading) -> Point {
    let seconds = end.at.duration_since(start.at).as_secs_f32();
    let gain = |count: fn(&CacheStatus) -> u64| count(&end.cache).saturating_sub(count(&start.cache));
    Point {
        age: 0.0,
        blocks: (end.traffic.blocks - start.traffic.blocks) as f32 / seconds,
        writes: (end.traffic.writes - start.traffic.writes) as f32 / seconds,
        commit: percentiles_between(&start.traffic.commits, &end.traffic.commits),
        get: percentiles_between(&start.traffic.gets, &end.traffic.gets),
        get_many: percentiles_between(&start.get_many, &end.get_many),
        cache_hits: share_of_hits(gain(|cache| cache.hits), gain(|cache| cache.misses)),
        value_hits: share_of_hits(gain(|cache| cache.value_hits), gain(|cache| cache.value_misses)),
        lag: end.lag.map(|lag| lag.as_secs_f32()),
    }
}

fn share_of_hits(hits: u64, misses: u64) -> Option<f32> {
    (hits + misses > 0).then(|| hits as f32 / (hits + misses) as f32)
}

fn percentiles_between(start: &Samples, end: &Samples) -> Option<Percentiles> {
    if end.nanos.len() == start.nanos.len() {
        return None;
    }
    let mut nanos = end.nanos.clone();
    nanos.subtract(&start.nanos).ok()?;
    Some([0.5, 0.99, 0.999].map(|quantile| nanos.value_at_quantile(quantile) as f32 / 1e9))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a reading every second, after `work` has done that second's work.
    fn points_after(seconds: u64, work: impl Fn(u64, &mut Traffic, &mut CacheStatus)) -> Vec<Point> {
        let start = Instant::now();
        let mut activity = Activity::default();
        let mut traffic = Traffic::default();
        let mut cache = CacheStatus::default();
        for second in 0..=seconds {
            work(second, &mut traffic, &mut cache);
            let at = start + Duration::from_secs(second);
            activity.add(Reading { at, traffic: traffic.clone(), get_many: Samples::default(), cache, lag: None });
        }
        assert!(activity.readings.len() <= WINDOW);
        activity.charts(start + Duration::from_secs(seconds)).0
    }

    #[test]
    fn a_point_has_the_rates_and_percentiles_of_its_window_alone() {
        let points = points_after(30, |second, traffic, cache| {
            let slowdown = if second <= 20 { 100 } else { 1 };
            traffic.blocks += 2 * slowdown;
            traffic.writes += 500;
            cache.hits += 3;
            cache.misses += slowdown;
            cache.value_hits += 1;
            cache.value_misses += slowdown;
            for micros in 1..=2000 {
                traffic.commits.record(Duration::from_micros(micros * slowdown), 0);
            }
        });
        let newest = points.last().unwrap();
        assert_eq!((newest.blocks, newest.writes, newest.cache_hits), (2.0, 500.0, Some(0.75)));
        for (found, expected) in newest.commit.unwrap().into_iter().zip([1000e-6, 1980e-6, 1998e-6]) {
            assert!((found / expected - 1.0).abs() < 0.01, "{found} for {expected}");
        }
        assert_eq!(newest.value_hits, Some(0.5));
        assert_eq!(newest.get, None);
        assert_eq!(points[0].blocks, 200.0, "the first window is one second long");
    }

    #[test]
    fn one_slow_call_in_five_hundred_shows_at_p999_and_not_at_p99() {
        let points = points_after(1, |_, traffic, _| {
            (0..998).for_each(|_| traffic.gets.record(Duration::from_micros(10), 0));
            (0..2).for_each(|_| traffic.gets.record(Duration::from_secs(1), 0));
        });
        let [_, p99, p999] = points[0].get.unwrap();
        assert!(p99 < 11e-6 && p999 > 0.99, "{p99} and {p999}");
    }

    #[test]
    fn only_the_newest_points_are_kept() {
        let points = points_after(1000, |_, _, _| {});
        assert_eq!(points.len(), MAX_POINTS);
        assert_eq!((points[0].age, points[MAX_POINTS - 1].age), (299.0, 0.0));
        assert!(points.iter().all(|point| point.commit.is_none() && point.cache_hits.is_none()));
    }
}
