//! Reads `node.toml` as the store's server reads its settings: in any usual encoding, and with quoted numbers too.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;

use anyhow::{Result, anyhow};
use colestore::HashFunction;
use colestore_text::{Escaped, Quoted, line_at, parse_u64};
use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn read_text(path: &Path) -> Result<String> {
    Ok(colestore_text::read_to_string(path, MAX_FILE_BYTES)?)
}

/// No error quotes a whole line, since someone may have pasted a secret into it.
pub fn from_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    if text.parse::<toml::Table>().is_err() {
        // The server's reader fails at the same place, and explains the usual mistakes, such as curly quotes.
        text.parse::<colestore::server::Config>()?;
    }
    toml::from_str(text).map_err(|error| {
        let line = line_at(text, error.span().map_or(0, |span| span.start));
        anyhow!("line {line}: {}", Escaped(error.message().trim_end()))
    })
}

fn parsed<'de, D: Deserializer<'de>, T>(input: D, parse: fn(&str) -> Result<T, String>) -> Result<T, D::Error> {
    match toml::Value::deserialize(input)? {
        toml::Value::String(text) => parse(text.trim()),
        toml::Value::Integer(number) => parse(&number.to_string()),
        other => Err(format!("expected a whole number or a quoted string, but found {}", other.type_str())),
    }
    .map_err(Error::custom)
}

pub fn number<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    parsed(input, parse_u64)
}

pub fn number_or_all<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, |text| if text.eq_ignore_ascii_case("all") { Ok(None) } else { parse_u64(text).map(Some) })
}

pub fn hash<'de, D: Deserializer<'de>>(input: D) -> Result<HashFunction, D::Error> {
    parsed(input, |text| text.parse().map_err(|error: colestore::ParseError| error.to_string()))
}

/// `HOST:PORT`. A name is looked up once, and of its addresses IPv4 is preferred.
pub fn address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    parsed(input, |text| {
        let found = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
        found.ok_or_else(|| format!("{} is not an address; write it like 127.0.0.1:8545", Quoted(text)))
    })
}
