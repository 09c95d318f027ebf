//! `eth replay` and `eth test`: each block or case runs on a new temporary store, and gets one line.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tempfile::TempDir;

use crate::cli::args::params::ParamArgs;
use crate::cli::{Exit, Failure, Output, Result, note};
use crate::{Options, Retention};
use colestore_ethtest::{Case, Entry, Fault, Recording, read_cases};
use colestore_evm::CodeCache;
use colestore_text::Escaped;

/// Symbolic links can make a directory endless.
const MAX_DEPTH: usize = 32;

#[derive(clap::Args)]
pub(in crate::cli) struct TestArgs {
    /// A test file, or a directory to search for .json files
    #[arg(value_name = "FILE_OR_DIR", required = true)]
    paths: Vec<PathBuf>,

    /// Keep only the history that each case's reorganisations need
    #[arg(long, help_heading = "Local settings")]
    pruned: bool,

    /// Keep what makes a rewind of up to N blocks quick [default: 128]
    #[arg(long, value_name = "N", help_heading = "Local settings")]
    reorg_window: Option<u64>,

    #[command(flatten)]
    params: ParamArgs,
}

#[derive(clap::Args)]
pub(in crate::cli) struct ReplayArgs {
    /// A directory with block.json and pre_state.json, and if needed bytecodes.json and block_hashes.json
    #[arg(value_name = "BLOCK_DIR", required = true)]
    dirs: Vec<PathBuf>,

    #[command(flatten)]
    params: ParamArgs,
}

pub(super) fn replay(args: &ReplayArgs, out: &mut Output) -> Result<()> {
    let options = args.params.apply(Options::new())?;
    let mut counts = ResultCounts::default();
    let code = CodeCache::default();
    // A pattern such as `blocks/*` also matches a licence or a README.
    let (files, dirs): (Vec<_>, Vec<_>) = args.dirs.iter().partition(|path| path.is_file());
    if dirs.is_empty() {
        return Err(Failure::bad_input("a BLOCK_DIR is not a file, but the directory that holds block.json"));
    }
    files.iter().for_each(|file| note(format_args!("note: {} is not a directory, and is left out", file.display())));
    let mut recordings = dirs.iter().map(|dir| Recording::read(dir)).peekable();
    while let Some(recording) = recordings.next().transpose()? {
        let child = recordings.peek().and_then(|next| next.as_ref().ok()).filter(|next| recording.is_parent_of(next));
        let scratch = scratch()?;
        let store = options.create(scratch.path())?;
        let outcome = recording.replay(&store, &code).and_then(|()| {
            let block = &recording.block;
            let mut detail =
                format!("{}, {} gas", count(block.transaction_count() as u64, "transaction"), block.gas_used());
            if let Some(child) = child {
                let keys = count(recording.agrees_with(&store.snapshot(), child)?, "key");
                detail += &format!("; the next block's pre-state agrees on {keys}");
            }
            Ok(detail)
        });
        counts.record(&recording.block.number().to_string(), outcome, out)?;
    }
    counts.finish(out)
}

pub(super) fn test(args: &TestArgs, out: &mut Output) -> Result<()> {
    let options = args.params.apply(Options::new())?;
    let options = args.reorg_window.into_iter().fold(options, Options::reorg_window);
    let mut files = Vec::new();
    for path in &args.paths {
        let found = files.len();
        find_files(path, 0, &mut files)?;
        if files.len() == found {
            return Err(Failure::bad_input("the directory holds no .json files").at(path.display()));
        }
    }
    let mut counts = ResultCounts::default();
    for file in files {
        for Entry { name, case } in read_cases(&file)? {
            let scratch = scratch()?;
            counts.record(&name, case.and_then(|case| run_case(&case, &options, args.pruned, scratch.path())), out)?;
        }
    }
    counts.finish(out)
}

fn run_case(case: &Case, options: &Options, pruned: bool, dir: &Path) -> Result<String, Fault> {
    let retention = if pruned { Retention::Blocks(case.least_retention()) } else { Retention::Archive };
    let store = options.clone().retention(retention).create(dir.join("all"))?;
    let report = case.run(&store, &options.create(dir.join("winning"))?)?;
    Ok(format!("{}, {}", count(report.blocks, "block"), count(report.reorganisations, "reorganisation")))
}

fn find_files(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    let unreadable = |error| Failure::bad_input(error).at(path.display());
    if depth > MAX_DEPTH {
        return Err(Failure::bad_input(format_args!("directories nest more than {MAX_DEPTH} deep")).at(path.display()));
    } else if fs::metadata(path).map_err(unreadable)?.is_dir() {
        let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut entries: Vec<PathBuf> = entries.map_err(unreadable)?;
        // Published suites keep their indexes in `.meta`.
        entries.retain(|entry| entry.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b".")));
        entries.sort();
        entries.iter().try_for_each(|entry| find_files(entry, depth + 1, files))?;
    } else if depth == 0 || path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json")) {
        files.push(path.to_owned());
    }
    Ok(())
}

fn scratch() -> Result<TempDir> {
    TempDir::with_prefix("colestore-")
        .map_err(|error| Failure::failed(format_args!("cannot make a temporary store: {error}; set TMPDIR")))
}

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[derive(Default)]
struct ResultCounts {
    passed: u64,
    failed: u64,
    skipped: u64,
}

impl ResultCounts {
    fn record(&mut self, name: &str, outcome: Result<String, Fault>, out: &mut Output) -> Result<()> {
        let (counter, word, result, detail) = match outcome {
            Ok(detail) => (&mut self.passed, "ok", "passed", detail),
            Err(Fault::Failed(cause)) => (&mut self.failed, "FAIL", "failed", cause),
            Err(Fault::Skipped(cause)) => (&mut self.skipped, "skip", "skipped", cause),
            Err(Fault::Store(error)) => return Err(Failure::failed(error).at(name)),
        };
        *counter += 1;
        let line = format!("{word:4} {}: {}", Escaped(name), Escaped(&detail));
        let printed = out.result(line, || json!({"name": name, "result": result, "detail": detail}));
        // A failure decides the exit code even if nobody reads its line.
        printed.and_then(|()| out.flush()).map_err(|stop| match stop.exit {
            Exit::Done if self.failed > 0 => Failure::no(""),
            _ => stop,
        })
    }

    fn finish(self, out: &mut Output) -> Result<()> {
        let Self { passed, failed, skipped } = self;
        let rest = if skipped > 0 { format!(", {skipped} skipped") } else { String::new() };
        let line = format!("{passed} passed, {failed} failed{rest}");
        out.result(line, || json!({"passed": passed, "failed": failed, "skipped": skipped}))?;
        match (passed, failed) {
            (0, 0) => Err(Failure::no("everything was skipped, so nothing was tested")),
            (_, 0) => Ok(()),
            _ => Err(Failure::no("")),
        }
    }
}
