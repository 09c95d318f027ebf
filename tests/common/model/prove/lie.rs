//! The ways in which the model's prover can lie.
//!
//! A lie keeps every hash right wherever it can, so that only the verifier's logic can catch it.

use colestore::Height;

/// Links are numbered from the newest, which is 0. An era goes by its index, and a run by its position in its era.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    None,
    /// Hides the asked keys' versions of this height, and shows what would be shown if they did not exist.
    Omit(Height),
    /// Shows nothing for the asked key at this position in any group or run.
    Overlook(usize),
    /// Takes a delete for no answer, and goes on to the value before it, which may be in the bottom run.
    PassDeletes,
    /// In each tree, also shows the entry this far from the first one that is not before the question.
    ShowMore(isize),
    /// In each run, also shows the leaf this far from the first one that must be shown.
    ShowMoreLeaves(isize),
    /// Writes each leaf as a stretch of its own.
    SplitStretches,
    /// Takes the first asked key as the reference key of every item.
    FirstReference,
    /// Writes each key in full, whatever it shares with its reference key.
    ShareNothing,
    /// Gives only the root of each version tree.
    CloseVersionTrees,
    /// Under `compact`, writes each hidden subtree in its long form.
    LongHidden,
    /// Leaves this link out.
    DropLink(usize),
    /// Gives only this link's root.
    CloseLink(usize),
    /// Puts the hash of this link and all older ones in their place. The link after the oldest stands for the eras.
    StopAt(usize),
    /// Shows these leaves of a link's run: one if the two positions are equal.
    Leaves {
        link: usize,
        first: usize,
        second: usize,
    },
    /// Leaves this era out.
    DropEra(u64),
    /// Shows this era as one that is not opened.
    CloseEra(u64),
    /// Shows no era older than this one.
    StopAfterEra(u64),
    /// Also shows this retired era.
    ShowEra(u64),
    /// Passes over this run.
    SkipRun {
        era: u64,
        run: usize,
    },
    /// Shows this era's buckets, but none of its runs.
    SkipRuns(u64),
    /// Opens the runs that the directories rule out.
    IgnoreBounds,
    /// Leaves out the first bucket that this era must show, and takes its keys for absent.
    DropBucket(u64),
    /// In this era, shows the bucket after each key's own, with its true path.
    NextBucket(u64),
    /// In this era, shows the buckets that the keys have in the era `other`.
    BucketsOf {
        era: u64,
        other: u64,
    },
    /// Gives only the hash of each bottom run.
    CloseBottom,
    /// Opens each bottom run, even for a range.
    OpenBottom,
    /// Ends a page early, but says that it has the whole key range.
    HideNext,
    /// In each group, moves the first and the last entry that a page shows by this many entries.
    MoveGroupEnds {
        first: isize,
        last: isize,
    },
    /// In each run, moves the first and the last leaf that a page shows by this many leaves.
    MoveRunEnds {
        first: isize,
        last: isize,
    },
    /// In the group or run that a page opens after `part` others, shows the entries or leaves whose bits are set.
    ShowOnly {
        part: usize,
        positions: u64,
    },
    /// In each group, shows all versions of the page's keys.
    ShowEveryVersion,
    /// Shows whole values and version trees for keys of a page that a newer group or run has answered.
    AnswerAgain,
}
