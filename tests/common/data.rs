//! Finds the real data that some tests need. Mark such a test with `#[needs("data/NAME")]`, so that it shows as ignored
//! where the data is missing.

use std::path::{Path, PathBuf};

use colestore::Block;

/// The path of a file or directory under `COLESTORE_TEST_DATA`. The test fails if it is missing.
#[track_caller]
pub fn test_data(relative: &str) -> PathBuf {
    let root = std::env::var_os("COLESTORE_TEST_DATA").unwrap_or_else(|| "../shared/data".into());
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(root).join(relative);
    assert!(path.exists(), "{} is missing (set COLESTORE_TEST_DATA)", path.display());
    path
}

/// The state writes of 50 Ethereum mainnet blocks.
pub fn mainnet_blocks() -> Vec<Block> {
    let text = std::fs::read_to_string(test_data("mainnet-writes/blocks.jsonl")).unwrap();
    text.lines().map(parse_block).collect()
}

fn parse_block(line: &str) -> Block {
    let json: serde_json::Value = serde_json::from_str(line).unwrap();
    let mut block = Block::new(json["height"].as_u64().unwrap());
    for (key, value) in json["writes"].as_object().unwrap() {
        match value.as_str() {
            Some(value) => block.put(unhex(key), unhex(value)),
            None => block.delete(unhex(key)),
        };
    }
    block
}

/// Decodes hex, with or without `0x`.
pub fn unhex(text: &str) -> Vec<u8> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// Lower-case hex, without `0x`.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
