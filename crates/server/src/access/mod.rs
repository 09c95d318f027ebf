//! Who may call: the server's tokens and its TLS certificate.
//!
//! Only hashes of the tokens are kept, and no message shows a token. A reload replaces all credentials or none.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use colestore_engine::{Error, Result};
use colestore_text as text;
use http::HeaderMap;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::{TlsAcceptor, rustls};
use tonic::Status;

use super::config::{Access, Listen};

const TOKEN_LENGTHS: std::ops::RangeInclusive<usize> = 16..=1024;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// What a call needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Permission {
    /// No token.
    Anyone,
    /// Either token.
    Read,
    /// The write token, for a call that changes how much history is kept, but no block. A follower takes these.
    Maintain,
    /// The write token, for a call that adds or removes blocks.
    Write,
}

/// The tokens and the certificate in force, and the files that they came from.
pub(super) struct Credentials {
    access: Access,
    listen: Listen,
    current: ArcSwap<Loaded>,
}

struct Loaded {
    /// `None` means that anyone may do anything.
    tokens: Option<Tokens>,
    tls: Option<TlsAcceptor>,
}

impl Loaded {
    fn read(access: &Access, listen: &Listen) -> Result<Self> {
        Ok(Self { tokens: Tokens::load(access, listen)?, tls: load_tls(access)? })
    }
}

impl Credentials {
    pub fn load(access: &Access, listen: &Listen) -> Result<Self> {
        let current = ArcSwap::from_pointee(Loaded::read(access, listen)?);
        Ok(Self { access: access.clone(), listen: listen.clone(), current })
    }

    /// Reads the same files again, and logs the outcome.
    pub fn reload(&self) -> Result<()> {
        let loaded = Loaded::read(&self.access, &self.listen).inspect_err(|error| {
            let cause = text::Escaped(&error.to_string()).to_string();
            tracing::error!("reload failed, so the old tokens and certificate stay in use: {cause}");
        })?;
        let tokens = loaded.tokens.is_some();
        let certificate = loaded.tls.is_some();
        self.current.store(Arc::new(loaded));
        tracing::info!(tokens, certificate, "reloaded");
        Ok(())
    }

    /// Refuses a request whose token does not give the permission.
    pub fn check(&self, headers: &HeaderMap, needed: Permission) -> Result<(), Status> {
        self.current.load().tokens.as_ref().map_or(Ok(()), |tokens| tokens.check(headers, needed))
    }

    /// What a new connection shakes hands with, if the server uses TLS.
    pub fn tls(&self) -> Option<TlsAcceptor> {
        self.current.load().tls.clone()
    }
}

struct Tokens {
    read: blake3::Hash,
    write: blake3::Hash,
}

impl Tokens {
    fn load(access: &Access, listen: &Listen) -> Result<Option<Self>> {
        let exposed = [listen.grpc, listen.http].into_iter().find(|address| !is_loopback(address));
        match (&access.read_token_file, &access.write_token_file, exposed) {
            (Some(read), Some(write), _) => {
                let hash = |path| read_token(path).map(|token| blake3::hash(token.as_bytes()));
                let read = hash(read)?;
                let write = hash(write)?;
                if read == write {
                    return Err(invalid("the read token equals the write token, so readers could write; change one"));
                }
                Ok(Some(Self { read, write }))
            }
            (None, None, Some(address)) if !access.allow_unauthenticated => Err(invalid(format_args!(
                "{address} is not a loopback address, so it needs --read-token-file and --write-token-file; \
                 to let in anyone who reaches it, give --allow-unauthenticated"
            ))),
            (None, None, _) => Ok(None),
            _ => Err(invalid("give both --read-token-file and --write-token-file, or neither")),
        }
    }

    fn check(&self, headers: &HeaderMap, needed: Permission) -> Result<(), Status> {
        if needed == Permission::Anyone {
            return Ok(());
        }
        let header = headers.get(http::header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
        let Some((_, token)) = header.split_at_checked(7).filter(|(word, _)| word.eq_ignore_ascii_case(b"bearer "))
        else {
            return Err(Status::unauthenticated("this server needs a token, as `authorization: Bearer TOKEN`"));
        };
        // `blake3::Hash` compares in constant time, and hashing first hides the tokens' lengths.
        let given = blake3::hash(token.trim_ascii());
        match (given == self.write, given == self.read) {
            (true, _) => Ok(()),
            (_, true) if needed == Permission::Read => Ok(()),
            (_, true) => Err(Status::permission_denied("this call needs the write token, and got the read token")),
            _ => Err(Status::unauthenticated("the token is not one of this server's")),
        }
    }
}

pub(super) fn is_loopback(address: &std::net::SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// The token in a file, without the white space around it.
pub fn read_token(path: &Path) -> Result<String> {
    let text = read_text(path)?;
    let token = text.trim();
    if !TOKEN_LENGTHS.contains(&token.len()) || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let cause = "a token is one word of 16 to 1,024 ASCII characters; make one with `openssl rand -hex 32`";
        return Err(in_file(path, cause));
    }
    Ok(token.to_owned())
}

/// The certificates in a PEM file: at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| in_file(path, "it holds no certificate in PEM form"))
}

fn load_tls(access: &Access) -> Result<Option<TlsAcceptor>> {
    let (cert_file, key_file) = match (&access.tls_cert_file, &access.tls_key_file) {
        (Some(cert), Some(key)) => (cert, key),
        (None, None) => return Ok(None),
        _ => return Err(invalid("give both --tls-cert-file and --tls-key-file, or neither")),
    };
    let certificates = read_certificates(cert_file)?;
    let key = PrivateKeyDer::from_pem_slice(read_text(key_file)?.as_bytes())
        .map_err(|_| in_file(key_file, "it holds no unencrypted private key in PEM form"))?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly with only a C compiler")]
    let provider = rustls::crypto::ring::default_provider();
    let mut config = rustls::ServerConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, key))
        .map_err(|error| in_file(key_file, format_args!("it does not suit {}: {error}", cert_file.display())))?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Some(Arc::new(config).into()))
}

pub fn read_text(path: &Path) -> Result<String> {
    text::read_to_string(path, MAX_FILE_BYTES).map_err(|error| in_file(path, error))
}

fn in_file(path: &Path, cause: impl Display) -> Error {
    invalid(format_args!("{}: {cause}", path.display()))
}

fn invalid(message: impl Display) -> Error {
    Error::InvalidInput(message.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_off_loopback_needs_tokens_or_the_waiver() {
        let allowed = |grpc: &str, http: &str, allow_unauthenticated| {
            let listen = Listen { grpc: grpc.parse().unwrap(), http: http.parse().unwrap() };
            Tokens::load(&Access { allow_unauthenticated, ..Access::default() }, &listen).is_ok()
        };
        for local in ["127.0.0.1:0", "127.8.0.1:0", "[::1]:0", "[::ffff:127.0.0.1]:0"] {
            assert!(allowed(local, local, false), "{local}");
        }
        for exposed in ["0.0.0.0:0", "[::]:0"] {
            assert!(!allowed(exposed, "127.0.0.1:0", false), "{exposed}");
            assert!(!allowed("127.0.0.1:0", exposed, false), "{exposed}");
            assert!(allowed(exposed, exposed, true), "{exposed}");
        }
    }
}
