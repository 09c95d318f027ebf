//! What the commands need to know of a validator's directory: whose it is, and whether its disk takes writes.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{panic, thread};

use anyhow::{Context, Result};
use rustix::process::geteuid;
use rustix::thread::{Gid, Uid, capabilities, set_capabilities, set_thread_res_gid, set_thread_res_uid};

const PROBE_BYTES: usize = 4 << 20;

/// Runs `work`. Under root, the files that it makes belong to the owner of `dir`, whose service can then use them.
pub fn as_owner_of<T: Send>(dir: &Path, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let Some(owner) = dir.metadata().ok().filter(|owner| geteuid().is_root() && owner.uid() != 0) else {
        return work();
    };
    // This changes only one thread and those that it starts. They keep root's rights, as to a low port.
    let become_owner = || {
        let rights = capabilities(None)?;
        set_thread_res_gid(None, Gid::from_raw(owner.gid()), None)?;
        set_thread_res_uid(None, Uid::from_raw(owner.uid()), None)?;
        set_capabilities(None, rights)
    };
    let run = || {
        if let Err(error) = become_owner() {
            tracing::warn!("new files in {} will belong to root, and not to its owner: {error}", dir.display());
        }
        work()
    };
    thread::scope(|scope| scope.spawn(run).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// Fails if a validator could not write its data now. Commonware reports a failed write without the system's reason.
pub fn check_disks(validator: &Path) -> Result<()> {
    for dir in ["data/consensus", "data/state"].map(|name| validator.join(name)).iter().filter(|dir| dir.exists()) {
        let probe = || {
            let mut file = tempfile::tempfile_in(dir)?;
            file.write_all(&vec![1; PROBE_BYTES])?;
            file.sync_data()
        };
        probe().with_context(|| {
            format!("cannot write in {}; if its disk is full, free some space and start again", dir.display())
        })?;
    }
    Ok(())
}
