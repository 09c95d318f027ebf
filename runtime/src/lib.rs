//! The I/O layer of colestore. It knows nothing of blocks.
//!
//! The engine gets files, time and randomness only from a [`Disk`], which is backed by io_uring, by `pread` and
//! `pwrite`, or by a simulated disk. So the simulator runs the engine's real code. All I/O is in whole, aligned pages.
//!
//! Each module uses only the modules below it in this list.
//!
//! | Module | Job |
//! |---|---|
//! | `pool` | The buffer [`Pool`], through which readers get their pages |
//! | `queue` | A [`Queue`], through which writers and merges read, write and sync |
//! | `disk` | Files and directories, real or simulated |
//! | `ring`, `sim` | One io_uring; the simulated disk |
//! | `workers`, `errands` | [`Workers`] share a large computation; [`Errands`] run work that nobody waits for |
//! | `cores`, `page`, `file_kind`, `error`, `prefetch`, `sha256`, `memory` | Threads and CPUs; checksums; CPU instructions; large arrays; small shared types |
//! | `forecast` | Estimates, for benchmarks, what more CPUs would gain |
//!
//! This crate is not a stable API: depend on `colestore`.

#![deny(unsafe_code, missing_docs, clippy::undocumented_unsafe_blocks)]

#[cfg(not(target_os = "linux"))]
compile_error!("colestore runs on Linux only: it is built on io_uring and O_DIRECT. Use a Linux machine or container.");

/// Leaves the items out on other systems, so that the message above is the only error.
macro_rules! on_linux {
    ($($item:item)*) => { $(#[cfg(target_os = "linux")] $item)* };
}

#[cfg(target_os = "linux")]
pub mod cores;
#[cfg(target_os = "linux")]
mod disk;
#[cfg(target_os = "linux")]
mod errands;
#[cfg(target_os = "linux")]
mod error;
#[cfg(target_os = "linux")]
mod file_kind;
#[cfg(target_os = "linux")]
pub mod forecast;
#[cfg(target_os = "linux")]
mod memory;
#[cfg(target_os = "linux")]
mod page;
#[cfg(target_os = "linux")]
mod pool;
#[cfg(target_os = "linux")]
mod prefetch;
#[cfg(target_os = "linux")]
mod queue;
#[cfg(target_os = "linux")]
mod ring;
#[cfg(target_os = "linux")]
mod sha256;
#[cfg(target_os = "linux")]
mod sim;
#[cfg(target_os = "linux")]
mod workers;

on_linux! {
    pub use disk::{Backend, Disk, File, Lock, Observer};
    pub use errands::Errands;
    pub use error::{Error, Op, Result};
    pub use file_kind::{FileKind, Naming};
    pub use page::{AlignedBuf, PAGE, PAYLOAD, page_is_intact, seal_page};
    pub use pool::{Fetcher, PagedFile, Pages, Pool, PoolStats, ThreadFetcher};
    pub use prefetch::prefetch;
    pub use queue::{Queue, Transfer};
    pub use sha256::{SHA256_BLOCK, Sha256Pairs};
    pub use sim::{Fault, SimDisk, SyncSite};
    pub use memory::{Words, ZeroedBytes, release_free_memory};
    pub use workers::Workers;
}
