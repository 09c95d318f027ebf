//! Starts `colestore serve` and talks to it.

#[path = "../common/process.rs"]
mod process;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use colestore::{Block, Bytes, Digest, Height, Options, Params};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status, Streaming};

use crate::common::chain;

pub use colestore_server::wire::pb;

pub type Client = pb::store_client::StoreClient<Channel>;

pub const BINARY: &str = env!("CARGO_BIN_EXE_colestore");
pub const ANY_PORTS: [&str; 4] = ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"];
/// Only keeps a broken test from hanging.
const PATIENCE: Duration = Duration::from_secs(120);

/// Small enough that a few dozen blocks reach several levels.
pub fn small_params() -> Params {
    chain::params(24, 2, 1)
}

/// A directory with a store, `colestore.toml` and the server's log.
pub struct Home(TempDir);

impl Home {
    pub fn new(config: &str) -> Self {
        Self::with_params(small_params(), config)
    }

    pub fn with_params(params: Params, config: &str) -> Self {
        let home = Self::without_store(config);
        Options::new().params(params).create(home.path("store")).unwrap();
        home
    }

    pub fn without_store(config: &str) -> Self {
        process::restart_deadline();
        let home = Self(tempfile::tempdir().unwrap());
        home.write("colestore.toml", config);
        home
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = process::command(program);
        command.current_dir(self.0.path());
        // No test may find the developer's own AWS keys.
        if program == BINARY {
            command.env("HOME", self.0.path());
        }
        command
    }

    /// Runs a command line of words without spaces.
    pub fn run(&self, line: &str) -> Ran {
        self.command(BINARY).args(line.split_whitespace()).output().unwrap().into()
    }

