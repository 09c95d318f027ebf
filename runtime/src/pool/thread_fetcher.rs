//! Gives one thread a fetcher of its own, so that an event loop's misses go through its own ring.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use super::{Fetcher, Pool};

thread_local! {
    static INSTALLED: RefCell<Option<Arc<Fetcher>>> = const { RefCell::new(None) };
}

/// The calling thread's fetcher, until this is dropped. The thread must call [`Fetcher::complete`] whenever
/// [`Fetcher::event_fd`] is readable.
#[derive(Debug)]
pub struct ThreadFetcher {
    fetcher: Arc<Fetcher>,
    /// It must be dropped on its own thread.
    _not_send: PhantomData<*const ()>,
}

impl ThreadFetcher {
    /// Replaces any that the thread had.
    pub fn install(pool: &Pool) -> Self {
        let fetcher = Arc::new(Fetcher::new(pool));
        INSTALLED.set(Some(fetcher.clone()));
        Self { fetcher, _not_send: PhantomData }
    }

    /// The calling thread's fetcher, if it has one for this pool.
    pub fn current(pool: &Pool) -> Option<Arc<Fetcher>> {
        INSTALLED.with_borrow(|installed| installed.clone().filter(|fetcher| Arc::ptr_eq(&fetcher.pool().0, &pool.0)))
    }
}

impl Deref for ThreadFetcher {
    type Target = Fetcher;

    fn deref(&self) -> &Fetcher {
        &self.fetcher
    }
}

impl Drop for ThreadFetcher {
    fn drop(&mut self) {
        let _ =
            INSTALLED.try_with(|installed| installed.borrow_mut().take_if(|other| Arc::ptr_eq(other, &self.fetcher)));
    }
}
