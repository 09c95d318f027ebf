//! How far a follower is behind its leader. The follower's thread reports what it learns, and any thread can ask.
//!
//! Lag in time is measured on the follower's clock alone, so the two hosts' clocks need not agree. It is the age of the
//! oldest block that the follower has heard of and not applied. While the leader cannot be reached, it is the time since
//! the follower last knew that it lacked nothing.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use colestore_engine::{Digest, Height};
use parking_lot::Mutex;

/// How often the follower asks the leader for its newest block.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A leader that has said nothing for longer than this may have blocks that the follower has not heard of.
const MAX_SILENCE: Duration = Duration::from_secs(1);

/// Bounds the memory of a follower that is hours behind.
const MAX_PENDING: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Connecting,
    Downloading,
    Following,
    /// Until the server is restarted.
    Stopped,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Connecting => "connecting",
            Self::Downloading => "downloading a snapshot",
            Self::Following => "following",
            Self::Stopped => "stopped",
        })
    }
}

/// A follower at one moment.
#[derive(Clone, Debug)]
pub(super) struct FollowerStatus {
    /// The leader's URL.
    pub leader: String,
    pub phase: Phase,
    /// The leader's newest block, when it was last heard from.
    pub leader_height: Option<Height>,
    pub lag_blocks: u64,
    pub lag: Duration,
    /// It has reached the leader's chain, and `lag` is within `follow.max_lag`.
    pub caught_up: bool,
    /// Why it is trying again, or has stopped.
    pub problem: Option<String>,
    /// Snapshots that it has installed since the server started.
    pub snapshots: u64,
}

impl FollowerStatus {
    pub fn failure(&self) -> Option<String> {
        (self.phase == Phase::Stopped).then(|| self.to_string())
    }
}

impl fmt::Display for FollowerStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let leader = &self.leader;
        match self.phase {
            Phase::Connecting => write!(f, "connecting to {leader}"),
            Phase::Downloading => write!(f, "downloading a snapshot from {leader}"),
            Phase::Following => write!(f, "{} blocks and {:.1?} behind {leader}", self.lag_blocks, self.lag),
            Phase::Stopped => write!(f, "stopped following {leader}"),
        }?;
        if let Some(height) = self.leader_height.filter(|_| self.phase == Phase::Following) {
            write!(f, ", which is at height {height}")?;
        }
        self.problem.iter().try_for_each(|problem| write!(f, ": {problem}"))
    }
}

/// A store's newest block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tip {
    pub height: Option<Height>,
    pub digest: Digest,
}

/// It outlives the store that a snapshot replaces.
pub(super) struct Progress {
    leader: String,
    max_lag: Duration,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    problem: Option<String>,
    snapshots: u64,
    own: Option<Tip>,
    leader_height: Option<Height>,
    /// When the leader last answered on this connection.
    heard_at: Option<Instant>,
    /// The leader's heights that are not applied yet, ascending, each with the time when it was first heard of.
    pending: VecDeque<(Height, Instant)>,
    /// The latest time at which the follower knew of no block beyond those that it has now.
    current_at: Instant,
    /// This connection has shown that the follower's newest block is on the leader's chain, and not on a lost fork.
    on_leaders_chain: bool,
    /// The store has held a block that was the leader's newest, since the start or the last snapshot.
    reached_leader: bool,
}

impl Progress {
    pub fn new(leader: &str, max_lag: Duration) -> Self {
        let state = State {
            phase: Phase::Connecting,
            problem: None,
            snapshots: 0,
            own: None,
            leader_height: None,
            heard_at: None,
            pending: VecDeque::new(),
            current_at: Instant::now(),
            on_leaders_chain: false,
            reached_leader: false,
        };
        Self { leader: leader.to_owned(), max_lag, state: Mutex::new(state) }
    }

    pub fn leader(&self) -> &str {
        &self.leader
    }

    pub fn has_reached_leader(&self) -> bool {
        self.state.lock().reached_leader
    }

    /// Moves to another phase, with the store at `own`.
    pub fn enter(&self, phase: Phase, own: Tip, problem: Option<String>) {
        let mut state = self.state.lock();
        state.phase = phase;
        state.problem = problem;
        state.own = Some(own);
        state.heard_at = None;
        state.on_leaders_chain = false;
        state.reached_leader &= phase != Phase::Downloading;
    }

    pub fn count_snapshot(&self) {
        self.state.lock().snapshots += 1;
    }

