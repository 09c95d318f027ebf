//! `prove` and `verify`. The two share their flags, so that the same flags mean the same question.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use clap::value_parser;
use serde_json::json;

use super::key_range::{KeyRangeArgs, note_rest};
use super::read::{BytesFormat, HeightRange};
use crate::cli::args;
use crate::cli::files::{cannot_read, cannot_write, is_standard_stream, write_stdout, write_whole};
use crate::cli::output::or_none;
use crate::cli::target::open::{Access, StoreArgs};
use crate::cli::target::{Asked, Proved};
use crate::cli::{Failure, Output, Result, Target, note};
use crate::{
    Answer, Bytes, Digest, Height, KeyRange, MAX_PROOF_KEYS, Query, VerifyError, verify_key_page, verify_key_range,
};
use colestore_text::{Hex, Size, parse_size};

const MAX_PROOF_LEN: u64 = 1 << 30;

#[derive(clap::Args)]
struct QueryArgs {
    /// The value at the end of block H [default: the latest value]
    #[arg(long, value_name = "H", value_parser = args::height, conflicts_with_all = ["from", "to"])]
    at: Option<Height>,
    #[command(flatten)]
    range: HeightRange,
    /// Treat a single key as a list, as two or more keys always are
    #[arg(long)]
    list: bool,
}

impl QueryArgs {
    /// A verifier knows neither end of the chain, so open ends are the least and the greatest height.
    fn query(&self) -> Result<Query> {
        self.range.validate()?;
        Ok(match (self.at, self.range.from, self.range.to) {
            (Some(height), ..) => Query::At(height),
            (None, None, None) => Query::Latest,
            (None, from, to) => Query::Range { from: from.unwrap_or(0), to: to.unwrap_or(Height::MAX) },
        })
    }

    fn asked<'a>(&self, keys: &'a [Bytes]) -> Result<Asked<'a>> {
        match keys {
            [key] if !self.list => Ok(Asked::Key(key)),
            _ if keys.len() <= MAX_PROOF_KEYS => Ok(Asked::List(keys)),
            _ => Err(Failure::bad_input(format_args!(
                "a proof is about at most {MAX_PROOF_KEYS} keys, not {}",
                keys.len()
            ))),
        }
    }

    fn has_open_start(&self) -> bool {
        self.range.from.is_none() && self.range.to.is_some()
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Prints the digest that the proof answers to. Give `verify` the same keys or range, --at, --from and --to.\n\n\
    Examples:\n  colestore prove state alice --out alice.proof\n  \
    colestore prove state alice bob carol --out all.proof\n  \
    colestore prove state --prefix order/alice/ --limit 1000 --out orders.proof\n  \
    colestore prove state alice --from 100 --to 200 --against 250 --out history.proof"
)]
pub(in crate::cli) struct ProveArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// 0x and hex, or text. Several keys, up to 1,024, get one proof together
    #[arg(value_name = "KEY", required_unless_present = "key_range", value_parser = args::key)]
    keys: Vec<Bytes>,
    /// Where to write the proof; with -, it goes to stdout and the digest to stderr
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    question: QueryArgs,
    /// Prove against the digest of block H, within the reorg window [default: the newest]
    #[arg(long, value_name = "H", value_parser = args::height)]
    against: Option<Height>,
    #[command(flatten)]
    key_range: KeyRangeArgs,
    /// End the proof early after N keys. Deleted keys count, and so do those written at other heights
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..), conflicts_with = "keys")]
    limit: Option<u64>,
    /// End it early within this size, but after one key at least
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "keys")]
    limit_bytes: Option<u64>,
}

