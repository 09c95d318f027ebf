//! A validator's files: those of the last release, their owners and permissions, and `node.toml` as people write it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use colestore_node::config::{Config, Validator};
use serde_json::{Value, json};

use crate::network::{ALONE, Network, RECIPIENT, number, output};
use crate::process;
use crate::tools::repository;

/// That release made the fixture: four validators that were killed after one transfer. Never make it again.
#[test]
fn the_directories_of_release_0_1_1_start_and_go_on() {
    let mut network = Network::init("");
    let addresses: Vec<_> = (0..4).map(|index| network.config(index)).collect();
    let server_settings: Vec<_> =
        (0..4).map(|index| fs::read(network.dir(index).join("server.toml")).unwrap()).collect();
    fs::remove_dir_all(network.root.path().join("net")).unwrap();
    let fixture = repository().join("node/tests/fixtures/0.1.1.tar.gz");
    output(process::command("tar").args(["--no-same-owner", "-xzf"]).arg(fixture).current_dir(network.root.path()));
    for index in 0..4 {
        network.configure(index, |config| {
            config.rpc_listen = addresses[index].rpc_listen;
            config.p2p_listen = addresses[index].p2p_listen;
            for (validator, moved) in config.validators.iter_mut().zip(&addresses[index].validators) {
                *validator = Validator { public_key: validator.public_key, ..moved.clone() };
            }
        });
        fs::write(network.dir(index).join("server.toml"), &server_settings[index]).unwrap();
        network.start(index, "");
    }

    let recorded: Value =
        serde_json::from_slice(&fs::read(network.root.path().join("recorded.json")).unwrap()).unwrap();
    let block = &recorded["block"];
    for index in 0..4 {
        assert_eq!(network.block(index, number(&block["number"])), *block);
        assert_eq!(
            network.call(index, "eth_getTransactionReceipt", json!([block["transactions"][0]])),
            recorded["receipt"]
        );
    }
    // Validator 3 had restored its state from a peer that lagged, and ended at every start.
    network.wait_until_it_leads(3);
    network.assert_agreement(number(&network.pay(3)["blockNumber"]));
    assert_eq!(network.call(3, "eth_getBalance", json!([RECIPIENT])), "0x2");
}

fn tree(path: &Path) -> Vec<PathBuf> {
    let children = fs::read_dir(path).into_iter().flatten().flat_map(|entry| tree(&entry.unwrap().path()));
    children.chain([path.to_owned()]).collect()
}

#[test]
fn files_belong_to_the_directorys_owner_and_only_it_can_read_the_key() {
    let mut network = Network::reserve();
    let dir = network.root.path().join("net");
    fs::create_dir(&dir).unwrap();
    fs::set_permissions(&dir, Permissions::from_mode(0o750)).unwrap();
    if rustix::process::geteuid().is_root() {
        chown(&dir, Some(65534), Some(65534)).unwrap();
    }
    let before = dir.metadata().unwrap();
    output(&mut network.command("init", ALONE));
    network.start(0, "");
    network.reach(0, 2);
    assert!(network.metric(0, "process_open_fds") > 0.0);
    network.kill(0);

    assert_eq!(dir.metadata().unwrap().mode(), before.mode());
    assert_eq!(network.dir(0).join("key").metadata().unwrap().mode() & 0o777, 0o600);
    for path in tree(&dir).iter().filter(|path| !path.ends_with("node.log")) {
        let metadata = path.metadata().unwrap();
        assert_eq!([metadata.uid(), metadata.gid()], [before.uid(), before.gid()], "{}", path.display());
    }
}

#[test]
fn node_toml_is_read_as_people_write_it() {
    let network = Network::init(ALONE);
    let path = network.dir(0).join("node.toml");
    let plain = fs::read_to_string(&path).unwrap();
    let read = |bytes: Vec<u8>| {
        fs::write(&path, bytes).unwrap();
        Config::read(&network.dir(0))
            .map(|config| toml::to_string(&config).unwrap())
            .map_err(|error| format!("{error:#}"))
    };
    let same = [
        format!("\u{feff}{}", plain.replace('\n', "\r\n")).into_bytes(),
        format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        plain.replace("= 250", "= \" 250\"").replace("= 31337", "= '0x7a69'").replace("blake3", "BLAKE3").into_bytes(),
        plain.replace("= \"127.0.0.1:", "= \"localhost:").into_bytes(),
        plain.replace("cors = []\n", "").replace("hash = \"blake3\"\n", "").into_bytes(),
    ];
    same.into_iter().for_each(|bytes| assert_eq!(read(bytes).as_ref(), Ok(&plain)));
    assert_eq!(read(plain.replace("= 8192", "= \"all\"").into_bytes()), Ok(plain.replace("keep_blocks = 8192\n", "")));

    let mistakes = [
        ("\"blake3\"", "“blake3”", "curly quotes"),
        ("8192", "8,192", "thousands separator"),
        ("block_time_ms", "block_time", "line 4: unknown field `block_time`"),
        ("cors = []", "cors = ['example.org']", "is not an origin"),
    ];
    for (right, wrong, cause) in mistakes {
        let error = read(plain.replace(right, wrong).into_bytes()).unwrap_err();
        assert!(error.contains("node.toml") && error.contains(cause), "{error}");
    }
}
