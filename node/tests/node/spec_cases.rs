//! The cases of Ethereum's JSON-RPC specification that need only the head state. They run without consensus.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use alloy_consensus::Header;
use colestore::Store;
use colestore::evm::Genesis;
use colestore_needs::needs;
use colestore_node::chain::Chain;
use colestore_node::chain::history::History;
use colestore_node::client::Client;
use colestore_node::rpc::{self, Api};
use commonware_runtime::Runner as _;
use commonware_runtime::tokio::{Config, Runner};
use serde_json::{Map, Value, json};

const CHAIN_ID: u64 = 3_503_995_874_084_926;

/// This one names block 44 by its hash.
const NEEDS_THE_CHAIN: &str = "get-balance-blockhash.io";

/// A file's requests, each with its response.
fn exchanges(text: &str) -> Vec<(Value, Value)> {
    let lines =
        |mark| text.lines().filter_map(move |line| Some(serde_json::from_str(line.strip_prefix(mark)?).unwrap()));
    lines(">> ").zip(lines("<< ")).collect()
}

/// Commits the state after block 54, and returns that block's header with the store's digest as its root.
fn load_head(store: &Store, data: &Path) -> Header {
    let dump: Value = serde_json::from_slice(&fs::read(data.join("state-dumps/geth-dump.json")).unwrap()).unwrap();
    let mut alloc: Map<String, Value> = dump["accounts"].as_object().unwrap().clone();
    for account in alloc.values_mut() {
        account
            .as_object_mut()
            .unwrap()
            .retain(|field, _| ["balance", "nonce", "code", "storage"].contains(&&field[..]));
    }
    let state: Genesis = json!({"number": 54, "alloc": alloc}).to_string().parse().unwrap();
    let digest = store.commit(state.block()).unwrap().digest;
    let latest = fs::read_to_string(data.join("json-rpc/shapes/eth_getBlockByNumber/get-latest.io")).unwrap();
    let header = serde_json::from_value(exchanges(&latest)[0].1["result"].clone()).unwrap();
    Header { state_root: digest.0.into(), ..header }
}

fn check_case(client: &Client, path: &Path) {
    let text = fs::read_to_string(path).unwrap();
    for (request, expected) in exchanges(&text) {
        let answer: Value = client.post(&request).unwrap();
        let context = format!("{}: {answer}", path.display());
        assert_eq!(answer["error"]["code"], expected["error"]["code"], "{context}");
        assert_eq!(answer["error"]["data"], expected["error"]["data"], "{context}");
        if request["method"] == "eth_estimateGas" && text.contains("speconly") && answer["error"].is_null() {
            // Each client stops its search in its own place.
            let [ours, theirs] = [&answer, &expected].map(|reply| crate::network::number(&reply["result"]));
            assert!(ours.abs_diff(theirs) <= theirs / 32, "{context}");
        } else {
            assert_eq!(answer["result"], expected["result"], "{context}");
        }
    }
}

#[needs("data/json-rpc")]
#[test]
fn the_specifications_cases_about_the_head_state_pass() {
    let data = crate::tools::test_data();
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let store = Store::open(dir.path().join("state")).unwrap();
    let header = load_head(&store, &data);
    let files = |dir: PathBuf| fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let cases = files(data.join("json-rpc/cases")).flat_map(files);
    let cases: Vec<_> = cases.filter(|path| !path.ends_with(NEEDS_THE_CHAIN)).collect();
    assert_eq!(cases.len(), 34);

    Runner::new(Config::new().with_storage_directory(dir.path().join("history"))).start(|context| async move {
        let history = History::open(&context).await.unwrap();
        let chain = Arc::new(Chain::new(CHAIN_ID, Duration::from_secs(1), store, history, header).unwrap());
        let api = Api::new(chain, None, tokio::sync::mpsc::channel(1).0, Vec::new());
        let (_server, address) = rpc::start(([127, 0, 0, 1], 0).into(), api).await.unwrap();
        let check_all = move || {
            let client = Client::new(&format!("http://{address}"), Duration::from_secs(120)).unwrap();
            cases.iter().for_each(|path| check_case(&client, path));
        };
        tokio::task::spawn_blocking(check_all).await.unwrap();
    });
}
