//! A follower at one moment: for its operator, and for its own followers.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use colestore_engine::Height;

use crate::wire::pb;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Connecting,
    /// It is fetching blocks that have left the leader's reorg window.
    Fetching,
    Downloading,
    /// It is making its first store from a backup.
    Restoring,
    Following,
    /// Until the server is restarted.
    Stopped,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Connecting => "connecting",
            Self::Fetching => "fetching missed blocks",
            Self::Downloading => "downloading a snapshot",
            Self::Restoring => "restoring a backup",
            Self::Following => "following",
            Self::Stopped => "stopped",
        })
    }
}

/// How much of the line from a follower to the source is in touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contact {
    /// All of it, so the source's newest block is known.
    Source,
    /// The leader answers, but is itself cut off.
    LeaderOnly,
    None,
}

#[derive(Clone, Debug)]
pub(crate) struct FollowerStatus {
    /// The leader's URL.
    pub leader: String,
    pub phase: Phase,
    pub contact: Contact,
    /// How long ago the leader last answered, if it ever has.
    pub last_heard: Option<Duration>,
    /// The leader's newest block at that time.
    pub leader_height: Option<Height>,
    /// The source's newest block, as far as it is known.
    pub source_height: Option<Height>,
    /// The source's blocks that are known and not applied.
    pub lag_blocks: u64,
    pub lag: Duration,
    /// The store has held a block that was the source's newest, since the start or the last snapshot.
    pub reached_source: bool,
    /// It has reached the source, and `lag` is within `follow.max_lag`.
    pub caught_up: bool,
    /// Why it is trying again, or has stopped.
    pub problem: Option<String>,
    /// Snapshots that it has installed since the server started.
    pub snapshots: u64,
    /// The blocks whose history those snapshots have cost it, although its retention asks for them.
    pub lost_history: Option<RangeInclusive<Height>>,
    /// This follower's id, and those of the followers between it and the source.
    pub line: Vec<u64>,
}

impl FollowerStatus {
    pub fn failure(&self) -> Option<String> {
        (self.phase == Phase::Stopped).then(|| self.to_string())
    }

    /// What the operator should know, short of a failure.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let needs_a_look = self.phase != Phase::Stopped && (!self.caught_up || self.problem.is_some());
        let state = needs_a_look.then(|| format!("this follower is {self}"));
        state.into_iter().chain(self.lost_history.as_ref().map(describe_lost_history))
    }

    pub fn encode(&self) -> pb::FollowerStatus {
        pb::FollowerStatus {
            source_height: self.source_height,
            lag_millis: self.reached_source.then_some(self.lag.as_millis() as u64),
            in_touch: self.contact == Contact::Source,
            line: self.line.clone(),
        }
    }

    fn write_distance(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { leader, lag, .. } = self;
        match self.contact {
            Contact::Source => write!(f, "{} blocks and {lag:.1?} behind, following {leader}", self.lag_blocks),
            Contact::LeaderOnly => {
                write!(f, "following {leader}, which is out of touch with the server that takes the writes")
            }
            Contact::None => write!(f, "waiting for {leader}, last heard {:.1?} ago", self.last_heard.unwrap_or(*lag)),
        }
    }
}

impl fmt::Display for FollowerStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let leader = &self.leader;
        match self.phase {
            Phase::Connecting => write!(f, "connecting to {leader}"),
            Phase::Fetching => write!(f, "fetching {} missed blocks from {leader}", self.lag_blocks),
            Phase::Downloading => write!(f, "downloading a snapshot from {leader}"),
            Phase::Restoring => write!(f, "restoring a backup, to follow {leader} from there"),
            Phase::Following => self.write_distance(f),
            Phase::Stopped => write!(f, "stopped following {leader}"),
        }?;
        self.problem.iter().try_for_each(|problem| write!(f, ": {problem}"))
    }
}

pub(crate) fn describe_lost_history(lost: &RangeInclusive<Height>) -> String {
    format!(
        "this follower has lost the history of blocks {} to {}, which its retention asks for, because it could catch \
         up only by a snapshot; follow.stop_on_history_loss makes it stop instead",
        lost.start(),
        lost.end()
    )
}
