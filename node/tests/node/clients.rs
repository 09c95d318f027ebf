//! Real clients use the node: viem, ethers, `solc`, Foundry's `cast` and `forge`, and the Python verifier.

use std::fs;

use colestore::evm::layout;
use colestore_needs::needs;
use colestore_node::wallet::{self, TEST_KEYS};
use serde_json::{Value, json};

use crate::network::{ALONE, Network, RECIPIENT, output};
use crate::process;
use crate::tools::{self, repository};

#[needs("cast")]
#[test]
fn viem_and_cast_deploy_and_use_an_erc20() {
    let modules = tools::ethereum_clients();
    let network = Network::running("");
    let printed = output(tools::script("erc20.cjs").arg(network.url(0)));
    let printed: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(printed["addresses"], json!(TEST_KEYS.map(|key| wallet::address(key).to_string())));

    let cast = |line: String| {
        let mut command = process::command(modules.join(".bin/cast"));
        command.args(line.split(' ')).env("ETH_RPC_URL", network.url(1)).env("FOUNDRY_OFFLINE", "true");
        command.env("HOME", network.root.path()).current_dir(network.root.path());
        command
    };
    let send = |line: String| -> Value {
        let receipt = output(&mut cast(format!("send --json --private-key {} {line}", TEST_KEYS[1])));
        serde_json::from_str(&receipt).unwrap()
    };
    let deployed = send(format!("--create {}", printed["bytecode"].as_str().unwrap()));
    let token = deployed["contractAddress"].as_str().unwrap();
    let deployed_at = deployed["blockNumber"].as_str().unwrap();
    assert_eq!(send(format!("--legacy {token} transfer(address,uint256) {RECIPIENT} 30"))["status"], "0x1");

    let balance =
        |block| output(&mut cast(format!("call --block {block} {token} balanceOf(address)(uint256) {RECIPIENT}")));
    assert_eq!([balance(deployed_at), balance("latest")], ["0", "30"]);
    let logs = output(&mut cast(format!("logs --json --from-block {deployed_at} --address {token}")));
    assert_eq!(serde_json::from_str::<Vec<Value>>(&logs).unwrap().len(), 2);
    // The npm package's launcher exits with 0 whatever cast did.
    let refusal = cast(format!("call {token} refuse()")).output().unwrap().stderr;
    assert!(String::from_utf8(refusal).unwrap().contains("execution reverted: not today"));
}

#[needs("cast")]
#[test]
fn a_certificate_has_the_bytes_that_the_guide_specifies() {
    let network = Network::running("");
    let config = network.config(0);
    let keys: Vec<_> = config.validators.iter().map(|validator| validator.public_key).collect();
    let answer = network.call(0, "colestore_getProof", json!([RECIPIENT, []]));
    let given = json!({"answer": answer, "keys": keys, "genesisHash": network.block(0, 0)["hash"]});
    output(tools::script("certificate.cjs").arg(given.to_string()));
}

#[needs("cast")]
#[test]
fn ethers_and_viem_get_events_and_traces_and_uniswap_swaps_run_with_their_estimates() {
    let network = Network::running(&format!("{ALONE} --block-time 50ms"));
    output(tools::script("dapp.cjs").arg(network.url(0)).arg(TEST_KEYS[0].to_string()));
}

#[needs("cast")]
#[test]
fn websockets_have_limits_and_a_client_that_does_not_read_costs_little() {
    let network = Network::running(ALONE);
    let before = network.peak_bytes(0);
    output(tools::script("sockets.cjs").arg(network.url(0)));
    assert!(network.peak_bytes(0) - before < 100 << 20);
}

#[needs("cast")]
#[test]
fn a_forge_script_deploys_with_a_salt() {
    let network = Network::running(ALONE);
    let [modules, clients] = [tools::ethereum_clients(), repository().join("node/tests/clients")];
    let project = network.root.path();
    fs::copy(clients.join("Deploy.s.sol"), project.join("Deploy.s.sol")).unwrap();
    fs::write(project.join("foundry.toml"), "[profile.default]\n").unwrap();
    let mut forge = process::command(modules.join(".bin/forge"));
    forge.args(["script", "Deploy.s.sol:Deploy", "--broadcast", "--offline", "--rpc-url", &network.url(0)]);
    forge.args(["--private-key", &TEST_KEYS[0].to_string(), "--use"]).arg(clients.join("solc.cjs"));
    let printed = forge.env("HOME", project).env("NODE_PATH", modules).current_dir(project).output().unwrap();

    let record = fs::read(project.join("broadcast/Deploy.s.sol/31337/run-latest.json"));
    let record: Value = serde_json::from_slice(&record.unwrap_or_else(|_| panic!("{printed:?}"))).unwrap();
    let creation = &record["transactions"][0];
    assert_eq!(creation["transactionType"], "CREATE2");
    let count = network.call(0, "eth_getStorageAt", json!([creation["contractAddress"], "0x0"]));
    assert_eq!(count, json!(alloy_primitives::B256::with_last_byte(42)), "{printed:?}");
}

#[needs("python/blake3")]
#[test]
fn the_python_verifier_accepts_a_proof_of_an_account() {
    let mut python = tools::python();
    let network = Network::running("--validators 1");
    network.pay(0);
    let answer = network.call(0, "colestore_getProof", json!([RECIPIENT, []]));
    let program = "import sys, verify; arguments = [bytes.fromhex(text[2:]) for text in sys.argv[1:]]; \
                   print(verify.verify(*arguments, verify.Query())[0][1].hex())";
    let key = alloy_primitives::hex::encode_prefixed(layout::account_key(RECIPIENT));
    python.args([
        "-B",
        "-c",
        program,
        answer["accountProof"].as_str().unwrap(),
        answer["stateRoot"].as_str().unwrap(),
        &key,
    ]);
    // The RLP list of the nonce 0 and the balance 1.
    assert_eq!(output(python.current_dir(repository().join("proof/python"))), "c28001");
}
