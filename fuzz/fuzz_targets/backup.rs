//! An input goes to every reader of a backup's layout: as an index, a list, a block file and a compressed object. None may
//! panic, and what one accepts must keep the format's rules.

#![no_main]

use std::fs;
use std::path::Path;

use colestore_fuzz::seed_corpus;
use libfuzzer_sys::fuzz_target;

/// Each file of the fixture as it is stored, and without its header or its compression.
fn seeds() -> Vec<Vec<u8>> {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates/backup/tests/fixtures/v1");
    let index = fs::read_to_string(fixture.join("index")).unwrap();
    let mut seeds = vec![index.split_once('\n').unwrap().1.into(), index.into()];
    for entry in fs::read_dir(fixture.join("objects")).unwrap() {
        let stored = fs::read(entry.unwrap().path()).unwrap();
        seeds.extend([zstd::bulk::decompress(&stored, 1 << 20).unwrap(), stored]);
    }
    seeds
}

fuzz_target!(init: seed_corpus("backup", seeds()), |input: &[u8]| colestore_backup::fuzz_layout(input));
