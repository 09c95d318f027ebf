//! From the listening socket to a call: the control thread accepts, a serving core keeps the connection, and its
//! router admits each call.

mod body;
mod connection;
pub(super) mod control;
pub(super) mod core;
mod http;
pub(super) mod router;