pub(in crate::cli) fn prove(args: ProveArgs, out: &mut Output) -> Result<()> {
    let query = args.question.query()?;
    let range = args.key_range.range()?;
    let asked = match &range {
        // To a server, 0 bytes would mean no limit.
        Some(range) => {
            Asked::Range { range, max_keys: args.limit, max_bytes: args.limit_bytes.map(|bytes| bytes.max(1)) }
        }
        None => args.question.asked(&args.keys)?,
    };
    let target = args.store.open(Access::Read)?;
    let (Proved { proof, height, digest }, query) = match target.prove(asked, query, args.against) {
        Err(failure) if failure.pruned && args.question.has_open_start() => prove_unpruned(&*target, asked, &args)?,
        proved => (proved?, query),
    };
    let page = range.as_ref().map(|range| verify_key_page(&proof, &digest, range, query)).transpose();
    let rest = page
        .map_err(|error| Failure::failed(format_args!("the store's proof is invalid: {error}")))?
        .and_then(|page| page.rest);
    if rest.is_some() && args.limit.is_none() && args.limit_bytes.is_none() {
        return Err(Failure::bad_input(
            "the server's limits allow no proof of so many keys; page through them with --limit",
        ));
    }
    note_rest(rest.as_ref());
    if is_standard_stream(&args.out) {
        write_stdout(|stdout| stdout.write_all(&proof).map_err(Failure::of_stdout))?;
        note(format_args!("height {}, digest {digest}", or_none(height)));
        return Ok(());
    }
    write_whole(&args.out, |file| file.write_all(&proof).map_err(|error| cannot_write(&args.out, error)))?;
    let from = if let Query::Range { from, .. } = query { Some(from) } else { None };
    out.result(digest, || {
        let mut line = json!({"digest": digest.to_string(), "height": height, "from": from, "bytes": proof.len()});
        if range.is_some() {
            line["next"] = rest.map(|rest| Hex(rest.start()).to_string()).into();
        }
        line
    })
}

/// Proves a range from the lowest readable height, which the verifier must then be told.
fn prove_unpruned(target: &dyn Target, asked: Asked<'_>, args: &ProveArgs) -> Result<(Proved, Query)> {
    let to = args.question.range.to.unwrap_or(Height::MAX);
    let from = target.status()?.lowest_read.unwrap_or(0).min(to);
    let query = Query::Range { from, to };
    let proved = target.prove(asked, query, args.against)?;
    note(format_args!("note: heights below {from} are pruned, so the proof starts there: give `verify` --from {from}"));
    Ok((proved, query))
}

#[derive(clap::Args)]
#[command(
    after_help = "Prints the value or `absent`, or with --from or --to each version. For a list or a range of keys, each \
    line starts with its key.\nExits with 1 if the proof is rejected.\nTake the digest from a source that you trust, and ask about no height above its block.\n\n\
    Examples:\n  colestore verify alice.proof --digest $DIGEST --key alice --text\n  \
    colestore verify all.proof --digest $DIGEST --key alice --key bob --key carol\n  \
    colestore verify orders.proof --digest $DIGEST --prefix order/alice/ --whole\n  \
    colestore verify history.proof --digest $DIGEST --key alice --from 100 --to 200"
)]
pub(in crate::cli) struct VerifyArgs {
    /// The proof, or - for stdin
    file: PathBuf,
    /// The digest that you trust
    #[arg(long, value_name = "D")]
    digest: Digest,
    /// 0x and hex, or text. Repeat it for each key of a proof about several
    #[arg(long = "key", value_name = "KEY", required_unless_present = "key_range", value_parser = args::key)]
    keys: Vec<Bytes>,
    #[command(flatten)]
    question: QueryArgs,
    #[command(flatten)]
    style: BytesFormat,
    #[command(flatten)]
    key_range: KeyRangeArgs,
    /// Reject a proof that ends early, in place of naming the key before which it ends
    #[arg(long, conflicts_with = "keys")]
    whole: bool,
}

