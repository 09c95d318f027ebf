//! The library against the slow model: digests, reads, proofs, pruning, reorganisations and snapshots.

#[path = "../common/mod.rs"]
mod common;

mod compare;
mod forger;
mod node;

mod agreement;
mod async_reads;
mod batches;
mod bounds;
mod caches;
mod commits;
mod consensus;
mod corpus;
mod damage;
mod diffs;
mod embedding;
mod era_pipeline;
mod eras;
mod export;
mod files;
mod fixtures;
mod forgery;
mod grinding;
mod key_ranges;
mod live_check;
mod log_dir;
mod lookups;
mod lost_files;
mod mainnet;
mod old_blocks;
mod proposal_tree;
mod proposals;
mod pruning;
mod readers;
mod restore;
mod rewinds;
mod scans;
mod snapshot_forgery;
mod snapshot_structure;
mod subscriptions;
mod threads;
mod vectors;
mod vectors_v2;
mod verifier;
mod worked_example;
mod write_buffer;
