//! The Python client in `examples/`, whose code comes from the `.proto` through another compiler and gRPC stack.

use colestore_needs::needs;

use crate::access::home_with_tokens;
use crate::common::data::test_data;
use crate::harness::*;

#[needs("data/mainnet-writes", "python/grpc_tools")]
#[test]
fn the_python_client_commits_mainnet_to_the_digest_of_a_local_import() {
    let blocks = test_data("mainnet-writes/blocks.jsonl");
    let python = std::env::var("COLESTORE_PYTHON").unwrap_or_else(|_| "python3".into());
    let home = home_with_tokens();
    std::fs::remove_dir_all(home.path("store")).unwrap();
    std::fs::copy(blocks, home.path("blocks.jsonl")).unwrap();
    home.run("import local blocks.jsonl").ok();
    let expected = home.run("digest local").ok();

    let server = home.serve();
    let run = |token| {
        let mut client = server.home.command(&python);
        client.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/python/client.py"));
        Ran::from(client.args([&server.url, "blocks.jsonl", "--token-file", token]).output().unwrap())
    };
    run("read").fails(1, "PERMISSION_DENIED");
    assert_eq!(run("write").ok(), format!("20615581 {expected}"));
    assert_eq!(run("write").ok(), format!("20615581 {expected}"), "running it again changes nothing");
    let value = server.run("get URL 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc200 --token-file read").ok();
    assert_eq!(value, "0x0268e6ae6ccec8367e56b8");
}
