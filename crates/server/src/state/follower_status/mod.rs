//! How far a follower is behind. The follower's thread reports what it learns, and any thread can ask.
//!
//! A leader may be a follower too. The server at the head of such a line takes the writes, and is called the *source*.
//! Lag is measured to the source: each follower adds its own lag to the one that its leader reports.
//!
//! Only durations cross the network, so the hosts' clocks need not agree. A follower's own lag is the age of the oldest
//! block that it has heard of and not applied. While the leader cannot be reached, it is the time since the follower last
//! knew that it lacked nothing.
//!
//! Each follower also reports the ids of the followers above it. One that finds its own among them is in a loop.

mod report;

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use colestore_engine::{Digest, Height};
use parking_lot::Mutex;

pub(crate) use self::report::{Contact, FollowerStatus, Phase, describe_lost_history};
use crate::wire::pb;

/// How often the follower asks the leader for its newest block.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A leader that has said nothing for longer than this may have blocks that the follower has not heard of.
const MAX_SILENCE: Duration = Duration::from_secs(1);

/// Bounds the memory of a follower that is hours behind.
const MAX_PENDING: usize = 4096;

/// A store's newest block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tip {
    pub height: Option<Height>,
    pub digest: Digest,
}

/// The follower follows itself, directly or through others, so no block can reach it.
#[derive(Debug, PartialEq)]
pub(crate) struct Loop {
    /// How many servers are in it.
    pub servers: usize,
}

/// It outlives the store that a snapshot replaces.
pub(crate) struct Progress {
    id: u64,
    leader: String,
    max_lag: Duration,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    problem: Option<String>,
    snapshots: u64,
    lost_history: Option<RangeInclusive<Height>>,
    own: Option<Tip>,
    leader_height: Option<Height>,
    /// What the leader last said of its own way to the source.
    upstream: pb::FollowerStatus,
    /// When the leader last answered.
    heard_at: Option<Instant>,
    /// That answer came in this phase.
    is_connected: bool,
    /// The leader's heights that are not applied yet, ascending, each with the time from which its lag counts.
    pending: VecDeque<(Height, Instant)>,
    /// The latest time at which the source is known to have had no block beyond those that the follower has now.
    current_at: Instant,
    /// This connection has shown that the follower's newest block is on the leader's chain, and not on a lost fork.
    on_leaders_chain: bool,
    reached_source: bool,
}

impl Progress {
    pub fn new(leader: &str, max_lag: Duration) -> Self {
        let state = State {
            phase: Phase::Connecting,
            problem: None,
            snapshots: 0,
            lost_history: None,
            own: None,
            leader_height: None,
            upstream: pb::FollowerStatus::default(),
            heard_at: None,
            is_connected: false,
            pending: VecDeque::new(),
            current_at: Instant::now(),
            on_leaders_chain: false,
            reached_source: false,
        };
        Self { id: RandomState::new().hash_one(leader), leader: leader.to_owned(), max_lag, state: Mutex::new(state) }
    }

    pub fn leader(&self) -> &str {
        &self.leader
    }

    pub fn has_reached_source(&self) -> bool {
        self.state.lock().reached_source
    }

    /// Moves to another phase, with the store at `own`.
    pub fn enter(&self, phase: Phase, own: Tip, problem: Option<String>) {
        let mut state = self.state.lock();
        state.phase = phase;
        state.problem = problem;
        state.own = Some(own);
        state.is_connected = false;
        state.on_leaders_chain = false;
        state.reached_source &= !matches!(phase, Phase::Downloading | Phase::Restoring);
    }

    pub fn count_snapshot(&self) {
        self.state.lock().snapshots += 1;
    }

    pub fn lose_history(&self, lost: &RangeInclusive<Height>) {
        let known = &mut self.state.lock().lost_history;
        let first = known.as_ref().map_or(lost.start(), RangeInclusive::start);
        *known = Some(*first.min(lost.start())..=*lost.end());
    }

