//! The reader of genesis files, chainspecs and state dumps. A state that it accepts must have the root that it reports,
//! in a store and again after a dump of that store.

#![no_main]

use std::fmt::Write;

use colestore_evm::{Error, StateFile, state_root, write_dump};
use colestore_fuzz::image::DIR;
use colestore_fuzz::{options, seed_corpus};
use colestore_runtime::SimDisk;
use libfuzzer_sys::fuzz_target;

const ADDRESS: &str = "0x00000000000000000000000000000000000000aa";
const ACCOUNT: &str = r#""balance": "0x10", "nonce": 1, "code": "0x6000", "storage": {"0x01": "0x02", "03": "00"}"#;

fn read(bytes: &[u8]) -> Result<StateFile, Error> {
    StateFile::read("input", bytes, None, None)
}

/// Loads the state into a store, and dumps it.
fn dump(file: &mut StateFile) -> String {
    let store = options(&SimDisk::new(1)).create(DIR).unwrap();
    file.visit_blocks(|block| store.commit(block).map(drop).map_err(Error::from)).unwrap();
    assert_eq!(state_root(&store.snapshot()).unwrap(), file.summary.root);
    let mut text = String::new();
    let append = |piece: std::fmt::Arguments<'_>| {
        text.write_fmt(piece).unwrap();
        Ok::<_, Error>(())
    };
    write_dump(&store.snapshot(), append).unwrap();
    text
}

/// One file of each form, in UTF-8 and in UTF-16.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let accounts = format!(r#"{{"{ADDRESS}": {{{ACCOUNT}}}, "{}b": {{"balance": 7}}}}"#, &ADDRESS[2..41]);
    let line = format!(r#"{{{ACCOUNT}, "address": "{ADDRESS}"}}"#);
    let root = format!(r#""root": "{}""#, "0".repeat(64));
    let texts = [
        format!(r#"{{"config": {{"chainId": 1}}, "number": "0x0", "gasLimit": "30000000", "alloc": {accounts}}}"#),
        format!(r#"{{"genesis": {{"alloc": {accounts}}}}}"#),
        format!(r#"{{"engine": {{}}, "params": {{}}, "genesis": {{}}, "accounts": {accounts}}}"#),
        format!(r#"{{{root}, "accounts": {accounts}}}"#),
        format!(r#"{{"best_block_number": 5, "blocks": [], "accounts": {accounts}}}"#),
        format!("{{{root}}}\n{line}\n"),
        format!("[{line}]"),
        dump(&mut read(accounts.as_bytes()).unwrap()),
        accounts,
    ];
    texts.into_iter().flat_map(|text| {
        read(text.as_bytes()).map(drop).unwrap();
        let utf16 = [0xfeff].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect();
        [text.into(), utf16]
    })
}

fuzz_target!(init: seed_corpus("state_file", seeds()), |input: &[u8]| {
    match read(input) {
        Ok(mut file) => assert_eq!(read(dump(&mut file).as_bytes()).unwrap().summary.root, file.summary.root),
        Err(error) => assert!(!error.to_string().contains(char::is_control), "unescaped input in {error:?}"),
    }
});
