//! The items of the feature `server`.

use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;

use colestore::server::{Config, Server};
use colestore::{Error, Result};

use crate::{Data, Shareable};

#[test]
fn the_server_and_its_configuration_keep_their_types() {
    fn with_any<P: AsRef<Path>>() {
        let _: fn(P) -> Result<Config> = Config::read;
    }
    with_any::<&str>();
    implements!(Config: Data + Default + Eq + FromStr<Err = Error>);

    let _: fn(&Config) -> Result<Server> = Server::start;
    let _: [fn(&Server) -> SocketAddr; 2] = [Server::grpc_address, Server::http_address];
    let _: fn(Server) = Server::stop;
    implements!(Server: Shareable + 'static);
}
