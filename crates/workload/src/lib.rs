//! Benchmark workloads. A seed fixes every operation, keys are computed from their index, and nothing is stored.
//!
//! `colestore bench` and `benches/peers` share this crate. It is not a stable API.

#![forbid(unsafe_code)]

mod chooser;
mod first_reads;
mod generator;
mod random;
mod workload;
pub mod ycsb;

pub use chooser::Distribution;
pub use first_reads::{FirstRead, FirstReads};
pub use generator::{Generator, Op};
pub use random::{Key, Random, key};
pub use workload::{Mix, Workload};
