//! Every change to the store's blocks, and telling subscribers of it.

mod events;
pub(crate) mod writer;
