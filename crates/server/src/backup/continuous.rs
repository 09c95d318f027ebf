//! Starts a continuous backup from the server's settings.

use std::sync::Arc;
use std::time::Duration;

use colestore_backup::{self as backup, Continuous, Environment, Target};
use colestore_engine::{Error, Result, Store};

use super::BackupStatus;
use crate::config::Settings;

/// A target and settings that have been checked. Nothing has been contacted.
pub(crate) struct BackupPlan {
    target: Target,
    settings: backup::Settings,
}

impl BackupPlan {
    /// Returns `None` if the settings ask for no backup.
    pub fn new(server: &Settings) -> Result<Option<Self>> {
        let wanted = &server.backup;
        let Some(location) = &wanted.target else { return Ok(None) };
        let target = Target::new(location, &Environment::of_process()).map_err(refusal)?;
        let name = wanted.name.clone().unwrap_or_else(|| backup::name_of_dir(server.store.dir()));
        let settings = backup::Settings {
            max_lag: wanted.max_lag,
            snapshot_interval: wanted.snapshot_interval,
            keep: wanted.keep,
            ..backup::Settings::new(name)
        };
        Continuous::check(&target, &settings).map_err(refusal)?;
        Ok(Some(Self { target, settings }))
    }

    pub fn start(&self, store: &Store) -> Result<Backup> {
        let continuous = Continuous::start(Arc::new(store.clone()), &self.target, &self.settings).map_err(refusal)?;
        Ok(Backup { continuous, target: self.target.to_string(), max_lag: self.settings.max_lag })
    }
}

fn refusal(error: backup::Error) -> Error {
    match error {
        backup::Error::Store(error) => error,
        error => Error::InvalidInput(format!("cannot back up: {error}")),
    }
}

/// It keeps the store open until it is stopped.
pub(crate) struct Backup {
    continuous: Continuous,
    target: String,
    max_lag: Duration,
}

impl Backup {
    pub fn status(&self) -> BackupStatus {
        let status = self.continuous.status();
        BackupStatus {
            target: self.target.clone(),
            age: status.age,
            max_lag: self.max_lag,
            height: status.height,
            problem: status.last_error.filter(|_| status.is_failing).map(|(_, message)| message),
            errors: status.errors,
        }
    }

    /// Spends up to `grace` on storing the newest blocks.
    pub fn stop(&self, grace: Duration) {
        self.continuous.stop(grace);
    }
}
