//! States in the forms that other clients write: loading them, refusing what cannot be honoured, and writing one.

use std::fmt::Write as _;
use std::fs;
use std::str::FromStr;

use colestore::evm::revm::DatabaseRef;
use colestore::evm::revm::primitives::{Address, U256, keccak256};
use colestore::evm::{self, Database, Error, Genesis};
use colestore::{Block, Store};
use colestore_needs::needs;
use serde_json::{Value, json};

use crate::common::data::test_data;
use crate::common::seeds::for_each_seed;
use crate::genesis::CLEAN;
use crate::sandbox::{Outcome, Sandbox};

const ADDRESS: &str = "0xabcdef0000000000000000000000000000000001";

const GETH: &str = "6da8f636cdc85dbe8c1b5299e5db22f462c041febaf3b78cac1040152ee30b3b";
const ANVIL: &str = "e1423fd180478ab4fd05a7103277d64496b15eb914ecafe71eeec871b552efd1";

/// Each file's accounts, height and state root.
#[rustfmt::skip]
const PUBLISHED: [(&str, u64, u64, &str); 8] = [
    ("geth-dump.json", 114, 0, GETH),
    ("geth-dump-iterative.jsonl", 114, 0, GETH),
    ("anvil-state.json", 12, 2, ANVIL),
    ("anvil-state-legacy.json", 12, 2, ANVIL),
    ("forge-allocs.json", 2, 0, "2806fd8519d10a319f5ffc35f1c351fff7e03e92a5073d7cc57733bf43d8d672"),
    ("hoodi-chainspec.json", 335, 0, "da87d7f5f91c51508791bbcbd4aa5baf04917830b86985eeb9ad3d5bfb657576"),
    ("dogechain-polygon-edge.json", 4, 0, "de17336927fa082de0b75e9c9853121e2711419f33e434799df5ab20d9863ad6"),
    ("besu-operator-config.json", 2, 0, "60601ad1a099035d57ac4a038c81b6cec1446902f355ef9a81b484765f6ccb5e"),
];

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[needs("data/state-dumps")]
#[test]
fn published_states_give_their_roots_and_survive_a_dump() {
    let sandbox = Sandbox::new();
    sandbox.link("data", &test_data("state-dumps"));
    for (name, accounts, height, root) in PUBLISHED {
        let loaded = sandbox.run(&format!("eth genesis {name} data/{name} --json")).exits(0);
        assert!(!loaded.stderr.contains("warning"), "{}", loaded.stderr);
        let report: Value = serde_json::from_str(&loaded.stdout).unwrap();
        assert_eq!([&report["accounts"], &report["height"]], [accounts, height], "{name}");
        assert_eq!(report["state_root"], format!("0x{root}"), "{name}");
        assert_eq!(sandbox.ok(&format!("eth root {name}")), format!("0x{root}"), "{name}");

        sandbox.write("dump", sandbox.ok(&format!("eth dump {name}")));
        assert_eq!(sandbox.json(&format!("eth genesis copy-{name} dump --height {height}")), report, "{name}");
    }
    let geths = fs::read_to_string(test_data("state-dumps/geth-dump-iterative.jsonl")).unwrap();
    assert_eq!(json_lines(&sandbox.ok("eth dump geth-dump.json")), json_lines(&geths));
}

/// A store `s` that holds `CLEAN`, and the lines of its dump: the root, and the one account.
fn clean_dump() -> (Sandbox, Value, Value) {
    let sandbox = Sandbox::new();
    sandbox.write("genesis", CLEAN);
    sandbox.ok("eth genesis s genesis");
    let [root, account] = json_lines(&sandbox.ok("eth dump s")).try_into().unwrap();
    (sandbox, root, account)
}

