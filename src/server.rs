//! The gRPC server. `proto/colestore/v1/store.proto` defines its calls, and `docs/server.md` its settings and limits.
//!
//! ```
//! use colestore::server::{Config, Server};
//!
//! # let dir = tempfile::tempdir()?;
//! # let dir = dir.path();
//! let any_ports = "listen = { grpc = '127.0.0.1:0', http = '127.0.0.1:0' }";
//! let config: Config = format!("store.dir = {dir:?}\n{any_ports}").parse()?;
//! let server = Server::start(&config)?;
//! println!("listening on {}", server.grpc_address());
//! server.stop();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[doc(inline)]
pub use colestore_server::{Config, Embedded, Server, SnapshotSource};
