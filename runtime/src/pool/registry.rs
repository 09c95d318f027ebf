//! Registers the pool's slabs with one ring, which spares the kernel from pinning a page for each read.
//!
//! Registered memory counts against the limit on locked memory. A slab that is not registered is read into all the same,
//! and the operator is told once.

#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use super::frames::Frames;
use crate::Disk;
use crate::ring::Ring;

/// The kernel's limit on a ring's buffers.
const MAX_SLABS: usize = 1 << 14;

const NOT_REGISTERED: &str = "cannot register all of the buffer pool with io_uring; falling back to plain buffers, which \
     cost a little more CPU for each read. Lift the limit on locked memory with `ulimit -l unlimited` or LimitMEMLOCK";

/// The bytes that all rings of this process have registered.
static LOCKED: AtomicU64 = AtomicU64::new(0);

/// The slabs that one ring has registered, each when it is first read into.
pub(super) struct Registry {
    frames: Arc<Frames>,
    disk: Disk,
    /// Empty if the kernel gave the ring no table of buffers.
    registered: Vec<bool>,
    /// This ring's part of [`LOCKED`].
    locked: u64,
    /// The limit on [`LOCKED`].
    allowance: u64,
    /// Set when a slab could not be registered. No other is tried after that.
    refused: bool,
}

impl Registry {
    pub(super) fn new(ring: &Ring, frames: &Arc<Frames>, disk: &Disk) -> Registry {
        let slabs = frames.permanent_slabs().min(MAX_SLABS);
        let has_table = slabs > 0 && ring.submitter().register_buffers_sparse(slabs as u32).is_ok();
        let exempt = capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
        // Rings count against the same limit, those of the user's other processes too, so most of it is left alone.
        let allowance = getrlimit(Resource::Memlock).current.filter(|_| !exempt).map_or(u64::MAX, |limit| limit / 4);
        let registered = vec![false; if has_table { slabs } else { 0 }];
        Registry { frames: frames.clone(), disk: disk.clone(), registered, locked: 0, allowance, refused: false }
    }

    /// The buffer index of `slab`, if it is or can be registered.
    pub(super) fn index(&mut self, ring: &Ring, slab: usize) -> Option<u16> {
        if self.registered.get(slab) != Some(&true) {
            if self.refused || slab >= self.frames.permanent_slabs() {
                return None;
            }
            if slab >= self.registered.len() || !self.register(ring, slab) {
                self.refused = true;
                self.disk.notice(NOT_REGISTERED.to_owned());
                return None;
            }
        }
        Some(slab as u16)
    }

    /// Returns whether the allowance and the kernel took the slab.
    fn register(&mut self, ring: &Ring, slab: usize) -> bool {
        let memory = self.frames.slab(slab);
        let len = memory.iov_len as u64;
        let fits = LOCKED.fetch_add(len, Relaxed) + len <= self.allowance;
        // SAFETY: `frames` keeps the slab mapped until after the ring has been dropped.
        if !fits || unsafe { ring.submitter().register_buffers_update(slab as u32, &[memory], None) }.is_err() {
            LOCKED.fetch_sub(len, Relaxed);
            return false;
        }
        self.locked += len;
        self.registered[slab] = true;
        true
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        LOCKED.fetch_sub(self.locked, Relaxed);
    }
}
