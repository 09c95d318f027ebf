//! The damage that reads and background work have met since the store was opened.

use parking_lot::Mutex;

use super::StoreContext;
use crate::{Damage, Error, Result};

/// Damage in further files than this is neither kept nor logged.
const MAX_DAMAGED_FILES: usize = 16;

/// The first damage that was met in each file.
#[derive(Default)]
pub(super) struct KnownDamage(Mutex<Vec<Damage>>);

impl StoreContext {
    /// Passes a result on. If it reports damage, that is also logged and kept for the store's status.
    #[inline]
    pub(crate) fn noting_damage<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| self.note_damage(error))
    }

    #[cold]
    pub(crate) fn note_damage(&self, error: &Error) {
        let Some(damage) = Damage::of(error) else { return };
        let mut known = self.damage.0.lock();
        if known.len() < MAX_DAMAGED_FILES && known.iter().all(|other| other.path != damage.path) {
            tracing::error!("{error}");
            known.push(damage);
        }
    }

    pub(crate) fn damage(&self) -> Vec<Damage> {
        self.damage.0.lock().clone()
    }
}
