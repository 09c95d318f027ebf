//! The server's continuous backup, which `colestore-backup` does on threads of its own.

#[cfg_attr(not(feature = "backup"), path = "absent.rs")]
mod continuous;

use std::time::Duration;

use colestore_engine::Height;

pub(crate) use self::continuous::{Backup, BackupPlan};

/// A continuous backup at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct BackupStatus {
    pub target: String,
    /// The backups cover every block that the store had this long ago.
    pub age: Duration,
    /// The age that the settings allow.
    pub max_lag: Duration,
    /// The highest block that can be restored.
    pub height: Option<Height>,
    /// The last error, unless the backup has caught up since.
    pub problem: Option<String>,
    pub errors: u64,
}

impl BackupStatus {
    /// What the operator should know, if the backup is failing or behind.
    pub fn warning(&self) -> Option<String> {
        let behind = format!("the backup in {} is {} s behind", self.target, self.age.as_secs());
        match &self.problem {
            Some(problem) => Some(format!("{behind}, and is trying again: {problem}")),
            None => (self.age > self.max_lag).then_some(behind),
        }
    }
}
