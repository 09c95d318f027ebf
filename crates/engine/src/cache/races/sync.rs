//! Loom's types, under the names that `cache/sync.rs` gives.

use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;

pub(super) use loom::sync::MutexGuard;
pub(super) use loom::sync::atomic::{AtomicU64, fence};

pub(super) const ATTEMPTS: u32 = 1;

#[derive(Default)]
pub(super) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(super) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }

    pub(super) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}

pub(super) struct Words(Vec<AtomicU64>);

impl Words {
    pub(super) fn reserve(count: usize) -> Option<Self> {
        Some(Self((0..count).map(|_| AtomicU64::new(0)).collect()))
    }

    pub(super) fn release_from(&self, start: usize) {
        self.0[start..].iter().for_each(|word| word.store(0, Relaxed));
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        &self.0
    }
}
