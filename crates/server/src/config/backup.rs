//! The settings of a continuous backup.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::values;

/// With a `target`, the server backs its store up continuously.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct BackupSettings {
    pub target: Option<PathBuf>,
    pub name: Option<String>,
    #[serde(deserialize_with = "values::duration")]
    pub max_lag: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub snapshot_interval: Duration,
    #[serde(deserialize_with = "values::snapshots")]
    pub keep: Option<NonZeroUsize>,
}

impl Default for BackupSettings {
    fn default() -> Self {
        Self {
            target: None,
            name: None,
            max_lag: Duration::from_secs(10),
            snapshot_interval: Duration::from_secs(7 * 86_400),
            keep: None,
        }
    }
}

/// Whether a target names a directory. An empty one does not, and is refused when the server starts.
pub(super) fn is_directory(target: &Path) -> bool {
    !target.as_os_str().is_empty() && !target.to_string_lossy().contains("://")
}
