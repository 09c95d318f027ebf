//! Where work runs that hashes for long or waits for the disk.
//!
//! It cannot run as a task of Commonware's runtime. A database that comes from state sync outlives the task that made
//! it, and the end of a task aborts all that is spawned from its context.

use std::any::TypeId;

use commonware_runtime::deterministic;
use futures::channel::oneshot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Threads {
    /// On a pool of threads, while the task that needs the result waits.
    Pool,
    /// On the calling thread. The deterministic runtime moves its clock on while a task waits for another thread, and
    /// panics if nothing else can run. Under it no task ever waits for one, so a seed always gives the same run.
    Caller,
}

impl Threads {
    /// The choice for a runtime whose context is `E`.
    pub(crate) fn of<E: 'static>() -> Self {
        if TypeId::of::<E>() == TypeId::of::<deterministic::Context>() { Self::Caller } else { Self::Pool }
    }

    /// Runs `work`. If the future is dropped, work that has begun still runs to its end.
    pub(crate) async fn run<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> T {
        match self {
            Self::Pool => blocking::unblock(work).await,
            Self::Caller => work(),
        }
    }

    /// Starts `work` now, and runs it whether or not anybody waits for the result.
    pub(crate) fn start<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> oneshot::Receiver<T> {
        let (sender, result) = oneshot::channel();
        let finish = move || _ = sender.send(work());
        match self {
            Self::Pool => blocking::unblock(finish).detach(),
            Self::Caller => finish(),
        }
        result
    }
}
