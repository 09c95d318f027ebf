//! The bytes of a snapshot file, which `export` writes and `restore` reads. `docs/format.md` defines them.
//!
//! ```text
//! chunks, each with a checksum ─► head section │ a run's section, state pages, version pages │ ... │ blocks │ ... │ end
//! ```
//!
//! Under `compact`, each era's runs follow a section of that era's own.

mod chunks;
mod eras;
mod head;
mod metadata;
mod reader;

pub(super) use self::chunks::{ChunkChecksums, ChunkWriter, file_len, section_len};
pub(super) use self::eras::{EraStart, StatedEra, era_section};
pub(super) use self::head::Head;
pub use self::head::SnapshotInfo;
pub(super) use self::metadata::{metadata_sections, receive_metadata};
pub(super) use self::reader::SnapshotReader;
use crate::Error;

pub(super) fn rejected(cause: impl ToString) -> Error {
    Error::BadSnapshot(cause.to_string())
}
