//! What takes the backup's place in a build without the feature.

use std::time::Duration;

use colestore_engine::{Error, Result, Store};

use super::BackupStatus;
use crate::config::Settings;

pub(crate) enum BackupPlan {}

impl BackupPlan {
    pub fn new(server: &Settings) -> Result<Option<Self>> {
        match server.backup.target {
            Some(_) => Err(Error::InvalidInput("cannot back up: this build lacks the `backup` feature".to_owned())),
            None => Ok(None),
        }
    }

    pub fn start(&self, _: &Store) -> Result<Backup> {
        match *self {}
    }
}

pub(crate) enum Backup {}

impl Backup {
    pub fn status(&self) -> BackupStatus {
        match *self {}
    }

    pub fn stop(&self, _: Duration) {
        match *self {}
    }
}
