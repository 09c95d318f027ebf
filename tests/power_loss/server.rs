//! `colestore serve` on a machine, and the checks that every store must pass after a power cut.

use colestore::{Digest, Height, Params};
use fastrand::Rng;
use serde_json::Value;
use tokio::runtime::Runtime;
use tonic::transport::Endpoint;
use tonic::{Response, Status};

use crate::chain::{Chain, outcomes};
use crate::common::model::Model;
use crate::harness::{self, Client, digest, encode, pb};
use crate::machine::{Machine, PATIENCE, Process, work_dir};

/// Short, so that rewinds go below it and the log's segments are freed.
const REORG_WINDOW: u64 = 5;
/// Enough for a few seals and a merge.
const BLOCKS_AFTER_A_CUT: usize = 12;

pub struct Server<'a> {
    machine: &'a Machine,
    pub process: Process,
    pub url: String,
    dir: String,
    client: Client,
    runtime: Runtime,
}

/// The rig has a network of its own, so every port is free.
pub fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

impl<'a> Server<'a> {
    pub fn start(machine: &'a Machine, dir: &str, port: u16, flags: &str) -> Server<'a> {
        std::fs::write(work_dir().join("server.toml"), format!("store.reorg_window = {REORG_WINDOW}")).unwrap();
        let settings = format!("--json --config server.toml --cache 8MiB --listen 127.0.0.1:{port} --http 127.0.0.1:0");
        let mut process = machine.spawn(&format!("colestore serve {dir} {settings} {flags}"));
        process.until("the store opens", |process| process.stdout().ends_with('\n').then_some(()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let endpoint = Endpoint::from_shared(url(port)).unwrap().connect_timeout(PATIENCE);
        let client = Client::new(runtime.block_on(endpoint.connect()).unwrap()).max_decoding_message_size(usize::MAX);
        Server { machine, process, url: url(port), dir: dir.to_owned(), client, runtime }
    }

    fn bounded<T>(&self, call: impl AsyncFnOnce(&mut Client) -> T) -> T {
        let bounded = async { tokio::time::timeout(PATIENCE, call(&mut self.client.clone())).await };
        self.runtime.block_on(bounded).expect("gave up waiting for the server")
    }

    pub fn ask<T>(&self, call: impl AsyncFnOnce(&mut Client) -> Result<Response<T>, Status>) -> T {
        self.bounded(call).unwrap_or_else(|status| panic!("{status}: {}", self.process.stderr())).into_inner()
    }

    /// `None` while a follower has no store.
    pub fn try_status(&self) -> Option<pb::StatusResponse> {
        self.bounded(async |client| client.status(pb::StatusRequest {}).await).ok().map(Response::into_inner)
    }

    pub fn status(&self) -> pb::StatusResponse {
        self.ask(async |client| client.status(pb::StatusRequest {}).await)
    }

    /// A fallback would mean that the run does not test what it says.
    pub fn assert_direct_io(&self) {
        let status = self.status();
        assert_eq!(status.io_backend, self.machine.io_backend());
        assert_eq!(status.notices, [""; 0]);
    }

    /// Commits the newest block of each chain in one call, and gives the last digest.
    pub fn commit(&self, chains: &[Chain]) -> Digest {
        let blocks = chains.iter().map(|chain| encode(&chain.block(chain.height().unwrap()))).collect();
        let request = pb::CommitManyRequest { blocks, parent_digest: None };
        let commit = || self.ask(async |client| client.commit_many(request).await);
        digest(&self.machine.call(&self.dir, outcomes(chains), commit).blocks.last().unwrap().digest)
    }

    /// Commits blocks one by one.
    pub fn extend(&self, chain: &mut Chain, count: usize, rng: &mut Rng) {
        for next in chain.extensions(count, rng) {
            self.commit(std::slice::from_ref(&next));
            *chain = next;
        }
    }

    pub fn prune(&self, chain: &mut Chain, keep_blocks: u64) {
        *chain = chain.keeping(Some(keep_blocks));
        let prune = || self.ask(async |client| client.prune(pb::PruneRequest { keep_blocks }).await);
        self.machine.call(&self.dir, vec![chain.to_json()], prune);
    }

    fn block(&self, height: Height) -> pb::BlockInfo {
        let request = pb::GetBlockRequest { height: Some(height), with_writes: false };
        self.ask(async |client| client.get_block(request).await).info.unwrap()
    }

    /// Finds the chain that the store has among the allowed ones, and compares its blocks and state with the model.
    pub fn identify(&self, allowed: &[Value], params: Params) -> (Chain, Model) {
        let status = self.status();
        let mut chains: Vec<_> = allowed.iter().map(Chain::from_json).collect();
        let heights: Vec<_> = chains.iter().map(Chain::height).collect();
        // Two chains may differ only in a prune.
        chains.sort_by_key(|chain| chain.keep != status.keep_blocks);
        let candidates = chains.into_iter().filter(|chain| chain.height() == status.height);
        let found = candidates.map(|chain| (chain.model(params), chain)).find(|(model, _)| {
            let has_metadata = |height| self.block(height).metadata == model.block(height).metadata();
            model.digest() == digest(&status.digest) && model.height().is_none_or(has_metadata)
        });
        let (model, chain) = found.unwrap_or_else(|| {
            panic!("acknowledged state lost: {} is at {:?}, and on no chain of {heights:?}", self.dir, status.height)
        });
        if let (Some(lowest), Some(tip)) = (status.lowest_read, status.height) {
            assert!(lowest <= chain.must_keep.max(1), "history lost: {} must be readable: {status:?}", chain.must_keep);
            for height in lowest..=tip {
                let block = self.block(height);
                assert_eq!(digest(&block.digest), model.digest_at(height), "wrong digest of block {height}");
                assert_eq!(block.metadata, model.block(height).metadata(), "wrong metadata of block {height}");
            }
            [lowest, tip].into_iter().for_each(|height| self.compare_state(&model, height));
        }
        (chain, model)
    }

    fn compare_state(&self, model: &Model, height: Height) {
        let request = pb::ScanRequest { view: harness::at(height), ..Default::default() };
        let pairs = self.bounded(async |client| harness::scan(client, request).await).unwrap();
        assert!(pairs == model.scan_at(&[], height), "wrong state after block {height}");
    }

    /// Commits more blocks, which must give the model's digests.
    pub fn go_on(&self, chain: &Chain, model: &mut Model) {
        for next in chain.extensions(BLOCKS_AFTER_A_CUT, &mut Rng::with_seed(0)) {
            let block = next.block(next.height().unwrap());
            assert_eq!(self.commit(&[next]), model.commit(&block), "wrong digest of block {}", block.height());
        }
    }

    pub fn stop(self) {
        let Server { process, client, runtime, .. } = self;
        // The server would wait for an open connection.
        drop((client, runtime));
        process.stop();
    }

    /// Stops the server, and has `check` find the model's newest block and no damage.
    pub fn stop_and_check(self, model: &Model) {
        let (machine, dir) = (self.machine, self.dir.clone());
        self.stop();
        assert_eq!(check(machine, &dir), Some((model.height(), model.digest())));
    }
}

/// The newest block of a store that passes `check`, or `None` if there is no store.
pub fn check(machine: &Machine, dir: &str) -> Option<(Option<Height>, Digest)> {
    let ran = machine.run(&format!("colestore check {dir} --json"));
    if ran.code != Some(0) && ran.stderr.contains("no store") {
        return None;
    }
    assert_eq!(ran.code, Some(0), "{dir} fails the check: {}{}", ran.stdout, ran.stderr);
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    Some((report["height"].as_u64(), report["digest"].as_str().unwrap().parse().unwrap()))
}

/// The store must pass `check` as it is, open on an allowed chain, go on to the model's digests, and pass `check` again.
///
/// Returns the chain that it had, and its retention.
pub fn examine_store(
    machine: &Machine,
    dir: &str,
    allowed: &[Value],
    (params, flags): &(Params, String),
) -> (Chain, Option<u64>) {
    let read_only = check(machine, dir);
    assert!(read_only.is_some() || allowed[0].is_null(), "acknowledged state lost: {dir} holds no store");
    let server = Server::start(machine, dir, 7600, flags);
    server.assert_direct_io();
    let keep = server.status().keep_blocks;
    let (chain, mut model) = server.identify(allowed, *params);
    assert!(read_only.is_none_or(|newest| newest == (model.height(), model.digest())), "`check` saw {read_only:?}");
    server.go_on(&chain, &mut model);
    server.stop_and_check(&model);
    (chain, keep)
}
