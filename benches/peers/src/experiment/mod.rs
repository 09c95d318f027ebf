//! The experiments, in the order in which they run.

mod ablation;
mod block_rates;
mod cached_gets;
mod catch_up;
mod churn;
mod cores;
mod gets;
mod growth;
mod hundred_million;
mod mainnet;
mod mixes;
mod proofs;
mod read_first;
mod reads;
mod reopen;
mod retired;
mod rewind;
mod scans;
mod shared_prefix;
mod survey;
mod sweep;
mod tail;
mod tenfold;
mod writes;

use anyhow::Result;

pub use self::reopen::feed;
use crate::report::Report;
use crate::settings::Settings;
use crate::subject::Kind;

pub struct Experiment {
    pub name: &'static str,
    pub run: fn(&Settings, &mut Report) -> Result<()>,
    pub about: &'static str,
}

const fn experiment(
    name: &'static str,
    run: fn(&Settings, &mut Report) -> Result<()>,
    about: &'static str,
) -> Experiment {
    Experiment { name, run, about }
}

/// Runs one store's part of an experiment: see [`crate::part`].
pub fn run_part(settings: &Settings, experiment: &str, kind: Kind) -> Result<()> {
    match experiment {
        "read-first" => read_first::run_part(settings, kind),
        "cached-gets" => cached_gets::run_part(settings, kind),
        "hundred-million" => hundred_million::run_part(settings),
        "catch-up" => catch_up::run_part(settings, kind),
        _ => writes::run_part(settings, experiment, kind),
    }
}

pub const EXPERIMENTS: &[Experiment] = &[
    experiment("read-first", read_first::run, "blocks that read each key and then write it, beside blind writes"),
    experiment("cached-gets", cached_gets::run, "gets over all of `validator` with a cache that holds it"),
    experiment("paper", writes::paper, "blind writes, commit latency, disk, memory, cached gets and proofs on `paper`"),
    experiment("validator", writes::validator, "the same on `validator`, with uncached gets"),
    experiment("churn", churn::run, "disk, memory, time to open and snapshot size as `churn` ages"),
    experiment("tail-paper", tail::paper, "commit latency in an open loop at half of capacity, on `paper`"),
    experiment("tail-validator", tail::validator, "the same on `validator`"),
    experiment(
        "block-rates",
        block_rates::run,
        "`validator` at 1 to 25 blocks a second with gets, against the bare disk",
    ),
    experiment("shared-prefix", shared_prefix::run, "writes whose keys share a long prefix, against random keys"),
    experiment("catch-up", catch_up::run, "`commit_many` against single commits, also where a sync takes 2 ms"),
    experiment("scans", scans::run, "short and long scans in both directions, idle and between commits"),
    experiment("uncached", reads::uncached, "batched gets with a cache of 1/20 of the data; io_uring against pread"),
    experiment("tenfold", tenfold::run, "`validator` with ten times the keys: writes, memory, gets and proofs"),
    experiment(
        "hundred-million",
        hundred_million::run,
        "`compact` with 100 million keys: restarts, memory, writes and snapshots",
    ),
    experiment(
        "cores",
        cores::run,
        "the serial share of a commit, compaction, restore and check; estimates for 16 cores",
    ),
    experiment("mainnet", mainnet::run, "the writes of 50 Ethereum blocks"),
    experiment("size", proofs::size, "disk use and provenance proofs with a group size of 5,000"),
    experiment("proofs", proofs::latest, "latest-value and absence proofs on `validator`"),
    experiment("provenance", proofs::provenance, "provenance time and size for ranges of 2 to 128 blocks"),
    experiment("rewind", rewind::shallow, "rewinds of 1 to 128 blocks, also across seals and merges"),
    experiment("deep-rewind", rewind::deep, "rewinds of up to 20,000 blocks"),
    experiment("reopen", reopen::run, "opening after a kill"),
    experiment("retired-eras", retired::run, "opening an archive with 50 and with 5,000 retired eras"),
    experiment("growth", growth::run, "storage and throughput from 20,000 to 600,000 blocks"),
    experiment("mixes", mixes::run, "read-only, read-write and write-only; uniform and Zipfian; with and without EVM"),
    experiment("size-ratio", sweep::size_ratio, "size ratios from 2 to 10"),
    experiment("fanout", sweep::fanout, "fanouts of the runs' Merkle trees from 2 to 32"),
    experiment("chunk-fanout", sweep::chunk_fanout, "expected fanouts of RS-trees and version trees"),
    experiment("group-size", sweep::group_size, "group sizes"),
    experiment("merge-delay", sweep::merge_delay, "merge delays"),
    experiment("ablation", ablation::run, "index, layout, cut rule, RS-tree, io_uring and hash lanes"),
    experiment("group-filter", ablation::group_filter, "what a Bloom filter in each group's digest would cost"),
];
