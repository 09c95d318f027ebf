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

pub(crate) use self::chunks::{ChunkChecksums, ChunkWriter, file_len, section_len};
pub(crate) use self::eras::{EraStart, StatedEra, era_section};
pub(crate) use self::head::Head;
pub use self::head::SnapshotInfo;
pub(crate) use self::metadata::{metadata_sections, receive_metadata};
pub(crate) use self::reader::SnapshotReader;
use crate::Error;

pub(crate) fn rejected(cause: impl ToString) -> Error {
    Error::BadSnapshot(cause.to_string())
}
