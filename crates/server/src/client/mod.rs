//! The client's side of a connection: a server's URL, with the token and the certificates to use for it.
//!
//! The command line and the follower both connect through this.

pub mod download;

use std::error::Error as _;
use std::path::Path;
use std::time::Duration;

use colestore_engine::{Error, Result};
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{self, Certificate, Channel, ClientTlsConfig};
use tonic::{Request, Status};

use crate::access::{read_certificates, read_text, read_token};
use crate::wire::pb::store_client::StoreClient;

const CONNECT_TIME: Duration = Duration::from_secs(10);
const PING_TIME: Duration = Duration::from_secs(30);
const STREAM_WINDOW: u32 = 4 << 20;

/// Larger than a stream's window, so that a stream that is not being read leaves room for other calls.
const CONNECTION_WINDOW: u32 = 2 * STREAM_WINDOW;

/// The generated client, on one connection. Clones share the connection.
pub type Client = StoreClient<Channel>;

/// How to reach one server.
#[derive(Clone)]
pub struct Endpoint {
    url: String,
    transport: transport::Endpoint,
    authorization: Option<AsciiMetadataValue>,
}

impl Endpoint {
    /// Checks the URL and reads the files, but does not connect. Without `ca_file`, the system's certificates are trusted.
    pub fn new(url: &str, token_file: Option<&Path>, ca_file: Option<&Path>) -> Result<Self> {
        let uri = parse_url(url)?;
        let mut transport = transport::Endpoint::from(uri.clone())
            .connect_timeout(CONNECT_TIME)
            .http2_keep_alive_interval(PING_TIME)
            .keep_alive_timeout(PING_TIME)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        if uri.scheme_str() == Some("https") {
            transport = transport.tls_config(tls_config(&uri, ca_file)?).map_err(|error| {
                Error::InvalidInput(format!("cannot set up TLS: {}; check --ca-file", root_cause(&error)))
            })?;
        }
        let token = token_file.map(read_token).transpose()?;
        let mut authorization: Option<AsciiMetadataValue> =
            token.and_then(|token| format!("Bearer {token}").parse().ok());
        if let Some(value) = &mut authorization {
            value.set_sensitive(true);
        }
        Ok(Self { url: url.to_owned(), transport, authorization })
    }

    /// The URL as it was given.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Opens a connection, which the current Tokio runtime then drives. The error is a message for people.
    pub async fn connect(&self) -> Result<Client, String> {
        match self.transport.connect().await {
            Ok(channel) => Ok(StoreClient::new(channel).max_decoding_message_size(i32::MAX as usize)),
            Err(error) => Err(format!("cannot reach {}: {}", self.url, root_cause(&error))),
        }
    }

    /// Attaches the token to a message.
    pub fn request<M>(&self, message: M) -> Request<M> {
        let mut request = Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }

    /// Says why a call failed, and names the server.
    pub fn describe(&self, status: &Status) -> String {
        let url = &self.url;
        match status.source() {
            Some(source) => format!(
                "the connection to {url} failed: {}; \
                 check that the server is running, and that this is its gRPC port and scheme",
                root_cause(source)
            ),
            None if status.message().is_empty() => format!("{url}: {}", status.code()),
            None => format!("{url}: {}", status.message()),
        }
    }
}

fn parse_url(url: &str) -> Result<http::Uri> {
    // This message does not repeat the URL, which may hold a password.
    if url.contains('@') {
        let message = "a server's URL holds no user or password; give a token with --token-file";
        return Err(Error::InvalidInput(message.to_owned()));
    }
    let is_plain = |uri: &http::Uri| {
        let Some((host, authority)) = uri.host().zip(uri.authority()) else { return false };
        let has_bad_port = uri.port().is_none() && authority != host;
        let has_path = uri.path() != "/" || uri.query().is_some();
        matches!(uri.scheme_str(), Some("http" | "https")) && !host.is_empty() && !has_bad_port && !has_path
    };
    let uri = url.parse().ok().filter(is_plain);
    uri.ok_or_else(|| Error::InvalidInput(format!("{url} is not a server's URL; write it like http://127.0.0.1:7600")))
}

fn tls_config(uri: &http::Uri, ca_file: Option<&Path>) -> Result<ClientTlsConfig> {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let config = ClientTlsConfig::new().domain_name(host).timeout(CONNECT_TIME);
    let Some(path) = ca_file else { return Ok(config.with_native_roots()) };
    // tonic would accept a file without certificates, and then trust nobody.
    read_certificates(path)?;
    Ok(config.ca_certificate(Certificate::from_pem(read_text(path)?)))
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