    /// The leader says that this is its newest block.
    pub fn heard(&self, leader: Tip, now: Instant) {
        let mut state = self.state.lock();
        if state.is_current(now) {
            state.current_at = now;
        }
        state.heard_at = Some(now);
        state.leader_height = leader.height;
        state.on_leaders_chain |= state.phase == Phase::Following && state.own == Some(leader);
        // The leader may have rewound.
        state.pending.retain(|&(height, _)| Some(height) <= leader.height);
        if let Some(height) = leader.height
            && state.pending.back().is_none_or(|&(newest, _)| newest < height)
            && state.pending.len() < MAX_PENDING
        {
            state.pending.push_back((height, now));
        }
        state.settle(now);
    }

    /// The follower has applied a commit or a rewind, and this is its newest block.
    pub fn applied(&self, own: Tip, now: Instant) {
        let mut state = self.state.lock();
        state.own = Some(own);
        state.heard_at = Some(now);
        state.leader_height = state.leader_height.max(own.height);
        state.on_leaders_chain = true;
        state.settle(now);
    }

    pub fn status(&self) -> FollowerStatus {
        self.status_at(Instant::now())
    }

    fn status_at(&self, now: Instant) -> FollowerStatus {
        let state = self.state.lock();
        let lag = if state.is_current(now) { Duration::ZERO } else { now.saturating_duration_since(state.current_at) };
        FollowerStatus {
            leader: self.leader.clone(),
            phase: state.phase,
            leader_height: state.leader_height,
            lag_blocks: state.leader_height.unwrap_or(0).saturating_sub(state.own_height().unwrap_or(0)),
            lag,
            caught_up: state.reached_leader && state.phase != Phase::Stopped && lag <= self.max_lag,
            problem: state.problem.clone(),
            snapshots: state.snapshots,
        }
    }
}

impl State {
    fn own_height(&self) -> Option<Height> {
        self.own.and_then(|own| own.height)
    }

    fn is_current(&self, now: Instant) -> bool {
        let is_in_touch = self.heard_at.is_some_and(|at| now.saturating_duration_since(at) <= MAX_SILENCE);
        is_in_touch && self.on_leaders_chain && self.pending.is_empty()
    }

    /// Forgets the pending heights that have been applied.
    fn settle(&mut self, now: Instant) {
        if !self.on_leaders_chain {
            return;
        }
        let applied = self.pending.partition_point(|&(height, _)| Some(height) <= self.own_height());
        self.pending.drain(..applied);
        if applied > 0 || self.pending.is_empty() {
            self.current_at = self.pending.front().map_or(now, |&(_, heard_at)| heard_at);
            self.reached_leader = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tip(height: Height, fork: u8) -> Tip {
        Tip { height: Some(height), digest: Digest([fork; 32]) }
    }

    /// A follower at block 10, and a clock in milliseconds.
    fn follower() -> (Progress, impl Fn(u64) -> Instant) {
        let progress = Progress::new("leader", Duration::from_secs(5));
        progress.enter(Phase::Following, tip(10, 0), None);
        let start = Instant::now();
        (progress, move |millis| start + Duration::from_millis(millis))
    }

    fn lag(progress: &Progress, now: Instant) -> (u64, u128, bool) {
        let status = progress.status_at(now);
        (status.lag_blocks, status.lag.as_millis(), status.caught_up)
    }

    #[test]
    fn lag_is_the_age_of_the_oldest_block_not_applied() {
        let (progress, at) = follower();
        progress.heard(tip(10, 0), at(0));
        assert_eq!(lag(&progress, at(200)), (0, 0, true));
        progress.heard(tip(12, 0), at(300));
        progress.heard(tip(15, 0), at(600));
        assert_eq!(lag(&progress, at(700)), (5, 400, true));
        progress.applied(tip(12, 0), at(800));
        assert_eq!(lag(&progress, at(900)), (3, 300, true));
        assert_eq!(lag(&progress, at(6000)), (3, 5400, false));
        progress.applied(tip(15, 0), at(6000));
        assert_eq!(lag(&progress, at(6001)), (0, 0, true));
    }

    #[test]
    fn a_silent_leader_counts_as_lag_until_the_missed_blocks_are_applied() {
        let (progress, at) = follower();
        progress.heard(tip(10, 0), at(0));
        assert_eq!(lag(&progress, at(3000)), (0, 3000, true));
        progress.heard(tip(20, 0), at(8000));
        progress.applied(tip(11, 0), at(8100));
        assert_eq!(lag(&progress, at(8100)), (9, 8100, false));
    }

    #[test]
    fn a_follower_on_a_lost_fork_has_not_caught_up() {
        let (progress, at) = follower();
        progress.heard(tip(10, 1), at(0));
        assert!(!progress.status_at(at(0)).caught_up);
        progress.applied(tip(9, 0), at(1));
        assert!(!progress.status_at(at(1)).caught_up);
        progress.applied(tip(10, 1), at(2));
        assert!(progress.status_at(at(2)).caught_up);
    }
}