pub(in crate::cli) fn verify(args: VerifyArgs, out: &mut Output) -> Result<()> {
    let VerifyArgs { file, digest, keys, question, style, key_range, whole } = args;
    let query = question.query()?;
    let range = key_range.range()?;
    let asked = match &range {
        Some(range) => Asked::Range { range, max_keys: None, max_bytes: None },
        None => question.asked(&keys)?,
    };
    let proof = read_proof(&file).map_err(|error| cannot_read(&file, error))?;
    let rejected = |error| match error {
        VerifyError::InvalidQuestion(_) => Failure::bad_input(error),
        VerifyError::OtherQuestion if question.has_open_start() => {
            Failure::no(format_args!("rejected: {error}; a proof from a pruned store needs the --from that it named"))
        }
        _ => Failure::no(format_args!("rejected: {error}")),
    };
    match asked {
        Asked::Key(key) => {
            let answer = crate::verify(&proof, &digest, key, query).map_err(rejected)?;
            print_answer(key, &answer, query, style, out)
        }
        Asked::List(keys) => {
            let answers = crate::verify_many(&proof, &digest, keys, query).map_err(rejected)?;
            keys.iter().zip(&answers).try_for_each(|(key, answer)| print_with_key(key, answer, query, style, out))
        }
        Asked::Range { range, .. } => {
            let (answers, rest) = match whole {
                true => verify_key_range(&proof, &digest, range, query).map(|answers| (answers, None)),
                false => verify_key_page(&proof, &digest, range, query).map(|page| (page.answers, page.rest)),
            }
            .map_err(rejected)?;
            answers.iter().try_for_each(|(key, answer)| print_with_key(key, answer, query, style, out))?;
            print_rest(rest.as_ref(), out)
        }
    }
}

/// Says where a verified proof ends, if that is early: on stderr, and with `--json` also in a last line.
fn print_rest(rest: Option<&KeyRange>, out: &mut Output) -> Result<()> {
    if let Some(rest) = rest.filter(|_| out.is_json()) {
        out.result("", || json!({"next": Hex(rest.start()).to_string()}))?;
    }
    out.flush()?;
    note_rest(rest);
    Ok(())
}

fn print_answer(key: &[u8], answer: &Answer, query: Query, style: BytesFormat, out: &mut Output) -> Result<()> {
    if let Query::Range { .. } = query {
        let mut versions = answer.versions().iter();
        return versions.try_for_each(|version| style.print_version(out, version.height, version.value.as_deref()));
    }
    out.result(value_or(answer.value(), "absent", style), || style.pair_json(key, answer.value()))
}

/// Prints one key's part of the answer about a list or a range.
fn print_with_key(key: &[u8], answer: &Answer, query: Query, style: BytesFormat, out: &mut Output) -> Result<()> {
    let shown_key = style.key(key);
    let Query::Range { .. } = query else {
        let value = value_or(answer.value(), "absent", style);
        return out.result(format_args!("{shown_key} {value}"), || style.pair_json(key, answer.value()));
    };
    answer.versions().iter().try_for_each(|version| {
        let value = value_or(version.value.as_deref(), "deleted", style);
        out.result(format_args!("{shown_key} {} {value}", version.height), || {
            let mut line = style.pair_json(key, version.value.as_deref());
            line["height"] = version.height.into();
            line
        })
    })
}

fn value_or(value: Option<&[u8]>, missing: &str, style: BytesFormat) -> String {
    value.map_or_else(|| missing.to_owned(), |value| style.value(value).to_string())
}

fn read_proof(path: &Path) -> io::Result<Vec<u8>> {
    let too_long = || io::Error::other(format!("a proof has at most {}", Size(MAX_PROOF_LEN)));
    let input: Box<dyn Read> = if is_standard_stream(path) {
        Box::new(io::stdin())
    } else if path.metadata()?.len() > MAX_PROOF_LEN {
        return Err(too_long());
    } else {
        Box::new(File::open(path)?)
    };
    let mut proof = Vec::new();
    let len = input.take(MAX_PROOF_LEN + 1).read_to_end(&mut proof)?;
    if len as u64 > MAX_PROOF_LEN { Err(too_long()) } else { Ok(proof) }
}
