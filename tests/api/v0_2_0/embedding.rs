//! The new calls for a program that embeds the server or the EVM.

#[cfg(feature = "server")]
#[test]
fn an_embedded_server_keeps_its_types() {
    use colestore::server::Embedded;

    let _: fn(Embedded, fn() -> Option<String>) -> Embedded = Embedded::health;
}

#[cfg(feature = "evm")]
#[test]
fn the_evms_database_keeps_its_types() {
    use colestore::evm::Database;
    use colestore::evm::revm::context::TxEnv;

    let _: fn(&Database<'static>, Vec<TxEnv>) = Database::prefetch;
    let _: fn(&Database<'static>, &'static [TxEnv]) = Database::prefetch;
}
