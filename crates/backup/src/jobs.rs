//! Work on several objects at once, each on a thread of its own, in bounded memory. Results come in order.

use std::collections::VecDeque;
use std::iter::Peekable;
use std::thread::{self, JoinHandle};

use colestore_engine::Cancellation;

use crate::error::{Error, Result};
use crate::layout::ObjectRef;
use crate::target::Target;

const MAX_JOBS: usize = 16;

/// Fetches that are under way, or not yet used, have at most this many bytes, unless there is only one.
const MAX_FETCHED_BYTES: u64 = 64 << 20;

/// Dropping it cancels its jobs, and waits for them.
pub(crate) struct Jobs<T> {
    target: Target,
    cancellation: Cancellation,
    max_bytes: u64,
    /// Oldest first, each with the bytes that it holds.
    running: VecDeque<(JoinHandle<Result<T>>, u64)>,
}

impl<T: Send + 'static> Jobs<T> {
    pub(crate) fn new(target: &Target, max_bytes: u64) -> Self {
        let cancellation = Cancellation::new();
        Self { target: target.clone().cancellation(&cancellation), cancellation, max_bytes, running: VecDeque::new() }
    }

    /// One job that runs beside its caller.
    pub(crate) fn one(target: &Target, job: impl FnOnce(&Target) -> Result<T> + Send + 'static) -> Result<Self> {
        let mut jobs = Self::new(target, 0);
        jobs.start(0, job)?;
        Ok(jobs)
    }

    pub(crate) fn has_room(&self, bytes: u64) -> bool {
        let held = self.running.iter().fold(bytes, |sum, (_, bytes)| sum.saturating_add(*bytes));
        self.running.is_empty() || self.running.len() < MAX_JOBS && held <= self.max_bytes
    }

    /// The thread has its caller's CPUs and priority.
    pub(crate) fn start(&mut self, bytes: u64, job: impl FnOnce(&Target) -> Result<T> + Send + 'static) -> Result<()> {
        let target = self.target.clone();
        let thread = thread::Builder::new().name("backup-job".to_owned()).spawn(move || job(&target));
        let thread = thread.map_err(|error| Error::io("start a thread for", self.target.to_string(), error))?;
        self.running.push_back((thread, bytes));
        Ok(())
    }

    pub(crate) fn is_oldest_done(&self) -> bool {
        self.running.front().is_some_and(|(thread, _)| thread.is_finished())
    }

    /// Waits for the oldest job. Gives `None` if there is none.
    pub(crate) fn finish_oldest(&mut self) -> Option<Result<T>> {
        let (thread, _) = self.running.pop_front()?;
        Some(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}

impl<T> Drop for Jobs<T> {
    fn drop(&mut self) {
        self.cancellation.cancel();
        self.running.iter().for_each(|(job, _)| job.thread().unpark());
        self.running.drain(..).for_each(|(thread, _)| drop(thread.join()));
    }
}

/// The result of `fetch` for each object, in their order. It works ahead of its caller.
pub(crate) struct Fetches<T, F> {
    jobs: Jobs<T>,
    waiting: Peekable<std::vec::IntoIter<ObjectRef>>,
    fetch: F,
}

impl<T: Send + 'static, F> Fetches<T, F> {
    pub(crate) fn new(target: &Target, objects: Vec<ObjectRef>, fetch: F) -> Self
    where
        F: Fn(&Target, &ObjectRef) -> Result<T>,
    {
        Self { jobs: Jobs::new(target, MAX_FETCHED_BYTES), waiting: objects.into_iter().peekable(), fetch }
    }
}

impl<T: Send + 'static, F: Fn(&Target, &ObjectRef) -> Result<T> + Clone + Send + 'static> Iterator for Fetches<T, F> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Result<T>> {
        while let Some(object) = self.waiting.next_if(|object| self.jobs.has_room(object.bytes)) {
            let fetch = self.fetch.clone();
            if let Err(error) = self.jobs.start(object.bytes, move |target| fetch(target, &object)) {
                return Some(Err(error));
            }
        }
        self.jobs.finish_oldest()
    }
}
