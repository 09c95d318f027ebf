//! Gives the store that a follower has built the owner and the permissions of the one that it replaces.
//!
//! They would otherwise be those of the process. After one run under `sudo`, the service's user could not open the store.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

use colestore_engine::internal::MANIFEST_NAME;
use rustix::fs::{Dir, Mode, OFlags, openat};

use crate::follow::store_dir::StoreDir;

const ROOT: u32 = 0;

/// Makes the directories at and below `name` like the store's directory, and the files like its manifest.
///
/// Only root can give a file away, so a failure is logged, and the follower goes on.
pub(super) fn adopt(dir: &StoreDir, name: &str) {
    let adopt = || {
        let models = Models { dir: dir.file().metadata()?, file: dir.route().join(MANIFEST_NAME).metadata()? };
        models.apply_below(dir.file(), name)
    };
    if let Err(error) = adopt() {
        let dir = dir.name().display();
        tracing::warn!(%dir, %error, "cannot give the new store the owner and the permissions of the old one");
    }
}

struct Models {
    dir: Metadata,
    file: Metadata,
}

impl Models {
    /// Goes on after a failure, and returns the first.
    fn apply_below(&self, parent: &File, name: impl rustix::path::Arg) -> io::Result<()> {
        // The store's owner can write here, and must not be able to lead root to other files by a link.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(openat(parent, name, flags, Mode::empty())?);
        if !file.metadata()?.is_dir() {
            return apply(&file, &self.file, self.file.mode() & 0o666 | 0o600);
        }
        let mut outcome = Ok(());
        for entry in Dir::read_from(&file)? {
            let entry = entry?;
            if ![c".", c".."].contains(&entry.file_name()) {
                outcome = outcome.and(self.apply_below(&file, entry.file_name()));
            }
        }
        outcome.and(apply(&file, &self.dir, self.dir.mode() & 0o7777 | 0o700))
    }
}

fn apply(file: &File, model: &Metadata, mode: u32) -> io::Result<()> {
    let own = file.metadata()?;
    let has_mode = own.mode() & 0o7777 == mode;
    if has_mode && (own.uid(), own.gid()) == (model.uid(), model.gid()) {
        return Ok(());
    }
    if !has_mode {
        file.set_permissions(Permissions::from_mode(mode))?;
    }
    // A user who cannot change the owner may still be in the group.
    let group = fchown(file, None, Some(model.gid()));
    // A volume often belongs to root and is open to the service's user. Root loses nothing by that user's files.
    if model.uid() != ROOT {
        fchown(file, Some(model.uid()), None).and(group)?;
    }
    file.sync_all()
}
