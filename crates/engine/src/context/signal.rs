//! Tells the merge threads that there is work to do.

use crossbeam_channel::{Receiver, Sender};

/// Wakes one idle merge thread. Notifications that no thread has received yet count as one.
pub(crate) struct WorkSignal {
    sender: Sender<()>,
    /// Idle merge threads wait on this.
    pub(crate) receiver: Receiver<()>,
}

impl WorkSignal {
    pub(super) fn new() -> Self {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        Self { sender, receiver }
    }

    pub(crate) fn notify(&self) {
        let _ = self.sender.try_send(());
    }
}
