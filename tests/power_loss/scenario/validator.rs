//! The reference validator under load: alone from `init` on, and as one of four while it restores its state from a peer.
//!
//! A block counts as acknowledged once a validator has shown it. A lone validator has no peer to get a lost one from.

use std::io::{Read, Write};
use std::net::TcpStream;

use colestore::{Block, Height, Params};
use serde_json::{Value, json};

use super::{Aftermath, Plan};
use crate::common::model::Model;
use crate::machine::{Machine, PATIENCE, Process};
use crate::server::{check, url};

const ALONE: [&str; 1] = ["disk0/net/0"];
/// The first has a device to itself, so that its peers' syncs do not stand in for its own.
const FOUR: [&str; 4] = ["disk0/0", "disk1/net/1", "disk1/net/2", "disk1/net/3"];
const FIRST_RPC_PORT: u16 = 8545;

fn node(arguments: &str) -> String {
    format!("{} {arguments}", std::env::var("COLESTORE_NODE").expect("run this through .ci/power-loss"))
}

fn init(machine: &Machine, dir: &str, validators: usize) {
    machine.run(&node(&format!("init {dir} --validators {validators} --archive --block-time 100ms"))).ok();
}

fn start_load(machine: &Machine, port: u16) -> Process {
    machine.spawn(&node(&format!("load {} --seconds 60 --rate 40 --in-flight 8 --accounts 50", url(port))))
}

struct Validator {
    process: Process,
    dir: &'static str,
    port: u16,
}

/// `None` if the validator does not answer, or answers with an error or `null`.
fn rpc(port: u16, method: &str, params: Value) -> Option<Value> {
    let body = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string();
    let head = format!("Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {}", body.len());
    let mut socket = TcpStream::connect(("127.0.0.1", port)).ok()?;
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(format!("POST / HTTP/1.0\r\n{head}\r\n\r\n{body}").as_bytes()).ok()?;
    let mut reply = String::new();
    socket.read_to_string(&mut reply).ok()?;
    let mut reply: Value = serde_json::from_str(reply.split_once("\r\n\r\n")?.1).ok()?;
    Some(reply["result"].take()).filter(|result| !result.is_null())
}

fn number(quantity: &Value) -> Height {
    u64::from_str_radix(quantity.as_str().unwrap().trim_start_matches("0x"), 16).unwrap()
}

