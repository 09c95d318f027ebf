//! Gives new files the owner and the permissions of a store's other files, whoever runs the process.
//!
//! An operator who imports blocks with `sudo` must not leave files that the service's user cannot write.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, fchown};

use super::os::{self, Facts};
use super::place::Place;

const ROOT: u32 = 0;

/// The file that new files take after, and the directory that new directories take after.
pub(super) struct Model {
    pub(super) dir: Place,
    pub(super) file: Place,
}

impl Model {
    /// Makes something that this process has just created like the model.
    ///
    /// Only root may give a file away. For anybody else this fails if the model has another owner.
    pub(super) fn apply(&self, created: &fs::File) -> io::Result<()> {
        let made = os::facts_of(created)?;
        let dir = self.dir.facts()?;
        let file = self.file.facts().ok();
        if let Some(mode) = mode_for(&made, &dir, file.as_ref()).filter(|&mode| mode != made.mode) {
            created.set_permissions(Permissions::from_mode(mode))?;
        }
        // A file of root's in another user's directory was left there by mistake, so it is no model for the owner.
        let owner = match file {
            Some(file) if file.user != ROOT || dir.user == ROOT => file,
            _ if made.user == ROOT && dir.user != ROOT => dir,
            _ => return Ok(()),
        };
        if owner.user == ROOT && made.user != ROOT {
            return Ok(());
        }
        if owner.group != made.group {
            // A user can only choose among their own groups. The file is usable without that.
            let _ = fchown(created, None, Some(owner.group));
        }
        if owner.user == made.user { Ok(()) } else { fchown(created, Some(owner.user), None) }
    }
}

/// The permissions that something new should have. A new store's first file keeps those that the umask gave it.
fn mode_for(made: &Facts, dir: &Facts, file: Option<&Facts>) -> Option<u32> {
    if made.is_dir() { Some(dir.mode | 0o700) } else { file.map(|file| file.mode & 0o666 | 0o600) }
}
