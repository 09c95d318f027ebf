//! When a job's slices are due. Its times are on the seal clock, which `mod.rs` defines.

/// A job is behind if it has not started when this share of its time has passed, or will not end by `END_BY`.
const START_BY: f64 = 0.25;
const END_BY: f64 = 0.9;
/// While blocks arrive, a job is spread evenly over this share of its time.
const SPREAD_OVER: f64 = 0.75;

#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    /// The time over which the job is spread.
    pub(super) start: f64,
    pub(super) due: f64,
    /// From 0 to 1.
    pub(super) progress: f64,
    /// The progress that an earlier process had made.
    pub(super) inherited: f64,
}

impl Pace {
    pub(super) fn start_from(&mut self, progress: f64) {
        (self.progress, self.inherited) = (progress, progress);
    }

    /// The share that is done of the work that was left at `start`.
    fn share(self) -> f64 {
        (self.progress - self.inherited) / (1.0 - self.inherited)
    }

    /// The time at which the job will be behind, if it makes no more progress.
    pub(super) fn deadline(self) -> f64 {
        self.start + (self.due - self.start) * (START_BY + (END_BY - START_BY) * self.share())
    }

    /// The time at which the job's next slice is due, if its work is spread evenly.
    pub(super) fn turn(self) -> f64 {
        self.start + (self.due - self.start) * SPREAD_OVER * self.share()
    }
}
