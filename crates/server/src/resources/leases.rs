//! State that clients hold between calls: proposals and pins. Both are limited in number and in age.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tonic::Status;

use super::limit::refuse;
use crate::metrics::{self, Held, Resource};

/// Values that clients refer to by a number, their name. Names are random, so a client cannot guess another's, and a
/// name from an earlier run of the server finds nothing.
///
/// Dropping a value may be slow, and serving cores take the lock. So values are always dropped outside it.
pub(crate) struct Leases<T> {
    resource: Resource,
    /// The name of the limit, which is also the plural noun.
    limit: &'static str,
    capacity: usize,
    open: Mutex<HashMap<u64, Lease<T>>>,
}

struct Lease<T> {
    value: T,
    since: Instant,
    _held: Held,
}

impl<T: Clone> Leases<T> {
    pub fn new(resource: Resource, limit: &'static str, capacity: usize) -> Self {
        Self { resource, limit, capacity, open: Mutex::default() }
    }

    /// Refuses early what `insert` would refuse.
    pub fn check_room(&self) -> Result<(), Status> {
        if self.open.lock().len() < self.capacity { Ok(()) } else { Err(self.full()) }
    }

    pub fn insert(&self, value: T) -> Result<u64, Status> {
        let mut open = self.open.lock();
        if open.len() >= self.capacity {
            return Err(self.full());
        }
        let name = loop {
            // Zero is what a request holds when its sender forgot the field.
            let name = RandomState::new().hash_one(());
            if name != 0 && !open.contains_key(&name) {
                break name;
            }
        };
        open.insert(name, Lease { value, since: Instant::now(), _held: metrics::hold(self.resource) });
        Ok(name)
    }

    pub fn get(&self, name: u64) -> Result<T, Status> {
        self.open.lock().get(&name).map(|lease| lease.value.clone()).ok_or_else(|| self.missing(name))
    }

    pub fn remove(&self, name: u64) -> Result<T, Status> {
        self.open.lock().remove(&name).map(|lease| lease.value).ok_or_else(|| self.missing(name))
    }

    pub fn close_if(&self, close: impl Fn(&T) -> bool) {
        drop(self.extract(|lease| close(&lease.value)));
    }

    pub fn expire(&self, age: Duration) {
        for _lease in self.extract(|lease| lease.since.elapsed() >= age) {
            metrics::limit_hit("snapshot_age");
        }
    }

    fn extract(&self, wanted: impl Fn(&Lease<T>) -> bool) -> Vec<(u64, Lease<T>)> {
        self.open.lock().extract_if(|_, lease| wanted(lease)).collect()
    }

    fn full(&self) -> Status {
        refuse(self.limit, format_args!("{} {} are open already; close one", self.capacity, self.limit))
    }

    fn missing(&self, name: u64) -> Status {
        let overtaken = if matches!(self.resource, Resource::Proposal) { "the chain moved past it, " } else { "" };
        Status::not_found(format!(
            "{name} is not one of the open {}: it was closed, {overtaken}it outlived limits.snapshot_age, \
             or the server restarted",
            self.limit
        ))
    }
}
