//! The new items of the feature `server`.

use std::path::{Path, PathBuf};

use colestore::server::{Config, Embedded, Server, SnapshotSource};
use colestore::{Options, RestoreTarget, Result, Store};

use crate::Shareable;

#[test]
fn the_server_and_its_embedded_store_keep_their_types() {
    fn with_any<Render: Fn() -> String + Send + Sync + 'static>() {
        let _: fn(Embedded, Render) -> Embedded = Embedded::extra_metrics;
    }
    with_any::<fn() -> String>();

    let _: fn(&Store) -> Embedded = Embedded::new;
    implements!(Embedded: Shareable + Clone + 'static);

    let _: fn(&Config, Embedded) -> Result<Server> = Server::start_embedded;
    let _: fn(&Server) -> Result<()> = Server::reload;
}

#[test]
fn a_snapshot_source_keeps_its_types() {
    fn with_any<Dir: AsRef<Path>, File: Into<PathBuf>, Url: Into<String>>() {
        let _: fn(Url) -> SnapshotSource = SnapshotSource::new;
        let _: [fn(SnapshotSource, File) -> SnapshotSource; 2] = [SnapshotSource::token_file, SnapshotSource::ca_file];
        let _: fn(&SnapshotSource, &Options, Dir, &RestoreTarget) -> Result<Store> = SnapshotSource::restore;
    }
    with_any::<&str, &str, &str>();

    implements!(SnapshotSource: Clone + Shareable + 'static);
}
