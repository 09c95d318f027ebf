//! Tells a merge thread when to work, from the times of the commits and the reads.
//!
//! | What the store is doing | Background work |
//! |---|---|
//! | Blocks follow each other closely, as in an import | Does each block's share right after its commit |
//! | Blocks come with pauses, as on a live chain | Spreads each block's share over the pause, and stops before the next block is expected |
//! | No blocks come, but reads go to the disk | Rests for as long as it works |
//! | Nothing | Runs at full speed |
//!
//! Whatever this says, the scheduler runs a job that is behind, or that somebody waits for.

use std::time::Duration;

use crate::context::activity::RecordTimes;

/// Blocks and reads count as arriving for this long after the last.
const QUIET: Duration = Duration::from_millis(50);
/// However small the blocks, work goes on after this long, so that little is owed when large ones come.
const LONGEST_REST: Duration = Duration::from_millis(5);

/// A chain is live if its pauses are this long, and several times as long as its commits.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const COMMITS_PER_PAUSE: u32 = 3;
/// In shares of a pause: when a block's work is done, when the next block is expected, and when it is given up.
const WORK_UNTIL: f64 = 0.7;
const BLOCK_EXPECTED: std::ops::Range<f64> = 0.85..1.25;
const CHAIN_STOPPED: f64 = 4.0;
/// A pause has room for at least this many slices out of turn, and a resting thread looks this often in it for its turn.
const RESTS_PER_PAUSE: u32 = 20;
const POLLS_PER_PAUSE: u32 = 100;

/// A thread whose work is not due yet looks for the next commit this often at most. Waking it instead would cost each
/// commit a system call.
const SHORTEST_POLL: Duration = Duration::from_micros(200);

/// Which jobs may do a slice now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Due {
    All,
    /// Those that have not yet done this share of the work that goes with the next block.
    InStep(f64),
    /// Only those that are behind.
    Late,
}

/// What a merge thread may do now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Turn {
    pub(crate) jobs: Due,
    /// Whether deleting, archiving and zeroing may do a slice.
    pub(crate) maintains: bool,
    /// Whether there is time for small, synced pieces.
    pub(crate) is_gentle: bool,
    /// When to ask again, if work is left but none is due.
    pub(crate) poll: Option<Duration>,
}

impl Turn {
    pub(crate) const FULL_SPEED: Self = Self { jobs: Due::All, maintains: true, is_gentle: false, poll: None };
}

/// One merge thread's view of the commits and the reads.
#[derive(Default)]
pub(crate) struct Pacer {
    records: u64,
    page_reads: u64,
    /// When the thread first saw that many page reads.
    last_read: Option<Duration>,
    /// When its last slice ended, and how long that took.
    worked: Duration,
    slice: Duration,
}

impl Pacer {
    /// `page_reads` counts the pages that readers have fetched from the disk.
    pub(crate) fn turn(&mut self, records: RecordTimes, page_reads: u64, now: Duration) -> Turn {
        let follows_commit = std::mem::replace(&mut self.records, records.count) != records.count;
        if std::mem::replace(&mut self.page_reads, page_reads) != page_reads {
            self.last_read = Some(now);
        }
        let rested = now.saturating_sub(self.worked);
        let since_record = records.ended.map_or(Duration::MAX, |ended| now.saturating_sub(ended));
        let pause = records.gap();
        let is_live = pause >= SHORTEST_PAUSE.max(records.took * COMMITS_PER_PAUSE);

        if is_live && since_record.div_duration_f64(pause) < CHAIN_STOPPED {
            let elapsed = since_record.div_duration_f64(pause);
            let is_rested = rested >= LONGEST_REST.max(pause / RESTS_PER_PAUSE);
            let jobs = match records.writing_since.is_some() || BLOCK_EXPECTED.contains(&elapsed) {
                true => Due::Late,
                false if is_rested => Due::All,
                false => Due::InStep((elapsed / WORK_UNTIL).min(1.0)),
            };
            let maintains = jobs != Due::Late && (is_rested || follows_commit);
            let poll = (pause / POLLS_PER_PAUSE).clamp(SHORTEST_POLL, LONGEST_REST);
            Turn { jobs, maintains, is_gentle: true, poll: Some(poll) }
        } else if since_record < QUIET {
            let is_rested = rested >= LONGEST_REST;
            let jobs = if is_rested { Due::All } else { Due::InStep(1.0) };
            Turn { jobs, maintains: is_rested || follows_commit, is_gentle: false, poll: Some(SHORTEST_POLL) }
        } else if self.last_read.is_some_and(|read| now - read < QUIET) {
            let is_rested = rested >= self.slice.min(LONGEST_REST);
            let jobs = if is_rested { Due::All } else { Due::Late };
            Turn { jobs, maintains: is_rested, is_gentle: true, poll: Some(SHORTEST_POLL) }
        } else {
            Turn::FULL_SPEED
        }
    }

    pub(crate) fn worked(&mut self, started: Duration, ended: Duration) {
        self.slice = ended.saturating_sub(started);
        self.worked = ended;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    /// Records that start at these times and take a millisecond.
    fn records(starts: &[u64]) -> RecordTimes {
        let mut times = RecordTimes::default();
        for &start in starts {
            times.start(ms(start));
            times.end(ms(start + 1));
        }
        times
    }

    /// The turn of a thread that has seen these records before, and did its last slice `rested` ago.
    fn turn(records: RecordTimes, now: u64, rested: u64) -> Turn {
        Pacer { records: records.count, worked: ms(now - rested), ..Pacer::default() }.turn(records, 0, ms(now))
    }

    #[test]
    fn work_follows_close_commits_but_never_stops_for_long() {
        let records = records(&[0, 2, 4, 6]);
        assert!(Pacer::default().turn(records, 0, ms(7)).maintains);
        assert_eq!(turn(records, 8, 1).jobs, Due::InStep(1.0));
        assert!(!turn(records, 8, 1).maintains && !turn(records, 8, 1).is_gentle);
        assert_eq!(turn(records, 14, 6).jobs, Due::All);
        assert_eq!(turn(records, 60, 0), Turn::FULL_SPEED);
    }

    #[test]
    fn work_is_spread_over_a_live_chains_pause_and_avoids_its_next_commit() {
        let mut records = records(&[0, 1001, 2002, 3003]);
        let after = |millis: u64| turn(records, 3004 + millis, 1);
        assert_eq!([0, 350, 800].map(|millis| after(millis).jobs), [0.0, 0.5, 1.0].map(Due::InStep));
        assert!(after(350).is_gentle);
        assert_eq!((after(900).jobs, after(900).maintains), (Due::Late, false));
        assert_eq!(after(1500).jobs, Due::InStep(1.0), "a missed block does not stop the work");
        assert_eq!(after(4000), Turn::FULL_SPEED);
        records.start(ms(3300));
        assert_eq!(turn(records, 3300, 100).jobs, Due::Late, "an early block has the disk to itself too");
    }

    #[test]
    fn one_long_pause_does_not_make_an_import_a_live_chain() {
        assert!(!turn(records(&[0, 2, 4, 5000]), 5002, 1).is_gentle);
    }

    #[test]
    fn reads_without_blocks_get_half_of_the_disks_time() {
        let mut pacer = Pacer::default();
        pacer.worked(ms(100), ms(103));
        let mut at = |page_reads, now| pacer.turn(RecordTimes::default(), page_reads, ms(now));
        assert_eq!([at(1, 104).jobs, at(2, 106).jobs], [Due::Late, Due::All]);
        assert_eq!(at(2, 156), Turn::FULL_SPEED);
    }
}
