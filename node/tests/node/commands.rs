//! `init`, `devnet` and `load`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::network::{BINARY, Network, Process, RECIPIENT, fails, output};
use crate::process;

#[test]
fn devnet_finalises_what_load_sends_and_stops_at_a_signal() {
    let network = Network::reserve();
    let mut devnet = Process(network.command("devnet", "--extra-accounts 100").stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(devnet.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let guide: Vec<_> = lines.take_while(|line| !line.starts_with("ready")).collect();
    assert!(guide.iter().any(|line| line.contains(&network.url(3))), "{guide:?}");
    assert_eq!(guide.iter().filter(|line| line.starts_with("funded")).count(), 10);

    let flags = "--seconds 2 --in-flight 100 --accounts 100 --json".split(' ');
    let report = output(process::command(BINARY).arg("load").arg(network.url(1)).args(flags));
    let report: Value = serde_json::from_str(&report).unwrap();
    assert!(report["transactions_per_s"].as_f64().unwrap() > 0.0);
    let height = network.height(1);
    network.assert_agreement(height + 1);
    // One more transaction deployed the token.
    assert_eq!(network.metric(2, "colestore_node_transactions_total"), report["transactions"].as_f64().unwrap() + 1.0);
    assert!(network.metric(2, "colestore_height") > height as f64);
    let receipts = (1..=height).map(|height| network.call(2, "eth_getBlockReceipts", json!([format!("{height:#x}")])));
    assert!(receipts.flat_map(|all| all.as_array().unwrap().clone()).all(|receipt| receipt["status"] == "0x1"));
    assert_ne!(network.call(2, "eth_getLogs", json!([{"fromBlock": "earliest"}])), json!([]));

    kill_process(Pid::from_child(&devnet.0), Signal::TERM).unwrap();
    assert!(devnet.0.wait().unwrap().success());
    for index in 0..4 {
        // A store that opens shows that its validator has ended.
        network.config(index).store_options().open(network.dir(index).join("data/state")).unwrap();
    }
}

#[test]
fn a_genesis_file_gives_the_chain_its_id_and_accounts() {
    let mut network = Network::reserve();
    let file = network.root.path().join("genesis.json");
    fs::write(&file, json!({"config": {"chainId": 7}, "alloc": {RECIPIENT.to_string(): {"balance": "5"}}}).to_string())
        .unwrap();
    output(network.command("init", "--validators 1 --archive --genesis").arg(file));
    assert!(!network.config(0).funds_test_accounts);
    network.start(0, "");
    network.reach(0, 1);
    assert_eq!(network.call(0, "eth_chainId", json!([])), "0x7");
    assert_eq!(network.call(0, "eth_getBalance", json!([RECIPIENT, "earliest"])), "0x5");
}

#[test]
fn bad_flags_and_settings_are_refused_with_their_cause() {
    let network = Network::reserve();
    let init = |flags| network.command("init", flags);
    fails(&mut init("--validators 5"), "overlap");
    fails(&mut init("--block-time 250"), "like 250ms");
    fails(&mut init("--hash md5"), "blake3 or sha256");
    for origin in ["example.org", "localhost:3000", "https://example.org/app", "https://*.example.org"] {
        fails(init("--cors").arg(origin), "is not an origin");
    }
    fails(&mut init("--keep 1"), "at least 16");
    fails(init("--genesis").arg(network.root.path().join("missing.json")), "missing.json");
    assert_eq!(fs::read_dir(network.root.path()).unwrap().count(), 0);
    let run = || {
        let mut command = process::command(BINARY);
        command.arg("run").arg(network.dir(0));
        command
    };
    fails(&mut run(), "node.toml");

    output(&mut init("--validators 1"));
    fails(&mut init(""), "is not empty");
    // Without its key the validator could not get as far as listening, even if the check were missing.
    fs::remove_file(network.dir(0).join("key")).unwrap();
    let mut config = network.config(0);
    config.rpc_listen = "0.0.0.0:0".parse().unwrap();
    config.write().unwrap();
    fails(&mut run(), "only on loopback");
}