    /// Runs a `serve` that is expected to stop by itself.
    pub fn fail_to_serve(&self, flags: &str) -> Ran {
        let mut command = self.command(BINARY);
        command.args(["serve", "store", "--config", "colestore.toml"]).args(flags.split_whitespace());
        let absent = ANY_PORTS.chunks(2).filter(|pair| !flags.contains(pair[0]));
        let mut child = command.args(absent.flatten()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let start = Instant::now();
        while child.try_wait().unwrap().is_none() {
            if start.elapsed() > PATIENCE {
                child.kill().unwrap();
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        child.wait_with_output().unwrap().into()
    }

    pub fn serve(self) -> Served {
        self.serve_with(&[])
    }

    pub fn serve_with(self, flags: &[&str]) -> Served {
        self.serve_with_env(flags, &[])
    }

    pub fn serve_with_env(self, flags: &[&str], variables: &[(&str, &str)]) -> Served {
        let mut command = self.command(BINARY);
        command.envs(variables.iter().copied());
        command.args(["serve", "store", "--json", "--config", "colestore.toml"]).args(ANY_PORTS).args(flags);
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut child = Process(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(child.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let json: serde_json::Value = serde_json::from_str(&line).unwrap_or_else(|_| panic!("{}", self.log()));
        let address = |name: &str| json[name].as_str().unwrap().to_owned();
        Served { url: address("grpc"), http: address("http").replace("http://", ""), child, home: self }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }
}

#[derive(Debug, PartialEq)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout.trim_end().to_owned()
    }

    #[track_caller]
    pub fn fails(&self, code: i32, cause: &str) {
        assert!(self.code == Some(code) && self.stderr.contains(cause), "expected {code} and {cause:?}: {self:?}");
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

pub struct Served {
    pub url: String,
    http: String,
    child: Process,
    pub home: Home,
}

impl Served {
    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    pub fn pid(&self) -> u32 {
        self.child.0.id()
    }

    pub fn endpoint(&self) -> Endpoint {
        Endpoint::from_shared(self.url.clone()).unwrap()
    }

    pub async fn channel(&self) -> Channel {
        self.endpoint().connect().await.unwrap()
    }

    /// A client with a connection of its own.
    pub async fn client(&self) -> Client {
        Client::new(self.channel().await).max_decoding_message_size(usize::MAX)
    }

    /// A client whose unread replies back up into the server at once.
    pub async fn narrow_client(&self) -> Client {
        let endpoint = self.endpoint().initial_stream_window_size(16 << 10).initial_connection_window_size(16 << 20);
        Client::new(endpoint.connect().await.unwrap()).max_decoding_message_size(usize::MAX)
    }

    /// Runs a command line in which `URL` stands for this server.
    pub fn run(&self, line: &str) -> Ran {
        self.home.run(&line.replace("URL", &self.url))
    }

    /// The whole HTTP response.
    pub fn page(&self, path: &str) -> String {
        page(&self.http, path)
    }

    /// The value of a series, such as `name{label="value"}`; 0 if it is not there.
    pub fn metric(&self, series: &str) -> f64 {
        let value = |line: &str| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok();
        self.page("/metrics").lines().find_map(value).unwrap_or(0.0)
    }

    pub fn limit_hits(&self, limit: &str) -> f64 {
        self.metric(&format!("colestore_limit_hits_total{{limit=\"{limit}\"}}"))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child.0), signal).unwrap();
    }

    pub async fn exit(mut self) -> (ExitStatus, Home) {
        eventually("the server exits", async || self.child.0.try_wait().unwrap().is_some()).await;
        (self.child.0.wait().unwrap(), self.home)
    }

    /// Asks for a clean stop, and checks that it was one.
    pub async fn stop(self) -> Home {
        self.signal(Signal::TERM);
        let (status, home) = self.exit().await;
        assert!(status.success() && !home.log().contains("panicked"), "{status}: {}", home.log());
        home
    }
}

/// The whole HTTP response.
pub fn page(address: &str, path: &str) -> String {
    let mut socket = std::net::TcpStream::connect(address).unwrap();
    socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
    let mut page = String::new();
    socket.read_to_string(&mut page).unwrap();
    page
}

/// Waits for a condition.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[track_caller]
pub fn refused<T>(result: Result<T, Status>, code: Code, cause: &str) {
    let Err(status) = result else { panic!("expected {code:?} and {cause:?}, but the call succeeded") };
    assert!(status.code() == code && status.message().contains(cause), "expected {code:?} and {cause:?}: {status:?}");
}

pub fn bytes(data: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(data.as_ref())
}

pub fn digest(bytes: &[u8]) -> Digest {
    Digest(bytes.try_into().unwrap())
}

/// A block of one write.
pub fn one(height: Height, key: &str, value: impl AsRef<[u8]>) -> Block {
    let mut block = Block::new(height);
    block.put(key, value);
    block
}

/// A block that writes `count` keys with random values of `len` bytes.
pub fn bulky(height: Height, count: usize, len: usize) -> Block {
    let (mut block, mut value) = (Block::new(height), vec![0; len]);
    for key in 0..count {
        fastrand::Rng::with_seed(height << 32 | key as u64).fill(&mut value);
        block.put(format!("key{key:06}"), &value);
    }
    block
}

pub fn encode(block: &Block) -> pb::Block {
    let writes = block.writes().map(|(key, value)| pb::Write { key: bytes(key), value: value.map(bytes) });
    pb::Block { height: block.height(), writes: writes.collect(), metadata: bytes(block.metadata()) }
}

pub fn commit_request(block: &Block) -> pb::CommitRequest {
    pb::CommitRequest { block: Some(encode(block)), parent_digest: None }
}

pub fn at(height: Height) -> Option<pb::View> {
    Some(pb::View { base: None, height: Some(height) })
}

pub async fn commit(client: &mut Client, block: &Block) -> Digest {
    digest(&client.commit(commit_request(block)).await.unwrap().into_inner().digest)
}

pub async fn commit_all(client: &mut Client, blocks: &[Block]) {
    for block in blocks {
        commit(client, block).await;
    }
}

pub async fn rewind(client: &mut Client, height: Height) -> Result<Digest, Status> {
    Ok(digest(&client.rewind(pb::RewindRequest { height: Some(height) }).await?.into_inner().digest))
}

pub async fn status(client: &mut Client) -> pb::StatusResponse {
    client.status(pb::StatusRequest {}).await.unwrap().into_inner()
}

pub async fn get(client: &mut Client, key: impl AsRef<[u8]>, view: Option<pb::View>) -> Result<Option<Bytes>, Status> {
    Ok(client.get(pb::GetRequest { key: bytes(key), view }).await?.into_inner().value)
}

pub async fn drain<M>(mut stream: Streaming<M>) -> Result<Vec<M>, Status> {
    let mut messages = Vec::new();
    while let Some(message) = stream.message().await? {
        messages.push(message);
    }
    Ok(messages)
}

pub async fn pairs(stream: Streaming<pb::ScanResponse>) -> Result<Vec<(Bytes, Bytes)>, Status> {
    Ok(drain(stream).await?.into_iter().flat_map(|reply| reply.pairs).map(|pair| (pair.key, pair.value)).collect())
}

pub async fn scan(client: &mut Client, request: pb::ScanRequest) -> Result<Vec<(Bytes, Bytes)>, Status> {
    pairs(client.scan(request).await?.into_inner()).await
}

/// The bytes of the files in a directory, and of those that process `pid` has deleted there but still holds open.
pub fn space_used(dir: &Path, pid: u32) -> u64 {
    let entries = |dir: &Path| fs::read_dir(dir).unwrap().flatten().map(|entry| entry.path()).collect::<Vec<_>>();
    let deleted = entries(format!("/proc/{pid}/fd").as_ref()).into_iter().filter(|fd| {
        fs::read_link(fd).is_ok_and(|file| file.starts_with(dir) && file.to_string_lossy().ends_with("(deleted)"))
    });
    let size = |path: PathBuf| match fs::metadata(&path) {
        Ok(metadata) if metadata.is_dir() => space_used(&path, pid),
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    };
    entries(dir).into_iter().chain(deleted).map(size).sum()
}
