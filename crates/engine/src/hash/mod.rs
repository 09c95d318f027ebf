//! Hashing in bulk: many short messages at once, and binary Merkle trees. `colestore-proof` defines what is hashed.

pub(crate) mod batch;
pub(crate) mod binary_tree;
mod blake3_lanes;
