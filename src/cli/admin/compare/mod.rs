//! `compare`: says whether two stores have the same digests, and if not, since when and why.

mod search;

use std::collections::BTreeMap;
use std::path::PathBuf;

use colestore_engine::internal::params_difference;
use colestore_text::Hex;
use serde_json::json;

use self::search::{Pair, Parting, Write, differing_writes, digests_at, find_parting, first_differing_key};
use crate::cli::output::or_none;
use crate::cli::query::read::BytesFormat;
use crate::cli::target::open::{Access, StoreArgs, location};
use crate::cli::{Exit, Failure, Output, Result};
use crate::{Bytes, Digest, Height, Status};

#[derive(clap::Args)]
#[command(after_help = "\
Exits with 0 if the digests agree at the highest height that both stores have. Otherwise it exits with 1, and prints the
first height that differs, the cause, and `write KEY FIRST SECOND` for each key that the two blocks treat differently.
It changes neither store.

Examples:
  colestore compare state copy
  colestore compare http://10.0.0.1:7600 http://10.0.0.2:7600 --text")]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    first: StoreArgs,
    /// The other store. The flags apply to both
    #[arg(value_name = "STORE", value_parser = location())]
    second: PathBuf,
    #[command(flatten)]
    style: BytesFormat,
}

pub(in crate::cli) fn run(Args { first, second, style }: Args, out: &mut Output) -> Result<()> {
    let stores = [first.open(Access::Read)?, first.open_at(&second, Access::Read)?];
    let stores: Pair<'_> = [&*stores[0], &*stores[1]];
    let statuses = [stores[0].status()?, stores[1].status()?];
    let (lowest, highest) = common_heights(&statuses)?;
    let [digest, other] = digests_at(stores, highest)?;
    if digest == other {
        let rows = [("height", highest.to_string()), ("digest", digest.to_string()), ("result", "same".to_owned())];
        return out.table(&rows, || json!({"same": true, "height": highest, "digest": digest.to_string()}));
    }
    // The difference decides the exit code even if nobody reads about it.
    match Difference::find(stores, &statuses, lowest, highest)?.print(style, out) {
        Err(failure) if failure.exit != Exit::Done => Err(failure),
        _ => Err(Failure::no("the stores differ")),
    }
}

fn common_heights([first, second]: &[Status; 2]) -> Result<(Height, Height)> {
    let heights = |status: &Status| status.lowest_read.zip(status.height);
    let common =
        heights(first).zip(heights(second)).map(|(first, second)| (first.0.max(second.0), first.1.min(second.1)));
    common.filter(|(lowest, highest)| lowest <= highest).ok_or_else(|| {
        let [first, second] =
            [first, second].map(|status| or_none(heights(status).map(|(from, to)| format!("{from} to {to}"))));
        let message = format!("the stores share no height: the first has {first}, and the second has {second}");
        Failure::new(Exit::NoSuchHeight, message)
    })
}

/// Why two digests differ.
enum Cause {
    /// With the parameters that differ, in words.
    Parameters(String),
    EarlierBlocks,
    Writes,
    WritesWithoutEffect,
    Unknown,
}

impl Cause {
    /// Its name for scripts, and its explanation.
    fn describe(&self) -> (&'static str, String) {
        let (name, text) = match self {
            Self::Parameters(difference) => {
                return ("parameters", format!("the second store has other consensus parameters: {difference}"));
            }
            Self::EarlierBlocks => {
                ("earlier_blocks", "one store lacks the blocks before that height, so they may have parted earlier")
            }
            Self::Writes => ("writes", "the two blocks have different writes"),
            Self::WritesWithoutEffect => (
                "writes_without_effect",
                "the two blocks leave the same state, but one has a write that changed nothing; the digest covers that too",
            ),
            Self::Unknown => ("unknown", "the same blocks gave different digests; run `check` on both stores"),
        };
        (name, text.to_owned())
    }
}

struct Difference {
    /// The highest height that both stores have.
    height: Height,
    parting: Parting,
    /// At the parting.
    digests: [Digest; 2],
    writes: BTreeMap<Bytes, [Write; 2]>,
    cause: Cause,
    /// The lowest key whose values at `height` differ.
    differing_key: Option<Bytes>,
}

impl Difference {
    fn find(stores: Pair<'_>, [first, second]: &[Status; 2], lowest: Height, height: Height) -> Result<Self> {
        let parting = find_parting(stores, lowest, height)?;
        let digests = digests_at(stores, parting.height)?;
        let writes = differing_writes(stores, parting.height)?;
        let cause = match params_difference(&second.params, &first.params) {
            Some(difference) => Cause::Parameters(difference),
            None if !parting.is_first => Cause::EarlierBlocks,
            None if writes.is_empty() => Cause::Unknown,
            None if leave_same_values(stores, &writes, parting.height)? => Cause::WritesWithoutEffect,
            None => Cause::Writes,
        };
        Ok(Self {
            height,
            parting,
            digests,
            writes,
            cause,
            differing_key: first_differing_key(stores, parting, height)?,
        })
    }

    fn print(&self, style: BytesFormat, out: &mut Output) -> Result<()> {
        let (name, cause) = self.cause.describe();
        let differing_key = self.differing_key.as_ref().map(|key| style.key(key).to_string());
        let states = match &differing_key {
            Some(key) => format!("differ at height {}, from the key {key} on", self.height),
            None => format!("equal at height {}; a digest also covers how its state was reached", self.height),
        };
        let mut rows = vec![
            ("height", self.height.to_string()),
            ("result", "different".to_owned()),
            ("first difference", self.parting.height.to_string()),
            ("digests", format!("{} {}", self.digests[0], self.digests[1])),
            ("cause", cause),
            ("states", states),
        ];
        rows.extend(self.writes.iter().map(|(key, writes)| {
            let [first, second] = writes.each_ref().map(|write| show_write(write, style));
            ("write", format!("{} {first} {second}", style.key(key)))
        }));
        out.table(&rows, || {
            let write = |write: &Write| {
                write.as_ref().map(|value| json!({"value": value.as_ref().map(|value| style.value(value).to_string())}))
            };
            let writes = self.writes.iter().map(|(key, [first, second])| {
                json!({"key": style.key(key).to_string(), "first": write(first), "second": write(second)})
            });
            json!({
                "same": false,
                "height": self.height,
                "first_difference": self.parting.height,
                "digests": self.digests.map(|digest| digest.to_string()),
                "cause": name,
                "differing_key": differing_key,
                "writes": writes.collect::<Vec<_>>(),
            })
        })
    }
}

/// Whether each of these keys has the same value in both stores after block `height`.
fn leave_same_values(stores: Pair<'_>, writes: &BTreeMap<Bytes, [Write; 2]>, height: Height) -> Result<bool> {
    for (key, writes) in writes {
        let value = |side: usize| writes[side].clone().map_or_else(|| stores[side].get(key, Some(height)), Ok);
        if value(0)? != value(1)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn show_write(write: &Write, style: BytesFormat) -> String {
    const UNWRITTEN: &str = "unwritten";
    match write {
        None => UNWRITTEN.to_owned(),
        Some(None) => "deleted".to_owned(),
        Some(Some(value)) if value == UNWRITTEN => Hex(value).to_string(),
        Some(Some(value)) => style.word(value).to_string(),
    }
}
