//! colestore as a database for [`commonware_glue::stateful`], in place of QMDB.
//!
//! [`Db`] goes wherever a QMDB does, alone or in a set, and [`p2p`] takes the place of the glue's module of that name.
//! Batches have the methods that QMDB's have.
//!
//! ```
//! use colestore_commonware::{Config, Db};
//! use commonware_glue::stateful::db::{DatabaseSet, Shared, Unmerkleized};
//! use commonware_runtime::{Runner, deterministic};
//!
//! type Accounts = Shared<Db<deterministic::Context, &'static str, u64>>;
//!
//! # let dir = tempfile::tempdir().unwrap();
//! let config = Config::new(dir.path(), ());
//! deterministic::Runner::default().start(|context| async move {
//!     // In a validator, the glue makes all of these calls but those on the batch.
//!     let accounts = Accounts::init(context, config, None).await;
//!     let batch = accounts.new_batches().await;
//!     let block = batch.write("alice", Some(100)).merkleize().await.unwrap();
//!     accounts.apply(block).await;
//!     assert!(accounts.finalize().await.durable().await);
//!
//!     assert_eq!(accounts.read().await.get(&"alice").await.unwrap(), Some(100));
//! });
//! ```
//!
//! Each module uses only the modules below it in this list.
//!
//! | Module | Job |
//! |---|---|
//! | `sync` | Builds a store from peers |
//! | `p2p` | Asks peers, and serves them |
//! | `db` | The database and its batches |
//! | `config`, `target`, `threads`, `error` | What all of those share |

#![forbid(unsafe_code)]
#![warn(missing_docs, unnameable_types)]

mod config;
mod db;
mod error;
pub mod p2p;
mod sync;
mod target;
mod threads;

pub use self::config::Config;
pub use self::db::{Db, Key, Merkleized, Scan, Staged, Unmerkleized, Value, View};
pub use self::error::{Error, Result};
pub use self::target::Target;