impl Validator {
    fn start(machine: &Machine, dirs: &[&'static str], index: usize) -> Validator {
        let process = machine.spawn(&node(&format!("run {}", dirs[index])));
        Validator { process, dir: dirs[index], port: FIRST_RPC_PORT + index as u16 }
    }

    fn start_all(machine: &Machine, dirs: &[&'static str]) -> Vec<Validator> {
        (0..dirs.len()).map(|index| Validator::start(machine, dirs, index)).collect()
    }

    /// Waits until the newest block is at least this high, and gives it.
    fn reach(&mut self, height: Height) -> Value {
        let newest = || rpc(self.port, "eth_getBlockByNumber", json!(["latest", false]));
        let what = format!("{} has block {height}", self.dir);
        self.process.until(&what, |_| newest().filter(|block| number(&block["number"]) >= height))
    }

    /// The same, and notes the block as acknowledged. Gives its height.
    fn note(&mut self, machine: &Machine, height: Height) -> Height {
        let block = self.reach(height);
        let height = number(&block["number"]);
        machine.call(self.dir, vec![block], || height)
    }
}

/// Watches until this many more blocks have had transactions.
fn watch(machine: &Machine, validators: &mut [Validator], load: &Process, blocks: usize) {
    let mut height = number(&validators[0].reach(0)["number"]);
    let last = height + 100 * blocks as u64;
    let mut with_transactions = 0;
    while with_transactions < blocks {
        assert!(height < last, "the load has stopped: {}", load.stderr());
        height = validators.iter_mut().map(|validator| validator.note(machine, height + 1)).min().unwrap();
        with_transactions += usize::from(validators[0].reach(height)["transactions"] != json!([]));
    }
}

pub fn record_init(machine: &Machine, plan: &Plan) {
    // `init` makes a directory in another way than it fills one.
    if plan.is_second_form {
        machine.run("mkdir disk0/net").ok();
    }
    machine.focused(|| machine.call("init", vec![json!(true)], || init(machine, "disk0/net", ALONE.len())));
}

pub fn record_alone(machine: &Machine, plan: &Plan) {
    record_init(machine, plan);
    for _ in 0..2 {
        machine.focused(|| {
            let mut validators = Validator::start_all(machine, &ALONE);
            let height = validators[0].note(machine, 0);
            // Blocks that were under way at a kill become final now. A load that began earlier would repeat their nonces.
            validators[0].note(machine, height + 5);
            let load = start_load(machine, validators[0].port);
            watch(machine, &mut validators, &load, 6);
        });
    }
}

pub fn examine_alone(aftermath: &Aftermath, _: &Plan) {
    let machine = &aftermath.machine;
    if !machine.exists(ALONE[0]) {
        assert!(aftermath.allowed("init")[0].is_null(), "acknowledged state lost: the validator's directory");
        machine.run("rm -rf disk0/net").ok();
        init(machine, "disk0/net", ALONE.len());
    }
    examine(aftermath, &ALONE);
}

pub fn record_sync(machine: &Machine, _: &Plan) {
    init(machine, "disk1/net", FOUR.len());
    machine.run(&format!("mv disk1/net/0 {}", FOUR[0])).ok();
    let mut validators = Validator::start_all(machine, &FOUR);
    validators[1].reach(1);
    let load = start_load(machine, validators[1].port);
    validators[0].reach(3);
    drop(validators.remove(0));
    machine.run(&format!("rm -r {}/data/state", FOUR[0])).ok();
    machine.run("sync --file-system disk0 disk1").ok();
    machine.allow_cuts_from_here();

    let since = machine.position();
    validators.insert(0, Validator::start(machine, &FOUR, 0));
    watch(machine, &mut validators, &load, 3);
    assert!(validators[0].process.stderr().contains("restored block"), "{}", validators[0].process.stderr());
    machine.focus_on_name("state.new", since, 30);
    machine.focus_on_name("anchor.new", since, 12);
}

pub fn examine_sync(aftermath: &Aftermath, _: &Plan) {
    if aftermath.machine.exists(&format!("{}/data/state.new", FOUR[0])) {
        (aftermath.count)("in a state sync");
    }
    examine(aftermath, &FOUR);
}

fn examine(aftermath: &Aftermath, dirs: &[&'static str]) {
    let machine = &aftermath.machine;
    let acknowledged: Vec<Value> = dirs.iter().map(|dir| aftermath.allowed(dir).remove(0)).collect();
    let height_of = |block: &Value| block.get("number").map(number);
    for (dir, block) in dirs.iter().zip(&acknowledged) {
        let stored = check(machine, &format!("{dir}/data/state")).and_then(|(height, _)| height);
        assert!(stored >= height_of(block), "acknowledged state lost: {dir} is at {stored:?}, and had shown {block}");
    }

    let mut validators = Validator::start_all(machine, dirs);
    let highest = validators.iter_mut().map(|validator| number(&validator.reach(0)["number"])).max().unwrap();
    let next = json!([format!("{:#x}", highest + 2), false]);
    let mut next_blocks = Vec::new();
    for (validator, block) in validators.iter_mut().zip(&acknowledged) {
        validator.reach(highest + 2);
        next_blocks.push(rpc(validator.port, "eth_getBlockByNumber", next.clone()).unwrap());
        if !block.is_null() {
            let kept = rpc(validator.port, "eth_getBlockByNumber", json!([block["number"], false]));
            assert_eq!(kept.as_ref(), Some(block), "acknowledged state lost: a block of {}", validator.dir);
            let receipts = rpc(validator.port, "eth_getBlockReceipts", json!([block["number"]])).unwrap();
            let hashes: Value = receipts.as_array().unwrap().iter().map(|one| one["transactionHash"].clone()).collect();
            assert_eq!(hashes, block["transactions"], "acknowledged state lost: receipts of {}", validator.dir);
        }
    }
    assert!(next_blocks.iter().all(|block| *block == next_blocks[0]), "the validators disagree: {next_blocks:?}");
    validators.into_iter().for_each(|validator| validator.process.stop());

    let store = format!("{}/data/state", dirs[0]);
    let model = model_of(machine, &store);
    assert_eq!(check(machine, &store), Some((model.height(), model.digest())));
    for block in acknowledged.iter().chain(&next_blocks).filter(|block| !block.is_null()) {
        assert_eq!(block["stateRoot"], model.digest_at(number(&block["number"])).to_string(), "wrong digest");
    }
}

/// The model, with the writes of all of a store's blocks.
fn model_of(machine: &Machine, store: &str) -> Model {
    let bytes = |text: &str| colestore_text::decode_hex(text.trim_start_matches("0x")).unwrap();
    let mut model = Model::new(Params::compact());
    for line in machine.run(&format!("colestore export {store} --from 0")).ok().lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        let mut block = Block::new(line["height"].as_u64().unwrap());
        for (key, value) in line["writes"].as_object().unwrap() {
            block.write(&bytes(key), value.as_str().map(bytes).as_deref());
        }
        model.commit(&block);
    }
    model
}
