//! What the threads of the value cache share. `races/` compiles that cache a second time, with loom's types in their place.

pub(super) use std::sync::atomic::{AtomicU64, fence};

pub(super) use colestore_runtime::Words;
pub(super) use parking_lot::{Mutex, MutexGuard};

/// How often a reader looks at a shard that is being changed, before it goes to the runs instead.
pub(super) const ATTEMPTS: u32 = 200;
