//! A `STORE` argument as what a backup reads from.

use std::io::Write;
use std::sync::Arc;

use colestore_backup::{Error, Part, Result, Source, SourceStatus, VisitPart};
use colestore_engine::internal::{BlockPart, Selection};

use crate::cli::{Exit, Failure, Target};
use crate::{BlockInfo, Digest, Height};

/// A server may rewind between the two calls that its status takes. It gets this many tries.
const STATUS_TRIES: usize = 10;

pub(super) fn of(store: Box<dyn Target>) -> Arc<dyn Source> {
    match store.local() {
        Some(store) => Arc::new(store.clone()),
        None => Arc::new(Server(store)),
    }
}

struct Server(Box<dyn Target>);

impl Server {
    fn status_once(&self) -> Result<SourceStatus> {
        let status = self.0.status().map_err(error_of)?;
        let newest = status.height.map(|height| self.block(height)).transpose()?;
        Ok(SourceStatus { params: status.params, newest, lowest_read: status.lowest_read })
    }
}

impl Source for Server {
    fn status(&self) -> Result<SourceStatus> {
        let mut tries = (1..STATUS_TRIES).map(|_| self.status_once());
        tries.find(|status| !matches!(status, Err(Error::Moved(_)))).unwrap_or_else(|| self.status_once())
    }

    fn block(&self, height: Height) -> Result<BlockInfo> {
        self.0.block(height).map_err(error_of)
    }

    /// The parent is part of the same export, which shows that all blocks are of one fork.
    fn export_blocks(&self, parent: Height, last: Height, visit: &mut VisitPart<'_>) -> Result<()> {
        let mut visitors_error = None;
        let selection = Selection::Blocks { from: Some(parent), to: Some(last) };
        let exported = self.0.export_blocks(selection, true, &mut |part, hashes| {
            let part = match (part, hashes.map(|hashes| hashes.digest)) {
                (BlockPart::Write { height, key, value }, _) => Part::Write { height, key, value },
                (BlockPart::End { height, metadata }, Some(digest)) => Part::End { height, digest, metadata },
                (BlockPart::End { .. }, None) => {
                    return Err(Failure::failed("the server sent a block without its digest"));
                }
            };
            visit(part, hashes.and_then(|hashes| hashes.chain_hash))
                .map_err(|error| Failure::failed(visitors_error.insert(error)))
        });
        exported.map(drop).map_err(|failure| visitors_error.unwrap_or_else(|| error_of(failure)))
    }

    fn export_snapshot(&self, height: Height, output: &mut dyn Write) -> Result<Digest> {
        Ok(self.0.export(Some(height), output).map_err(error_of)?.digest)
    }
}

fn error_of(failure: Failure) -> Error {
    match failure.exit {
        Exit::NoSuchHeight => Error::Moved(failure.message),
        Exit::BadInput => Error::InvalidInput(failure.message),
        _ => Error::Unavailable(failure.message),
    }
}
