//! What a restore must arrive at, and the means to stop it from another thread.

use std::fmt;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::context::StoreContext;
use crate::transfer::snapshot_file::{SnapshotInfo, rejected};
use crate::{Digest, Height, Result};

/// The block that [`Options::restore_to`](crate::Options::restore_to) must arrive at.
#[derive(Clone, Debug)]
#[must_use]
pub struct RestoreTarget {
    digest: Digest,
    height: Option<Height>,
    pub(crate) cancellation: Cancellation,
}

impl RestoreTarget {
    /// A block with the digest that you trust.
    pub fn new(digest: Digest) -> Self {
        Self { digest, height: None, cancellation: Cancellation::new() }
    }

    /// The block's height. An empty block has the digest of the block before it, so only this tells the two apart.
    pub fn height(self, height: Height) -> Self {
        Self { height: Some(height), ..self }
    }

    /// Lets another thread stop the restore.
    pub fn cancellation(self, cancellation: &Cancellation) -> Self {
        Self { cancellation: cancellation.clone(), ..self }
    }

    /// The digest, the height and the cancellation. Not part of the stable API.
    #[doc(hidden)]
    pub fn parts(&self) -> (Digest, Option<Height>, &Cancellation) {
        (self.digest, self.height, &self.cancellation)
    }

    /// Fails unless a snapshot file holds this block.
    pub(crate) fn check(&self, found: &SnapshotInfo) -> Result<()> {
        let SnapshotInfo { height, digest, .. } = *found;
        if digest != self.digest {
            return Err(rejected(format!(
                "it has the digest {digest} at height {height}, not the trusted {}",
                self.digest
            )));
        }
        match self.height {
            Some(wanted) if wanted != height => Err(rejected(format!("it has the height {height}, not {wanted}"))),
            _ => Ok(()),
        }
    }
}

/// Stops restores from another thread. Clones share one state.
///
/// A restore that is stopped removes its files, and fails with an [`Error::Io`](crate::Error::Io) of the kind
/// `Interrupted`. It cannot stop while its input blocks, so an input that may block should watch this too.
#[derive(Clone, Default)]
pub struct Cancellation(Arc<Mutex<Watched>>);

#[derive(Default)]
struct Watched {
    cancelled: bool,
    /// The stores being restored. Halting one makes each of its long tasks fail at its next step.
    stores: Vec<Weak<StoreContext>>,
}

impl Cancellation {
    /// One that is not cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stops the restores that use this, now and from now on. A store that is complete already is not affected.
    pub fn cancel(&self) {
        let mut watched = self.0.lock();
        watched.cancelled = true;
        watched.stores.drain(..).filter_map(|store| store.upgrade()).for_each(|store| store.cancel());
    }

    /// Whether [`cancel`](Self::cancel) has been called.
    pub fn is_cancelled(&self) -> bool {
        self.0.lock().cancelled
    }

    /// Runs `work`, and halts the store if this is cancelled meanwhile. Gives `None` in that case.
    pub(crate) fn watch<T>(&self, context: &Arc<StoreContext>, work: impl FnOnce() -> T) -> Option<T> {
        let store = Arc::downgrade(context);
        self.0.lock().stores.push(store.clone());
        let outcome = (!self.is_cancelled()).then(work);
        let mut watched = self.0.lock();
        watched.stores.retain(|other| !other.ptr_eq(&store));
        outcome.filter(|_| !watched.cancelled)
    }
}

impl fmt::Debug for Cancellation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cancellation").field("cancelled", &self.is_cancelled()).finish()
    }
}
