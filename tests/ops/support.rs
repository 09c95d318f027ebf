//! Tools, the repository's files, and a server under load on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::process;

pub const COLESTORE: &str = env!("CARGO_BIN_EXE_colestore");

pub fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

pub fn text(relative: &str) -> String {
    std::fs::read_to_string(path(relative)).unwrap()
}

pub fn json(relative: &str) -> Value {
    serde_json::from_str(&text(relative)).unwrap()
}

/// A program that the test names in `#[needs(..)]`. The test fails if it is missing.
#[track_caller]
pub fn tool(name: impl AsRef<Path>) -> Command {
    let name = name.as_ref();
    let directories = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&directories).map(|dir| dir.join(name)).find(|path| path.exists());
    process::command(found.unwrap_or_else(|| panic!("{} is missing (run .ci/install)", name.display())))
}

/// Whether the command succeeded, and all that it printed.
pub fn outcome(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let (success, printed) = outcome(command);
    assert!(success, "{command:?} failed:\n{printed}");
    printed
}

/// Tries until `attempt` works. The deadline only keeps a failing test from hanging.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(why) => assert!(start.elapsed() < Duration::from_secs(120), "{why}"),
        }
        std::thread::sleep(Duration::from_millis(500));
    }
}

/// The words of `text` that are metric names.
pub fn metric_names(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("colestore_") || word.starts_with("process_"))
}

/// The body of a `200` reply, or else the whole reply.
pub fn http_get(address: &str, target: &str) -> Result<String, String> {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut reply = String::new();
    stream.write_all(format!("GET {target} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    match reply.split_once("\r\n\r\n") {
        Some((head, body)) if head.split(' ').nth(1) == Some("200") => Ok(body.to_owned()),
        _ => Err(reply),
    }
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A `serve` process on loopback.
pub struct Server {
    pub process: Process,
    pub grpc_url: String,
    pub http: String,
}

impl Server {
    /// `serve --demo`, with small groups and a small cache so that it soon merges and evicts. `command` ends with the binary.
    pub fn start(mut command: Command, dir: &Path) -> Self {
        let store = dir.join("store");
        succeeds(process::command(COLESTORE).arg("init").arg(&store).args([
            "--group-size",
            "2000",
            "--size-ratio",
            "3",
        ]));
        command.arg("serve").arg(&store).arg("--config").arg(path("deploy/colestore.toml"));
        command.args(["--demo", "--cache", "4MiB"]);
        Self::spawn(command)
    }

    /// Runs any `serve` command, on ports that are free.
    pub fn spawn(command: Command) -> Self {
        Self::announced(Self::on_free_ports(command).spawn().unwrap())
    }

    pub fn on_free_ports(mut command: Command) -> Command {
        command.args(["--json", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]).stdout(Stdio::piped());
        command
    }

    /// Waits until a process that was started `on_free_ports` has printed them.
    pub fn announced(child: Child) -> Self {
        let mut process = Process(child);
        let mut line = String::new();
        BufReader::new(process.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let addresses: Value = serde_json::from_str(&line).expect("the server prints its addresses");
        let http = addresses["http"].as_str().unwrap().trim_start_matches("http://").to_owned();
        Self { process, grpc_url: addresses["grpc"].as_str().unwrap().to_owned(), http }
    }

    /// Waits until the demo has merged, rewound and pruned, and returns the metrics.
    pub fn wait_for_load(&self) -> String {
        eventually(|| {
            let page = http_get(&self.http, "/metrics")?;
            let idle = ["merge", "rewind", "prune"].map(|work| format!("colestore_{work}_duration_seconds_count 0\n"));
            idle.into_iter().find(|line| page.contains(line)).map_or(Ok(page), Err)
        })
    }
}
