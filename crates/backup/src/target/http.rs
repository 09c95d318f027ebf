//! The HTTP client beneath `object_store`. It follows no redirect, so requests go only where the user has said.
//!
//! S3's error replies can repeat a request's access key and session token. So only a reply's status and its error code
//! get past this module.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use http::StatusCode;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
};
use reqwest::Url;

use super::Environment;
use crate::error::{Error, Result};

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// S3 closes a connection that has been idle for about twice as long.
const IDLE_TIME: Duration = Duration::from_secs(10);
/// An error's code is within this many bytes of a reply's start.
const ERROR_HEAD_LEN: usize = 1024;

/// A reply that says neither success, nor that an object is missing, nor that a condition failed.
#[derive(Debug, thiserror::Error)]
#[error("the server answered {status}{}{}", .code.as_ref().map(|code| format!(" ({code})")).unwrap_or_default(), self.remedy())]
pub(super) struct Refusal {
    status: StatusCode,
    code: Option<String>,
}

impl Refusal {
    /// Whether the same request may succeed later.
    pub(super) fn is_passing(&self) -> bool {
        // S3 answers 409 to one of two conditional writes that meet, and 400 to an upload that stalled.
        matches!(self.status.as_u16(), 408 | 409 | 429 | 500 | 502..=504)
            || matches!(self.code.as_deref(), Some("RequestTimeout" | "IncompleteBody"))
    }

    fn remedy(&self) -> &'static str {
        match (self.status.as_u16(), self.code.as_deref()) {
            (_, Some("NoSuchBucket")) => "; create the bucket first",
            (_, Some("PermanentRedirect" | "AuthorizationHeaderMalformed")) => {
                "; set AWS_REGION to the bucket's region"
            }
            (300..=399, _) => "; redirects are not followed, so give the final address",
            (401 | 403, _) => "; check the keys, and that they may list the bucket and get, put and delete its objects",
            _ => "",
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Client(reqwest::Client);

impl Client {
    pub(super) fn new(url: &Url, environment: &Environment) -> Result<Self> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("colestore/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIME)
            .pool_idle_timeout(IDLE_TIME)
            .http1_only()
            .tls_backend_preconfigured(tls_config(url, environment)?);
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        if host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback()) {
            builder = builder.no_proxy();
        }
        builder.build().map(Self).map_err(|error| Error::invalid(format_args!("cannot set up HTTP: {error}")))
    }
}

fn tls_config(url: &Url, environment: &Environment) -> Result<rustls::ClientConfig> {
    let mut roots = rustls::RootCertStore::empty();
    if url.scheme() == "https" {
        let found = match environment.get("AWS_CA_BUNDLE") {
            Some(path) => rustls_native_certs::load_certs_from_paths(Some(path.as_ref()), None),
            None => rustls_native_certs::load_native_certs(),
        };
        if roots.add_parsable_certificates(found.certs).0 == 0 {
            return Err(Error::invalid("found no certificates to trust; set AWS_CA_BUNDLE to a PEM file of them"));
        }
    }
    #[allow(deprecated, reason = "the server uses ring too, which builds with only a C compiler")]
    let provider = rustls::crypto::ring::default_provider();
    let versions =
        rustls::ClientConfig::builder_with_provider(Arc::new(provider)).with_safe_default_protocol_versions();
    Ok(versions.map_err(Error::invalid)?.with_root_certificates(roots).with_no_client_auth())
}

impl HttpConnector for Client {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Client {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = self.0.call(request).await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let code = error_code(body).await;
        match status {
            StatusCode::NOT_FOUND | StatusCode::PRECONDITION_FAILED if code.as_deref() != Some("NoSuchBucket") => {
                Ok(HttpResponse::from_parts(head, String::new().into()))
            }
            _ => Err(HttpError::new(HttpErrorKind::Unknown, Refusal { status, code })),
        }
    }
}

async fn error_code(body: HttpResponseBody) -> Option<String> {
    let mut chunks = body.bytes_stream();
    let mut head = Vec::new();
    while head.len() < ERROR_HEAD_LEN
        && let Some(Ok(chunk)) = chunks.next().await
    {
        head.extend_from_slice(&chunk);
    }
    let head = String::from_utf8_lossy(&head);
    let (code, _) = head.split_once("<Code>")?.1.split_once("</Code>")?;
    (code.len() <= 64 && code.bytes().all(|byte| byte.is_ascii_alphanumeric())).then(|| code.to_owned())
}
