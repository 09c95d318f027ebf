//! The adapter against the contracts of the glue's traits. `example/tests` runs a whole chain.

// The futures of a QMDB's state sync nest deeply.
#![recursion_limit = "256"]

mod database;
mod peers;
mod serving;
mod set;
mod sync;

use colestore::{Bytes, Options, Params};
use colestore_commonware::{Config, Merkleized, Unmerkleized};
use commonware_codec::RangeCfg;
use commonware_glue::stateful::db::{Shared, Unmerkleized as _};
use tempfile::TempDir;

type Db<E> = colestore_commonware::Db<E, String, Bytes>;
type Set<E> = Shared<Db<E>>;
type DbConfig = Config<RangeCfg<usize>>;

fn temp_dir() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Groups are so small that a few blocks have seals and merges.
fn config(dir: impl AsRef<std::path::Path>, preset: Params) -> DbConfig {
    let mut config = Config::new(dir.as_ref(), (..).into());
    config.params = preset.with_size_ratio(2);
    config.params.group_size = 8;
    config.options = Options::new().cache_bytes(64 << 10);
    config.recent_blocks = 16;
    config
}

/// The value that the block at `height` writes. One block in seven is larger than a piece of state sync.
fn value(height: u64) -> Bytes {
    vec![height as u8; if height % 7 == 3 { 9000 } else { 400 }].into()
}

/// Runs the block at `height`. Every fifth is empty.
async fn execute(batch: Unmerkleized<String, Bytes>, height: u64) -> Merkleized<String, Bytes> {
    let batch = match height % 5 {
        0 => batch,
        _ => batch.write(format!("key/{height}"), Some(value(height))).write(format!("key/{}", height / 3), None),
    };
    batch.merkleize().await.unwrap()
}
