//! Adds to a target what it lacks: once, or continuously.

mod blocks;
mod continuous;
mod lease;
mod relation;
mod settings;
mod snapshot;
mod uploader;
mod writer;

use std::sync::Arc;

pub use self::continuous::{Continuous, ContinuousStatus};
pub use self::settings::{Settings, name_of_dir, name_of_url};
use self::writer::Writer;
use crate::error::{Error, Result};
use crate::inspect::Listing;
use crate::source::Source;
use crate::target::Target;

/// [`create`] gives up on a source that has pruned or rewound under it this often.
const MAX_MOVES: u32 = 10;

/// What [`create`] did.
#[derive(Clone, Debug)]
pub struct Created {
    /// What the target holds now.
    pub listing: Listing,
    /// How many full snapshots were added.
    pub snapshots: u64,
    /// How many blocks were added.
    pub blocks: u64,
    /// The bytes of the objects that were stored.
    pub bytes: u64,
}

/// Adds what the target lacks, up to the source's newest block: the blocks since the last backup, and a full snapshot
/// if one is due or there is a gap.
///
/// If it is cut short, the target covers what it covered before, or more. Only after a fork may it cover less.
pub fn create(source: Arc<dyn Source>, target: &Target, settings: &Settings) -> Result<Created> {
    settings.validate()?;
    let mut writer = Writer::open(source, target, settings)?;
    let mut moves = 0;
    loop {
        match writer.step() {
            Ok(()) if writer.is_done() => return writer.close(),
            Ok(()) => {}
            Err(Error::Moved(_)) if moves < MAX_MOVES => moves += 1,
            Err(error) => return Err(error),
        }
        writer.rest()?;
    }
}
