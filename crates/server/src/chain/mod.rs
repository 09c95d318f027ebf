//! Every change that the server makes to the store's blocks.

pub(crate) mod writer;
