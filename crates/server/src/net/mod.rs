//! The way from a listening socket to a call.
//!
//! The control thread (`control`) accepts each connection and gives it to a serving core (`core`), which keeps it until
//! it closes (`connection`). The connection's `router` checks each call and passes it to its service, with a `deadline`
//! and with limits on its `body`. The control thread also serves the `http` port.

mod accept;
mod body;
mod connection;
pub(super) mod control;
pub(super) mod core;
mod deadline;
mod http;
mod padding;
pub(super) mod router;
