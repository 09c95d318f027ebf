//! The glue's side of a state sync: the moving target, the signal to finish, and the reports of progress.

use std::future::pending;

use commonware_macros::select;
use commonware_utils::channel::{mpsc, ring};

use crate::Target;

pub(super) struct Targets {
    pub(super) current: Target,
    /// `None` once it is closed.
    updates: Option<ring::Receiver<Target>>,
    /// `None` once the sync may finish.
    finish: Option<mpsc::Receiver<()>>,
    reached: Option<ring::Sender<Target>>,
    reported: Option<Target>,
}

impl Targets {
    pub(super) fn new(
        current: Target,
        updates: ring::Receiver<Target>,
        finish: Option<mpsc::Receiver<()>>,
        reached: Option<ring::Sender<Target>>,
    ) -> Self {
        Self { current, updates: Some(updates), finish, reached, reported: None }
    }

    /// Adopts the newest of the targets that have come.
    pub(super) fn catch_up(&mut self) {
        while let Some(update) = self.updates.as_mut().and_then(|updates| updates.try_recv().ok()) {
            self.adopt(update);
        }
    }

    /// Waits for a new target or the signal to finish. Dropping the future loses neither.
    pub(super) async fn changed(&mut self) {
        let update =
            async { if let Some(updates) = &mut self.updates { updates.recv().await } else { pending().await } };
        let finish = async { if let Some(finish) = &mut self.finish { finish.recv().await } else { pending().await } };
        select! {
            update = update => match update {
                Some(update) => self.adopt(update),
                None => self.updates = None,
            },
            // A signal that can no longer come counts as given. The glue drops it when another database has failed.
            _ = finish => self.finish = None,
        }
    }

    /// Reports that the database is at the current target. Returns whether the sync is then complete.
    pub(super) fn report_reached(&mut self) -> bool {
        if self.reported.replace(self.current) != Some(self.current) {
            self.reached.iter().for_each(|reached| _ = reached.send_lossy(self.current));
        }
        self.finish.is_none()
    }

    fn adopt(&mut self, update: Target) {
        if update.height > self.current.height {
            self.current = update;
        }
    }
}
