//! What the integration tests share. Include it with `#[path = "../common/mod.rs"] mod common;`.

#![allow(dead_code, reason = "each test binary uses a part")]

pub mod caches;
pub mod chain;
pub mod data;
pub mod image;
pub mod model;
pub mod presets;
pub mod seeds;
pub mod snapshot_file;
