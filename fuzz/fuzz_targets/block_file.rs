//! The readers of JSON and CSV block files, with the decoding of text and compression before them.

#![no_main]

use colestore_fuzz::seed_corpus;
use libfuzzer_sys::fuzz_target;

const FILES: [&str; 4] = [
    "{\"height\": 1, \"writes\": {\"0x01ab\": \"0xff\", \"a\\u00e9\": \"100\"}}\n{\"height\": 2, \"writes\": {\"a\": null}}\n",
    "[\n {\"writes\": {}, \"height\": \"0x10\", \"metadata\": \"0X0A\"},\r\n {\"height\": 17, \"writes\": {\"\\ud83d\\ude00\": \"\"}}\n]",
    "height,key,value,op\n1,alice,100,put\n1,\"a,\"\"b\",\\x00ff,put\n2,alice,,delete\n",
    "\u{feff}An export\r\n\r\nKey;Height;Value\r\n0x01;7;1.2E+10\r\n",
];

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let utf16 = |text: &str| [0xfeff].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    FILES.into_iter().flat_map(move |text| [text.into(), utf16(text)])
}

fuzz_target!(init: seed_corpus("block_file", seeds()), |input: &[u8]| colestore::fuzz_block_file(input));
