//! A scratch directory to run the binary in, and chains to give it.

use std::fmt::Write as _;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use colestore::{Block, Params};
use serde_json::Value;
use tempfile::TempDir;

use crate::common::data::hex;
use crate::common::model::Model;
use crate::process;

pub const BINARY: &str = env!("CARGO_BIN_EXE_colestore");

/// Parameters under which a few thousand writes fill several levels.
pub const SMALL: &str = "--group-size 200 --size-ratio 3";

pub struct Sandbox(TempDir);

pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With the sample blocks in the store `s`.
    pub fn with_sample() -> Self {
        let sandbox = Self::new();
        sandbox.write("sample.jsonl", include_str!("../../examples/blocks.jsonl"));
        sandbox.ok("import s sample.jsonl");
        sandbox
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn link(&self, name: &str, to: &Path) {
        std::os::unix::fs::symlink(to, self.path(name)).unwrap();
    }

    /// `args` is split at spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = process::command(BINARY);
        command.args(args.split_whitespace()).current_dir(self.root());
        command
    }

    /// Runs a script in which `$0` is the binary.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = process::command("bash");
        command.args(["-c", script, BINARY]).current_dir(self.root());
        command
    }

    pub fn spawn(&self, args: &str) -> Child {
        self.command(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    pub fn run(&self, args: &str) -> Outcome {
        self.command(args).output().unwrap().into()
    }

    /// Stdout without its last line break, from a command that must succeed.
    #[track_caller]
    pub fn ok(&self, args: &str) -> String {
        self.run(args).exits(0).stdout.trim_end_matches('\n').to_owned()
    }

    #[track_caller]
    pub fn json(&self, args: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{args} --json"))).unwrap()
    }
}

impl From<Output> for Outcome {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

impl Outcome {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stdout: {:.2000}\nstderr: {}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, part: &str) -> Self {
        assert!(self.stderr.contains(part), "{part:?} is not in: {}", self.stderr);
        self
    }
}

/// Blocks from height 1, each with 50 writes among 2,000 keys, and their model under `SMALL`.
pub fn chain(blocks: u64) -> (Vec<String>, Model) {
    let mut params = Params::default().with_size_ratio(3);
    params.group_size = 200;
    let mut model = Model::new(params);
    let mut random = fastrand::Rng::with_seed(blocks);
    let lines = (1..=blocks).map(|height| {
        let mut block = Block::new(height);
        let mut writes = String::new();
        for _ in 0..50 {
            let key = format!("key{}", random.u32(..2_000));
            let value = [random.u8(..); 100];
            write!(writes, r#","{key}":"0x{}""#, hex(&value)).unwrap();
            block.put(key, value);
        }
        model.commit(&block);
        format!("{{\"height\":{height},\"writes\":{{{}}}}}\n", &writes[1..])
    });
    (lines.collect(), model)
}
