//! The schedule of an open loop.

use std::time::{Duration, Instant};

/// A fixed schedule.
pub struct Pace {
    start: Instant,
    interval: Duration,
}

impl Pace {
    pub fn new(interval: Duration) -> Self {
        Self { start: Instant::now(), interval }
    }

    /// Waits until event `number` is due, and returns when that was.
    pub fn wait(&self, number: u64) -> Instant {
        let due = self.start + self.interval.mul_f64(number as f64);
        // A sleep overshoots by more than a commit takes, so the end of the wait is a spin.
        if let Some(early) = due.saturating_duration_since(Instant::now()).checked_sub(Duration::from_micros(500)) {
            std::thread::sleep(early);
        }
        while Instant::now() < due {
            std::hint::spin_loop();
        }
        due
    }
}
