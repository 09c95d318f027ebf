//! What calls may use only up to a limit: memory, pins and proposals, and threads.

pub(crate) mod leases;
pub(crate) mod limit;
pub(crate) mod workers;
