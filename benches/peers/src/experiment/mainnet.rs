//! Real writes, whose keys are neither uniform nor of one length.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use colestore::Block;
use serde::Deserialize;

use crate::machine;
use crate::report::{Report, Table};
use crate::run::store_path;
use crate::settings::Settings;
use crate::subject::Kind;

#[derive(Deserialize)]
struct Line {
    height: u64,
    writes: HashMap<String, Option<String>>,
}

fn parse(line: &str) -> Result<Block> {
    let line: Line = serde_json::from_str(line)?;
    let mut block = Block::new(line.height);
    for (key, value) in line.writes {
        match value {
            Some(value) => block.put(const_hex::decode(key)?, const_hex::decode(value)?),
            None => block.delete(const_hex::decode(key)?),
        };
    }
    Ok(block)
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let data = std::env::var_os("COLESTORE_TEST_DATA").unwrap_or_else(|| "../shared/data".into());
    let root = PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."));
    let path = root.join(data).join("mainnet-writes/blocks.jsonl");
    if !path.exists() {
        let missing = format!("{} is missing; set COLESTORE_TEST_DATA", path.display());
        ensure!(std::env::var("CI").as_deref() != Ok("true"), missing);
        report.note(format!("Skipped: {missing}."));
        return Ok(());
    }
    let text = std::fs::read_to_string(&path)?;
    let blocks = text.lines().take(settings.pick(3, usize::MAX, usize::MAX)).map(parse).collect::<Result<Vec<_>>>();
    let blocks = blocks.with_context(|| format!("cannot read {}", path.display()))?;
    let writes = || blocks.iter().flat_map(Block::writes);
    let latest: HashMap<_, _> = writes().collect();
    let bytes: usize = writes().map(|(key, value)| key.len() + value.map_or(0, <[u8]>::len)).sum();
    report.note(format!("{} blocks with {} writes, into an empty store.", blocks.len(), writes().count()));

    let mut rate = Table::bars("writes", "Durable writes", "writes a second");
    let mut wear = Table::bars("wear", "Bytes written to disk", "for each byte committed");
    for round in 0..settings.runs() {
        // These variants of QMDB take only keys and values of one length.
        for kind in settings.lineup(&Kind::ALL, round).into_iter().filter(|kind| !kind.is_qmdb()) {
            let dir = settings.scratch()?;
            let mut subject = kind.create(settings, &store_path(dir.path()), latest.len() as u64)?;
            subject.settle()?;
            let (written, start) = (machine::Traffic::so_far()?.written, Instant::now());
            for block in &blocks {
                subject.commit(block)?;
            }
            subject.settle()?;
            rate.add(kind, "mainnet", writes().count() as f64 / start.elapsed().as_secs_f64());
            wear.add(kind, "mainnet", (machine::Traffic::so_far()?.written - written) as f64 / bytes as f64);
            for (key, value) in &latest {
                ensure!(
                    subject.get(key)?.as_deref() == *value,
                    "{kind} has a wrong value for 0x{}",
                    const_hex::encode(key)
                );
            }
        }
    }
    report.tables([rate, wear]);
    Ok(())
}
