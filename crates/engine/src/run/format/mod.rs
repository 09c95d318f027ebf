//! The bytes of a run's files. `docs/format.md` specifies them.

pub(crate) mod filter;
pub(crate) mod height_index;
pub(crate) mod index;
pub(crate) mod index_file;
pub(crate) mod item;
pub(crate) mod merkle;
pub(crate) mod metadata;
pub(crate) mod metadata_table;
pub(crate) mod parts;
pub(crate) mod state;
pub(crate) mod stream;
pub(crate) mod table;
pub(crate) mod version_tree;
