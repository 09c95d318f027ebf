//! The flags that make `prove` and `verify` ask about a range of keys.

use std::ops::Bound;

use colestore_text::Hex;

use crate::cli::{Failure, Result, args, note};
use crate::{Bytes, KeyRange};

#[derive(clap::Args)]
#[group(id = "key_range", conflicts_with_all = ["keys", "list"])]
#[command(next_help_heading = "A range of keys")]
pub(super) struct KeyRangeArgs {
    /// Every key that starts with P. With 0x, every key
    #[arg(long, value_name = "P", value_parser = args::bytes)]
    prefix: Option<Bytes>,
    /// Every key from this one up
    #[arg(long, value_name = "KEY", value_parser = args::key)]
    start: Option<Bytes>,
    /// Every key below this one
    #[arg(long, value_name = "KEY", value_parser = args::key)]
    end: Option<Bytes>,
}

impl KeyRangeArgs {
    /// The keys that meet all of the flags, or `None` if no flag was given.
    pub(super) fn range(&self) -> Result<Option<KeyRange>> {
        if self.prefix.is_none() && self.start.is_none() && self.end.is_none() {
            return Ok(None);
        }
        let prefix = KeyRange::prefix(self.prefix.as_deref().unwrap_or_default());
        let start = prefix.start().max(self.start.as_deref().unwrap_or_default());
        match prefix.end().into_iter().chain(self.end.as_deref()).min() {
            Some(end) if end < start => Err(Failure::bad_input("--start, --end and --prefix contradict each other")),
            end => Ok(Some(KeyRange::new::<&[u8]>((
                Bound::Included(start),
                end.map_or(Bound::Unbounded, Bound::Excluded),
            )))),
        }
    }
}

/// Says where a proof ends, if that is early.
pub(super) fn note_rest(rest: Option<&KeyRange>) {
    if let Some(next) = rest.map(|rest| Hex(rest.start())) {
        note(format_args!("note: the proof ends early, before the key {next}; for the next page give --start {next}"));
    }
}