    /// The leader says that this is its newest block. `upstream` is its own status as a follower, if it is one.
    pub fn heard(&self, leader: Tip, upstream: Option<pb::FollowerStatus>, now: Instant) -> Result<(), Loop> {
        let source = || pb::FollowerStatus { lag_millis: Some(0), in_touch: true, ..Default::default() };
        let mut upstream = upstream.unwrap_or_else(source);
        let own_place = upstream.line.iter().position(|&id| id == self.id);
        if let Some(place) = own_place {
            // What goes round a loop is only this follower's own word. The line is cut so that it does not grow.
            upstream = pb::FollowerStatus { line: upstream.line[..place].to_vec(), ..Default::default() };
        }

        let mut state = self.state.lock();
        let was_level = state.is_level(now);
        state.upstream = upstream;
        state.heard_at = Some(now);
        state.is_connected = true;
        state.leader_height = leader.height;
        state.on_leaders_chain |= state.phase == Phase::Following && state.own == Some(leader);
        if was_level {
            state.current_at = state.leader_current_at().unwrap_or(state.current_at);
        }
        // The leader may have rewound.
        state.pending.retain(|&(height, _)| Some(height) <= leader.height);
        if let Some(height) = leader.height
            && state.pending.back().is_none_or(|&(newest, _)| newest < height)
            && state.pending.len() < MAX_PENDING
        {
            let since = state.leader_current_at().unwrap_or(state.current_at);
            state.pending.push_back((height, since));
        }
        state.settle();
        own_place.map_or(Ok(()), |place| Err(Loop { servers: place + 1 }))
    }

    /// The follower has applied a commit or a rewind, and this is its newest block.
    pub fn applied(&self, own: Tip, now: Instant) {
        let mut state = self.state.lock();
        state.own = Some(own);
        // In other phases the blocks come from a file, and say nothing of the leader now.
        if state.phase == Phase::Following {
            state.heard_at = Some(now);
            state.is_connected = true;
        }
        state.leader_height = state.leader_height.max(own.height);
        state.on_leaders_chain = true;
        state.settle();
    }

    pub fn status(&self) -> FollowerStatus {
        self.status_at(Instant::now())
    }

    fn status_at(&self, now: Instant) -> FollowerStatus {
        let state = self.state.lock();
        let lag = match state.leader_lag() {
            // The time between two polls is no lag. It would add up along a line.
            Some(lag) if state.is_level(now) => lag,
            _ => now.saturating_duration_since(state.current_at),
        };
        let contact = match (state.hears_leader(now), state.upstream.in_touch) {
            (true, true) => Contact::Source,
            (true, false) => Contact::LeaderOnly,
            (false, _) => Contact::None,
        };
        let source_height = state.upstream.source_height.max(state.leader_height);
        FollowerStatus {
            leader: self.leader.clone(),
            phase: state.phase,
            contact,
            last_heard: state.heard_at.map(|at| now.saturating_duration_since(at)),
            leader_height: state.leader_height,
            source_height,
            lag_blocks: source_height.unwrap_or(0).saturating_sub(state.own_height().unwrap_or(0)),
            lag,
            reached_source: state.reached_source,
            caught_up: state.reached_source && state.phase != Phase::Stopped && lag <= self.max_lag,
            problem: state.problem.clone(),
            snapshots: state.snapshots,
            lost_history: state.lost_history.clone(),
            line: [&[self.id], &state.upstream.line[..]].concat(),
        }
    }
}

impl State {
    fn own_height(&self) -> Option<Height> {
        self.own.and_then(|own| own.height)
    }

    /// `None` if the leader has not reached a source.
    fn leader_lag(&self) -> Option<Duration> {
        self.upstream.lag_millis.map(Duration::from_millis)
    }

    /// The time up to which the leader had all of the source's blocks, when it was last heard.
    fn leader_current_at(&self) -> Option<Instant> {
        self.heard_at?.checked_sub(self.leader_lag()?)
    }

    fn hears_leader(&self, now: Instant) -> bool {
        self.is_connected && self.heard_at.is_some_and(|at| now.saturating_duration_since(at) <= MAX_SILENCE)
    }

    /// Whether the follower has all that its leader has.
    fn is_level(&self, now: Instant) -> bool {
        self.hears_leader(now) && self.on_leaders_chain && self.pending.is_empty()
    }

    /// Forgets the pending heights that have been applied.
    fn settle(&mut self) {
        if !self.on_leaders_chain {
            return;
        }
        let applied = self.pending.partition_point(|&(height, _)| Some(height) <= self.own_height());
        self.pending.drain(..applied);
        if let Some(leader_current_at) = self.leader_current_at()
            && (applied > 0 || self.pending.is_empty())
        {
            self.current_at = self.pending.front().map_or(leader_current_at, |&(_, since)| since);
            self.reached_source = true;
        }
    }
}

#[cfg(test)]
mod tests;
