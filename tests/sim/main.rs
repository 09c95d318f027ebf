//! The real engine under faults: on the simulated disk, where a seed decides everything, and in killed processes.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "the torture test runs real processes")]

#[path = "../common/mod.rs"]
mod common;

mod action;
mod compare;
mod world;

mod damage;
mod eras;
mod every_step;
mod full_disk;
mod large_directories;
mod log_files;
mod missing_syncs;
mod random;
mod restarts;
mod restore;
mod small_cases;
mod tail;
mod torn_records;
mod torture;
