//! The schedule of an open loop, and whether it was kept.
//!
//! In an open loop, requests are due at fixed times, however long earlier ones took. Latency counts from the due time.
//! So if the store cannot hold the rate, latencies grow with the length of the run, and say little about the store.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

/// A sleep overshoots by about this much, which must not count as latency.
const SLEEP_SLACK: Duration = Duration::from_micros(150);

/// A rate is held if at least this share of it is reached, and at most half of the requests are late.
const LEAST_SHARE_OF_RATE: f64 = 0.95;

/// When each request is due. A slow reply moves no later request.
pub(super) struct Schedule {
    start: Instant,
    pace: Pace,
}

impl Schedule {
    pub(super) fn new(per_second: f64) -> Self {
        Self { start: Instant::now(), pace: Pace::new(per_second) }
    }

    /// Waits until the next request is due, and returns when that was.
    pub(super) fn wait(&mut self) -> Instant {
        let due = self.start + Duration::from_secs_f64(self.pace.sent as f64 / self.pace.offered_per_s);
        thread::sleep(due.saturating_duration_since(Instant::now()).saturating_sub(SLEEP_SLACK));
        while Instant::now() < due {
            std::hint::spin_loop();
        }
        self.pace.send(due.elapsed().as_secs_f64());
        due
    }

    pub(super) fn finish(self) -> Pace {
        self.pace
    }
}

/// How well the requests kept to their schedule.
pub(super) struct Pace {
    offered_per_s: f64,
    sent: u64,
    /// The requests that were sent only when the next one was already due.
    late: u64,
    /// By how many seconds the last request was overdue.
    behind: f64,
}

impl Pace {
    fn new(offered_per_s: f64) -> Self {
        Self { offered_per_s, sent: 0, late: 0, behind: 0.0 }
    }

    fn send(&mut self, behind: f64) {
        self.sent += 1;
        self.late += u64::from(behind * self.offered_per_s >= 1.0);
        self.behind = behind;
    }

    fn reached_per_s(&self) -> f64 {
        self.sent as f64 / (self.sent as f64 / self.offered_per_s + self.behind)
    }

    fn late_share(&self) -> f64 {
        self.late as f64 / self.sent as f64
    }

    fn is_held(&self) -> bool {
        self.reached_per_s() >= LEAST_SHARE_OF_RATE * self.offered_per_s && self.late_share() <= 0.5
    }

    /// What to tell the user if the rate was not held. `flag` is the one that set it.
    pub(super) fn warning(&self, requests: &str, flag: &str) -> Option<String> {
        (!self.is_held()).then(|| {
            format!(
                "the offered rate of {} {requests} a second was not held: {:.1} were reached, and {:.0}% began late. \
                 Their latencies are mostly time in a queue; lower {flag}",
                self.offered_per_s,
                self.reached_per_s(),
                self.late_share() * 100.0
            )
        })
    }

    pub(super) fn json(&self) -> Value {
        json!({
            "offered_per_s": self.offered_per_s,
            "reached_per_s": self.reached_per_s(),
            "late_share": self.late_share(),
            "held": self.is_held(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A thousand requests at 100 a second, each of which takes as many seconds as `service` says.
    fn pace(service: impl Fn(u32) -> f64) -> Pace {
        let mut pace = Pace::new(100.0);
        let mut now = 0.0_f64;
        for request in 0..1_000 {
            let due = f64::from(request) / 100.0;
            now = now.max(due);
            pace.send(now - due);
            now += service(request);
        }
        pace
    }

    #[test]
    fn a_rate_is_held_through_a_short_stall_but_not_by_a_slow_store() {
        assert!(pace(|_| 0.009).is_held());
        assert!(pace(|request| if request == 500 { 1.0 } else { 0.002 }).is_held());
        assert!((pace(|_| 0.02).reached_per_s() - 50.0).abs() < 0.1);
        assert!(!pace(|_| 0.0102).is_held(), "a queue that grows slowly");
        assert!(!pace(|request| if request == 0 { 5.0 } else { 0.002 }).is_held(), "a queue that ends just in time");
        assert!(!pace(|request| if request < 900 { 0.002 } else { 0.05 }).is_held(), "a queue that begins late");
    }
}
