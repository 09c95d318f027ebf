//! The damage that reads and background work have met since the store was opened.

use std::path::PathBuf;

use parking_lot::Mutex;

use super::StoreContext;
use crate::{Error, Result};

/// Damage in further files than this is neither kept nor logged.
const MAX_DAMAGED_FILES: usize = 16;

/// One damaged place.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Damage {
    /// The file, or the directory if intact files do not fit together.
    pub path: PathBuf,
    /// Where in the file the damage starts.
    pub offset: u64,
    /// What is wrong.
    pub cause: String,
}

impl Damage {
    pub(crate) fn of(error: &Error) -> Option<Self> {
        let Error::Damaged { path, offset, cause } = error else { return None };
        Some(Self { path: path.clone(), offset: *offset, cause: (*cause).to_owned() })
    }
}

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} is damaged at offset {}: {}", self.path.display(), self.offset, self.cause)
    }
}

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
