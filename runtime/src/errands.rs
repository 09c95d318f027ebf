//! A thread for work that nobody waits for, and that may as well be left undone.

use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use crate::cores;

type Errand = Box<dyn FnOnce() + Send>;

/// Runs errands in order, on one thread that starts with the first of them.
pub struct Errands {
    name: &'static str,
    queue_len: usize,
    state: Mutex<State>,
}

enum State {
    Unstarted,
    Running { queue: (Sender<Errand>, Receiver<Errand>), thread: JoinHandle<()> },
    Closed,
}

impl Errands {
    /// At most `queue_len` errands wait for the thread, which has this name.
    pub fn new(name: &'static str, queue_len: usize) -> Self {
        Self { name, queue_len, state: Mutex::new(State::Unstarted) }
    }

    /// Never waits. Returns false if the errand is dropped, because too many wait or there is no thread.
    pub fn send(&self, errand: impl FnOnce() + Send + 'static) -> bool {
        let mut state = self.state.lock();
        if matches!(*state, State::Unstarted) {
            let queue = crossbeam_channel::bounded::<Errand>(self.queue_len);
            let errands = queue.1.clone();
            let thread = cores::spawn(self.name, None, move || errands.iter().for_each(|errand| errand()));
            *state = thread.map_or(State::Closed, |thread| State::Running { queue, thread });
        }
        matches!(&*state, State::Running { queue, .. } if queue.0.try_send(Box::new(errand)).is_ok())
    }

    /// Whether it will never take an errand again.
    pub fn is_closed(&self) -> bool {
        matches!(*self.state.lock(), State::Closed)
    }

    /// Drops the errands that wait and all later ones, and waits for the one that is running.
    pub fn close(&self) {
        let state = std::mem::replace(&mut *self.state.lock(), State::Closed);
        if let State::Running { queue: (sender, waiting), thread } = state {
            drop(sender);
            waiting.try_iter().for_each(drop);
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errands_run_in_order_until_too_many_wait_or_the_thread_is_closed() {
        let errands = Errands::new("errands", 2);
        let (done, results) = crossbeam_channel::bounded(0);
        let send = |number: u32| {
            let done = done.clone();
            errands.send(move || (0..2).for_each(|_| done.send(number).unwrap()))
        };
        assert!(send(1));
        assert_eq!(results.recv(), Ok(1));
        assert_eq!([2, 3, 4].map(send), [true, true, false]);
        assert_eq!(results.iter().take(5).collect::<Vec<_>>(), [1, 2, 2, 3, 3]);
        assert!(!errands.is_closed());
        errands.close();
        assert!(errands.is_closed() && !send(5));
    }
}
