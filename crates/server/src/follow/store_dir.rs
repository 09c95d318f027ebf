//! A follower's directory, held open for as long as the server runs.
//!
//! An operator may move a store aside and put another under its name. A follower that went by the name would then
//! install its next snapshot over that other store. So it reaches its files through the open directory.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use colestore_engine::{Error, Result};

pub(crate) struct StoreDir {
    file: File,
    name: PathBuf,
    route: PathBuf,
}

impl StoreDir {
    pub fn open(name: &Path) -> Result<Self> {
        let file = File::open(name).map_err(|error| Error::io("open", name, error))?;
        let by_descriptor = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
        // Without `/proc`, only the calls of `check_in_place` guard the name.
        let route = if leads_to(&by_descriptor, &file) { by_descriptor } else { name.to_owned() };
        Ok(Self { file, name: name.to_owned(), route })
    }

    /// The path that the operator gave, for messages.
    pub fn name(&self) -> &Path {
        &self.name
    }

    /// A path that leads to this directory wherever it is moved. Whoever uses it must keep `self` alive meanwhile, or the
    /// descriptor's number could come to mean another file.
    pub fn route(&self) -> &Path {
        &self.route
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Puts the name in the place of the route, in a message that the engine made.
    pub fn with_name(&self, message: &str) -> String {
        message.replace(&format!("{}/", self.route.display()), &format!("{}/", self.name.display()))
    }

    /// Fails if the name no longer leads to this directory.
    pub fn check_in_place(&self) -> Result<()> {
        if leads_to(&self.name, &self.file) {
            return Ok(());
        }
        let cause = "the directory was moved or replaced while the server ran; start the server again on the right one";
        Err(Error::io("go on following in", &self.name, io::Error::other(cause)))
    }
}

fn leads_to(path: &Path, file: &File) -> bool {
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    matches!((fs::metadata(path).map(identity), file.metadata().map(identity)), (Ok(named), Ok(held)) if named == held)
}