#[test]
fn every_form_of_one_state_gives_one_root() {
    let (_, root, account) = clean_dump();
    let alloc = serde_json::from_str::<Value>(CLEAN).unwrap()["alloc"].take();
    let mut with_builtin = alloc.clone();
    with_builtin[Address::with_last_byte(1).to_string()] = json!({"builtin": {"name": "ecrecover"}});
    with_builtin[ADDRESS]["builtin"] = json!({"name": "custom"});
    let forms = [
        alloc.to_string(),
        json!({"genesis": {"alloc": alloc}, "params": {"bridgeAllowList": null}}).to_string(),
        json!({"engine": {}, "genesis": {"stateRoot": root["root"]}, "accounts": with_builtin}).to_string(),
        format!(r#"{{"root": {}, "accounts": {{"{ADDRESS}": {account}}}}}"#, root["root"]),
        json!({"accounts": alloc, "best_block_number": "0x2", "blocks": []}).to_string(),
        format!("{root}\n{account}\n"),
        json!([root, account]).to_string(),
        format!("\u{feff}{account:#}\r\n\r\n{root:#}"),
    ];
    for text in forms {
        let genesis = Genesis::from_str(&text).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!(genesis.state_root().to_string(), root["root"], "{text}");
        assert!(genesis.warnings().is_empty() && genesis.block().len() == 3, "{text}");
    }
}

#[test]
fn what_cannot_be_checked_or_loaded_gets_a_warning() {
    let (sandbox, root, account) = clean_dump();
    let alloc = json!({ADDRESS: {"balance": "0x1"}});
    let header = |number: u64| json!({"header": {"number": format!("{number:#x}"), "stateRoot": root["root"]}});
    let cases = [
        (json!({"accounts": alloc, "best_block_number": 2, "blocks": [header(1), header(2)]}), "blocks[1].header"),
        (json!({"genesis": {"alloc": alloc}, "params": {"bridgeAllowList": {}}}), "params.bridgeAllowList"),
        (account, "states no root"),
    ];
    for (number, (file, warning)) in cases.into_iter().enumerate() {
        sandbox.write("file", file.to_string());
        sandbox.run(&format!("eth genesis s{number} file")).exits(0).says("warning: file: ").says(warning);
    }
}

#[test]
fn a_dump_that_lacks_or_contradicts_anything_is_refused_by_name() {
    let (_, root, account) = clean_dump();
    let other_hash = json!(keccak256("other").to_string());
    let with = |field: &str, value: Value| {
        let mut account = account.clone();
        account[field] = value;
        account
    };
    let as_lines = |account: &Value| format!("{root}\n{account}\n");
    let as_object =
        |name: &str, account: &Value| json!({"root": root["root"], "accounts": {name: account}}).to_string();
    let mut cases = Vec::new();
    for (account, cause) in [
        (with("balance", json!("1")), "contradicts"),
        (with("code", Value::Null), "--nocode"),
        (with("code", json!("0x00")), "`codeHash` is"),
        (with("storage", Value::Null), "--nostorage"),
        (with("storage", json!({"0x0b": "01"})), "slots are missing or changed"),
        (with("storage", json!({"0x0b": "010c", "b": "00"})), "listed twice"),
        (with("key", other_hash.clone()), "`key` is"),
        (with("nonce", json!(-1)), "no sign"),
        (with("extra", json!(1)), "unknown field"),
    ] {
        cases.extend([(as_lines(&account), cause), (as_object(ADDRESS, &account), cause)]);
    }
    let unnamed = with("address", Value::Null);
    cases.extend([
        (as_lines(&unnamed), "line 2: the dump has only the hash"),
        (as_object(&format!("pre({})", account["key"].as_str().unwrap()), &unnamed), "preimages"),
        (as_object(&Address::repeat_byte(1).to_string(), &account), "listed under"),
        (format!("{root}\n"), "cut short"),
        (format!("[{root},{account},]"), "no comma before it"),
        (format!("[{root}]{account}"), "expected the end of the file"),
        (format!("{root}\n{:.90}", account.to_string()), "line 2: invalid JSON"),
        (format!("{root}\n{account}\n{account}\n"), "listed twice"),
        (format!("{root}\n{account}\n{}", json!({"root": other_hash})), "line 3: this is a second state root"),
        (json!({"root": root["root"], "accounts": {}, "next": "AA=="}).to_string(), "one page"),
        (json!({"accounts": {ADDRESS: {"constructor": "0x00"}}}).to_string(), "a constructor is not run"),
        (json!({"genesis": {"stateRoot": other_hash}, "accounts": {ADDRESS: {}}}).to_string(), "contradicts"),
    ]);
    for (text, cause) in cases {
        let message = Genesis::from_str(&text).unwrap_err().to_string();
        assert!(message.contains(cause), "{cause}: {message}\n{text}");
    }
}

#[test]
fn damaged_lines_never_panic_or_load_another_state() {
    let (_, root, account) = clean_dump();
    let clean = format!("{root}\n{account}\n");
    let pieces = ["\"", "\\", "{", "}", ",", ":", "é", "\\u0000", "0", "f", "null", "\n", ""];
    for_each_seed(1000, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let start = rng.usize(..clean.len());
        let end = (start + rng.usize(..4)).min(clean.len());
        match Genesis::from_str(&[&clean[..start], pieces[rng.usize(..pieces.len())], &clean[end..]].concat()) {
            Ok(genesis) => assert_eq!(genesis.state_root().to_string(), root["root"]),
            Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
        }
    });
}

