//! Gives a file that replaces another the same owner, group and permissions, as writing into the old one would keep them.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{XattrFlags, fremovexattr, fsetxattr, getxattr};

use crate::cli::note;

/// The attribute that holds a file's access control list, and the most bytes that an attribute can have.
const ACCESS_LIST: &str = "system.posix_acl_access";
const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;

const GROUP_BITS: u32 = 0o070;
const OTHERS_BITS: u32 = 0o007;

/// Makes `new` like the file at `path`, if there is one. What this user may not do is left out, with a warning.
pub(super) fn inherit(new: &File, path: &Path) -> io::Result<()> {
    let old = match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        found => found?,
    };
    let made = new.metadata()?;
    let keeps_group = made.gid() == old.gid() || fchown(new, None, Some(old.gid())).is_ok();
    let keeps_list = copy_access_list(new, path).is_ok();
    let mut mode = old.mode() & 0o777;
    if !(keeps_group && keeps_list) {
        // The group's rights would go to other users than before, so those get no more than everybody has.
        mode &= !GROUP_BITS | (mode & OTHERS_BITS) << 3;
    }
    let keeps_mode = new.set_permissions(Permissions::from_mode(mode)).is_ok() && keeps_list;
    let keeps_owner = made.uid() == old.uid() || fchown(new, Some(old.uid()), None).is_ok();

    let parts = [("owner", keeps_owner), ("group", keeps_group), ("permissions", keeps_mode)];
    let lost: Vec<_> = parts.into_iter().filter(|(_, is_kept)| !is_kept).map(|(name, _)| name).collect();
    if !lost.is_empty() {
        note(format_args!("warning: {} is replaced, and cannot keep its {}", path.display(), lost.join(" and ")));
    }
    Ok(())
}

fn copy_access_list(new: &File, path: &Path) -> rustix::io::Result<()> {
    let mut list = vec![0; MAX_ATTRIBUTE_BYTES];
    match getxattr(path, ACCESS_LIST, &mut list[..]) {
        Ok(len) => fsetxattr(new, ACCESS_LIST, &list[..len], XattrFlags::empty()),
        // The old file has none, but the new one may have got the directory's default list.
        Err(_) => {
            let _ = fremovexattr(new, ACCESS_LIST);
            Ok(())
        }
    }
}
