//! Finds the real data that some tests need. Without it they skip, except when `CI=true`.

use std::io::Write;
use std::path::{Path, PathBuf};

use colestore::Block;

/// Says that the calling test skips because `missing`, or fails it when `CI=true`.
pub fn skip(missing: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{missing}, and CI=true forbids skipping");
    let thread = std::thread::current();
    // The harness would swallow `eprintln!` from a test that passes.
    let _ = writeln!(std::io::stderr(), "skipping {}: {missing}", thread.name().unwrap_or("a test"));
}

/// The path of a file or directory under `COLESTORE_TEST_DATA`, or `None` if the test must skip.
pub fn test_data(relative: &str) -> Option<PathBuf> {
    let root = std::env::var_os("COLESTORE_TEST_DATA").unwrap_or_else(|| "../shared/data".into());
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(root).join(relative);
    if path.exists() {
        return Some(path);
    }
    skip(&format!("{} is missing (set COLESTORE_TEST_DATA)", path.display()));
    None
}

/// The state writes of 50 Ethereum mainnet blocks, or `None` if the test must skip.
pub fn mainnet_blocks() -> Option<Vec<Block>> {
    let text = std::fs::read_to_string(test_data("mainnet-writes/blocks.jsonl")?).unwrap();
    Some(text.lines().map(parse_block).collect())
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
