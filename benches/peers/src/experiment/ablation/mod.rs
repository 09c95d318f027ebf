//! Each of colestore's choices against the plain alternative. The alternatives live here, and not in the product.

mod chunking;
mod filter;
mod index;
mod layout;
mod merkle_btree;

use std::hint::black_box;

use anyhow::{Result, ensure};
use colestore::internal::{BatchHasher, Group, Writes};
use colestore::{Digest, HashFunction, IoBackend};
use colestore_proof::internal::{Domain, hash};

pub use self::filter::run as group_filter;
use self::merkle_btree::MerkleBTree;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::stats::timed;
use colestore_workload::{Generator, Random};

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    index::run(settings, report)?;
    layout::run(settings, report)?;
    chunking::run(settings, report)?;
    trees(settings, report);
    backends(settings, report)?;
    lanes(settings, report)
}

/// Fills groups block by block, with a root after each block.
fn trees(settings: &Settings, report: &mut Report) {
    let mut table = Table::bars("tree", "Filling a group in memory", "writes a second");
    let params = settings.params();
    let mut lanes = BatchHasher::new(params.hash);
    for (name, workload) in [("paper", settings.paper()), ("validator", settings.validator())] {
        let (mut generator, groups) = (Generator::new(&workload, 1), settings.pick(1, 3, 30));
        let count = u64::from(params.group_size).div_ceil(workload.block_size);
        let blocks: Vec<_> = (1..=count).map(|height| generator.write_block(height)).collect();
        let rate = |micros: f64| (groups * count * workload.block_size) as f64 * 1e6 / micros;
        for _ in 0..settings.runs() {
            let ((), micros) = timed(|| {
                for _ in 0..groups {
                    let mut group = Group::new(Digest([0; 32]));
                    blocks.iter().for_each(|block| _ = black_box(group.apply(Writes::of(block), &params, &mut lanes)));
                }
            });
            table.add("RS-tree", name, rate(micros));
            let ((), micros) = timed(|| {
                for _ in 0..groups {
                    let mut tree = MerkleBTree::new(params.chunk_fanout as usize);
                    blocks.iter().for_each(|block| _ = black_box(tree.apply(block, &mut lanes)));
                }
            });
            table.add("Merkle B-tree", name, rate(micros));
        }
    }
    report.tables([table]);
}

fn backends(settings: &Settings, report: &mut Report) -> Result<()> {
    let mut table = Table::bars("backend", "Durable writes by I/O back end", "writes a second");
    for _ in 0..settings.runs() {
        for (name, backend) in [("io_uring", IoBackend::Uring), ("pwrite", IoBackend::Sync)] {
            let run = Run::with(settings, &settings.options().io_backend(backend), &settings.paper())?.finish()?;
            ensure!(run.store().status().io_backend == backend, "the kernel refuses io_uring");
            table.add(name, "paper", run.progress.rate());
        }
    }
    report.tables([table]);
    Ok(())
}

fn lanes(settings: &Settings, report: &mut Report) -> Result<()> {
    let mut table =
        Table::lines("lanes", "BLAKE3 in batches of 256 messages", "ns for each hash", "bytes in a message");
    let (mut lanes, batches) = (BatchHasher::new(HashFunction::Blake3), settings.pick(2, 200, 2_000));
    for len in [64, 128, 256, 512] {
        let mut bytes = vec![0; 256 * len];
        Random::new(1).fill(&mut bytes);
        let nanos = |micros: f64| micros * 1e3 / f64::from(256 * batches);
        for _ in 0..settings.runs() {
            let (mut together, mut alone) = (Vec::new(), Vec::new());
            let ((), micros) = timed(|| {
                for _ in 0..batches {
                    black_box(&bytes)
                        .chunks(len)
                        .for_each(|message| lanes.push(Domain::Node, |out| out.extend(message)));
                    lanes.finish().clone_into(black_box(&mut together));
                }
            });
            table.add("in lanes", len, nanos(micros));
            let ((), micros) = timed(|| {
                for _ in 0..batches {
                    black_box(&mut alone).clear();
                    alone.extend(
                        black_box(&bytes).chunks(len).map(|message| hash(HashFunction::Blake3, Domain::Node, message)),
                    );
                }
            });
            table.add("one by one", len, nanos(micros));
            ensure!(together == alone, "lanes give other hashes");
        }
    }
    report.tables([table]);
    Ok(())
}
