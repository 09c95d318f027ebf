//! Lets blocking code call into one of Commonware's runtimes, on the caller's own thread.
//!
//! A runtime lives only as long as one call of `Runner::start`, and the io_uring one does I/O only for futures that it
//! polls itself. On a thread of its own, it would cost QMDB two wake-ups for each call, which an application does not
//! pay. So `Runner::start` runs in a coroutine, and a call only switches stacks.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;

use anyhow::Result;
use commonware_runtime::Runner;
use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, Yielder};

/// As much as a program's main thread has.
const STACK_BYTES: usize = 8 << 20;

type Call = Pin<Box<dyn Future<Output = ()>>>;

/// A thread can have only one of these at a time.
pub struct Runtime {
    /// Runs each call that it is resumed with, and shuts the runtime down at `None`.
    root: Coroutine<Option<Call>, (), ()>,
}

impl Runtime {
    pub fn start<R: Runner<Context: 'static> + 'static>(runner: R) -> Result<(Self, R::Context)> {
        let context = Rc::new(Cell::new(None));
        let slot = Rc::clone(&context);
        let run_calls = move |caller: &Yielder<Option<Call>, ()>, _| {
            runner.start(|context| async move {
                slot.set(Some(context));
                while let Some(call) = caller.suspend(()) {
                    call.await;
                }
            });
        };
        let mut root = Coroutine::with_stack(DefaultStack::new(STACK_BYTES)?, run_calls);
        root.resume(None);
        Ok((Self { root }, context.take().expect("the runtime has started")))
    }

    pub fn block_on<T: 'static>(&mut self, future: impl Future<Output = T> + 'static) -> T {
        let output = Rc::new(Cell::new(None));
        let slot = Rc::clone(&output);
        self.root.resume(Some(Box::pin(async move { slot.set(Some(future.await)) })));
        output.take().expect("the runtime comes back only when the call has ended")
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if !self.root.done() {
            self.root.resume(None);
        }
    }
}