#[test]
fn account_prints_an_account_or_a_slot_at_any_height() {
    let (sandbox, _, account) = clean_dump();
    let expected = json!({"address": ADDRESS, "balance": account["balance"], "nonce": 10, "code_hash": account["codeHash"], "height": 16});
    assert_eq!(sandbox.json(&format!("eth account s {ADDRESS}")), expected);
    assert!(sandbox.ok(&format!("eth account s {ADDRESS}")).starts_with("balance    1000000000000000000001 wei\n"));
    for slot in ["11", "0xb", &format!("{:064x}", 11)] {
        assert_eq!(sandbox.ok(&format!("eth account s {ADDRESS} --slot {slot}")), format!("0x{:064x}", 0x010c));
    }
    assert_eq!(sandbox.json(&format!("eth account s {ADDRESS} --slot 12"))["value"], format!("0x{:064x}", 0));

    sandbox.write("next", json!({"height": 17, "writes": {format!("0x01{}", &ADDRESS[2..]): null}}).to_string());
    sandbox.ok("import s next");
    sandbox.run(&format!("eth account s {ADDRESS}")).exits(1).says("absent");
    assert_eq!(sandbox.json(&format!("eth account s {ADDRESS} --at 16")), expected);
    sandbox.run(&format!("eth account s {ADDRESS} --at 18")).exits(3);
    sandbox.run("eth account s 0x12").exits(2).says("40 hex digits");
}

/// The lines of a state that takes three blocks, without a root. Large code keeps the number of accounts small.
fn large_state() -> Vec<String> {
    let line = |number: u8| {
        let code = format!("{number:02x}").repeat(1 << 20);
        let mut storage = String::new();
        (1..=number).for_each(|slot| write!(storage, r#""{slot:x}":"01","#).unwrap());
        let address = Address::repeat_byte(number);
        format!(
            "{{\"balance\":\"{number}\",\"code\":\"{code}\",\"storage\":{{{storage}\"0\":\"0\"}},\"address\":\"{address}\"}}\n"
        )
    };
    (1..=17).map(line).collect()
}

#[test]
fn a_large_dump_takes_several_blocks_and_is_never_half_usable() {
    let sandbox = Sandbox::new();
    let mut lines = large_state();
    sandbox.write("dump", lines.concat());
    let loaded = sandbox.json("eth genesis s dump --height 100");
    assert_eq!([&loaded["accounts"], &loaded["height"], &sandbox.json("status s")["lowest_read"]], [17, 100, 98]);
    assert_eq!(sandbox.ok("eth root s"), loaded["state_root"]);
    assert_eq!(sandbox.ok("scan s --prefix 0x01").lines().count(), 17 + 17 * 18 / 2);

    // A rewind leaves just what a kill after that block would have left.
    sandbox.ok("rewind s --to 99");
    let address = Address::repeat_byte(1);
    for command in ["eth root s", "eth dump s", &format!("eth account s {address}")] {
        assert_eq!(sandbox.run(command).exits(2).says("whole at height 100").stdout, "");
    }
    {
        let half = Store::open(sandbox.path("s")).unwrap().snapshot();
        assert!(matches!(Database::new(&half).basic_ref(address), Err(Error::IncompleteState(100))));
        assert!(matches!(Database::new(&half).into_block(100), Err::<Block, _>(Error::IncompleteState(100))));
        assert!(matches!(evm::prove_slot(&half, address, U256::ONE, Some(98)), Err(Error::IncompleteState(100))));
    }

    // The load resumes, even with its first block pruned and its lines in another order.
    sandbox.ok("prune s --keep 1");
    lines.reverse();
    sandbox.write("dump", lines.concat());
    let resumed = Outcome::from(sandbox.shell("$0 eth genesis s - --height 100 --json < dump").output().unwrap());
    assert_eq!(serde_json::from_str::<Value>(&resumed.exits(0).stdout).unwrap(), loaded);
}

#[test]
fn a_large_dump_with_a_fault_at_its_end_creates_no_store() {
    let sandbox = Sandbox::new();
    sandbox.write("dump", large_state().concat() + &json!({"root": keccak256("other").to_string()}).to_string());
    sandbox.run("eth genesis s dump").exits(2).says("dump: line 18: root:").says("17 accounts");
    assert!(!sandbox.path("s").exists());
}
