//! Starts, kills and questions the validators of one network.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use alloy_consensus::TxEip1559;
use alloy_primitives::{Address, B256, Bytes, U64, U256};
use colestore_node::client::Client;
use colestore_node::config::Config;
use colestore_node::wallet::{self, TEST_KEYS};
use jsonrpsee::types::ErrorObjectOwned;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process;

pub const BINARY: &str = env!("CARGO_BIN_EXE_colestore-node");
pub const RECIPIENT: Address = Address::repeat_byte(0xbb);

pub const ALONE: &str = "--validators 1";

/// Only keeps a broken test from hanging.
const PATIENCE: Duration = Duration::from_secs(240);

/// A network takes the ports from its first up to this many.
const PORTS: u16 = 16;

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

pub struct Network {
    processes: [Option<Process>; 4],
    pub root: TempDir,
    first_port: u16,
    /// Networks run one at a time, so that they neither starve each other nor take the same ports.
    _turn: MutexGuard<'static, ()>,
}

impl Network {
    /// Only a directory and free ports.
    pub fn reserve() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        process::lift_deadline();
        let turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        process::restart_deadline();
        // These are below the ports that the kernel gives to outgoing connections.
        let is_free = |first: &u16| (*first..first + PORTS).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok());
        let first_port = std::iter::repeat_with(|| rand::random_range(20_000..30_000)).find(is_free).unwrap();
        let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        Self { processes: Default::default(), root, first_port, _turn: turn }
    }

    /// `init` or `devnet`, for this network's directory and ports.
    pub fn command(&self, name: &str, flags: &str) -> Command {
        let first = self.first_port;
        let ports = format!("--rpc-port {first} --p2p-port {} --store-port {}", first + 4, first + 8);
        let mut command = process::command(BINARY);
        command.arg(name).arg(self.root.path().join("net")).args(ports.split(' ')).args(flags.split_whitespace());
        command
    }

    pub fn init(flags: &str) -> Self {
        let network = Self::reserve();
        output(&mut network.command("init", flags));
        network
    }

    /// A network whose validators have all finalised a block.
    pub fn running(flags: &str) -> Self {
        let mut network = Self::init(flags);
        let validators = 0..network.config(0).validators.len();
        validators.clone().for_each(|index| network.start(index, ""));
        validators.for_each(|index| network.reach(index, 1));
        network
    }

    pub fn dir(&self, index: usize) -> PathBuf {
        self.root.path().join("net").join(index.to_string())
    }

    pub fn config(&self, index: usize) -> Config {
        Config::read(&self.dir(index)).unwrap()
    }

    pub fn configure(&self, index: usize, change: impl FnOnce(&mut Config)) {
        let mut config = self.config(index);
        change(&mut config);
        config.write().unwrap();
    }

    pub fn start(&mut self, index: usize, flags: &str) {
        let log = File::options().create(true).append(true).open(self.dir(index).join("node.log")).unwrap();
        let mut command = process::command(BINARY);
        command.args(["run", "--stop-with-parent"]).args(flags.split_whitespace()).arg(self.dir(index)).stderr(log);
        self.processes[index] = Some(Process(command.spawn().unwrap()));
    }

    /// With `SIGKILL`. The validator must have been running.
    pub fn kill(&mut self, index: usize) {
        let mut process = self.processes[index].take().unwrap();
        assert_eq!(process.0.try_wait().unwrap(), None, "validator {index} has ended by itself");
    }

    pub fn log(&self, index: usize) -> String {
        fs::read_to_string(self.dir(index).join("node.log")).unwrap_or_default()
    }

    pub fn url(&self, index: usize) -> String {
        format!("http://127.0.0.1:{}", self.first_port + index as u16)
    }

    /// The URL of the HTTP pages of a validator's store.
    pub fn store_pages(&self, index: usize) -> String {
        format!("http://127.0.0.1:{}", self.first_port + 9 + 2 * index as u16)
    }

    pub fn client(&self, index: usize) -> Client {
        Client::new(&self.url(index), PATIENCE).unwrap()
    }

    pub fn call(&self, index: usize, method: &str, params: Value) -> Value {
        self.client(index).call(method, params).unwrap()
    }

    pub fn refusal(&self, index: usize, method: &str, params: Value) -> ErrorObjectOwned {
        self.client(index).call::<Value>(method, params).unwrap_err().downcast().unwrap()
    }

    pub fn get(&self, url: &str, page: &str) -> reqwest::blocking::Response {
        reqwest::blocking::Client::builder().no_proxy().build().unwrap().get(format!("{url}/{page}")).send().unwrap()
    }

    /// The most memory that a validator has had so far.
    pub fn peak_bytes(&self, index: usize) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.processes[index].as_ref().unwrap().0.id()));
        let kibibytes = |line: &str| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<u64>().ok();
        status.unwrap().lines().find_map(kibibytes).unwrap() << 10
    }

    /// A series on the store's `/metrics` page.
    pub fn metric(&self, index: usize, name: &str) -> f64 {
        let page = self.get(&self.store_pages(index), "metrics").text().unwrap();
        page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).expect(name)
    }

    pub fn height(&self, index: usize) -> u64 {
        self.client(index).height().unwrap()
    }

    pub fn reach(&self, index: usize, height: u64) {
        let client = self.client(index);
        eventually(&format!("validator {index} reaches block {height}"), || {
            client.height().ok().filter(|&at| at >= height)
        });
    }

    pub fn block(&self, index: usize, height: u64) -> Value {
        self.reach(index, height);
        self.call(index, "eth_getBlockByNumber", json!([U64::from(height), false]))
    }

    /// Waits until all four have this block, and checks that it is the same, with the same digest.
    pub fn assert_agreement(&self, height: u64) {
        let block = self.block(0, height);
        (1..4).for_each(|index| assert_eq!(self.block(index, height), block, "validator {index}"));
    }

    /// Waits for a new final block that this validator has proposed.
    pub fn wait_until_it_leads(&self, index: usize) {
        let key = json!(self.config(index).validators[index].public_key);
        let witness = (index + 1) % 4;
        let mut heights = self.height(witness) + 1..;
        eventually(&format!("validator {index} leads"), || {
            (self.block(witness, heights.next()?)["extraData"] == key).then_some(())
        });
    }

    /// Sends one wei from test account 9, which `load` must not be using, and waits for the receipt.
    pub fn pay(&self, index: usize) -> Value {
        let nonce = self.call(index, "eth_getTransactionCount", json!([wallet::address(TEST_KEYS[9]), "pending"]));
        self.receipt(index, self.send(index, &wallet::sign(TEST_KEYS[9], transfer(number(&nonce)))))
    }

    /// Runs code as the creation of a contract by test account 8, and waits for validator 0's receipt.
    pub fn execute(&self, code: &[u8], gas_limit: u64) -> Value {
        let nonce = self.call(0, "eth_getTransactionCount", json!([wallet::address(TEST_KEYS[8]), "pending"]));
        let creation =
            TxEip1559 { to: None.into(), input: code.to_vec().into(), gas_limit, ..transfer(number(&nonce)) };
        self.receipt(0, self.send(0, &wallet::sign(TEST_KEYS[8], creation)))
    }

    pub fn send(&self, index: usize, signed: &Bytes) -> B256 {
        self.client(index).call("eth_sendRawTransaction", json!([signed])).unwrap()
    }

    pub fn drop_reason(&self, index: usize, hash: B256) -> Option<String> {
        self.client(index).call("colestore_getDropReason", json!([hash])).unwrap()
    }

    pub fn receipt(&self, index: usize, hash: B256) -> Value {
        let client = self.client(index);
        eventually("a receipt", || client.call::<Option<Value>>("eth_getTransactionReceipt", json!([hash])).unwrap())
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        if thread::panicking() {
            (0..4).for_each(|index| eprintln!("--- the log of validator {index}\n{}", self.log(index)));
        }
    }
}

/// One wei to `RECIPIENT`.
pub fn transfer(nonce: u64) -> TxEip1559 {
    TxEip1559 {
        chain_id: 31337,
        nonce,
        gas_limit: 21_000,
        max_fee_per_gas: 2_000_000_000,
        to: RECIPIENT.into(),
        value: U256::ONE,
        ..TxEip1559::default()
    }
}

pub fn number(quantity: &Value) -> u64 {
    serde_json::from_value::<U64>(quantity.clone()).unwrap().to()
}

pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for this: {what}");
        thread::sleep(Duration::from_millis(100));
    }
}

/// Runs a command that must succeed, and returns its stdout.
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// Runs a command that must fail for this cause.
pub fn fails(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && stderr.contains(cause) && !stderr.contains("panicked"),
        "{command:?}: {stderr}"
    );
}
