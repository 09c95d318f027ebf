//! Turns what the user typed into a place that holds objects. Nothing is contacted yet.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::aws::AmazonS3Builder;
use object_store::http::HttpBuilder;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, RetryConfig};
use reqwest::Url;

use super::Environment;
use super::http::Client;
use crate::error::{Error, Result};

pub(super) enum Place {
    Directory(PathBuf),
    Bucket(Arc<dyn ObjectStore>),
    /// It can only get objects.
    WebServer(Arc<dyn ObjectStore>),
}

impl Place {
    pub(super) fn parse(location: &Path, environment: &Environment) -> Result<Self> {
        let url = location.to_str().and_then(|text| text.split_once("://"));
        let url = url.filter(|(scheme, _)| scheme.chars().all(|c| c.is_ascii_alphanumeric()));
        match url.map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest)) {
            None if location.as_os_str().is_empty() => Err(Error::invalid("the target of a backup is empty")),
            None => Ok(Self::Directory(location.to_owned())),
            Some((scheme, rest)) if scheme == "s3" => bucket(rest, environment).map(Self::Bucket),
            Some((scheme, rest)) if scheme == "http" || scheme == "https" => {
                let url = plain_url(&format!("{scheme}://{}", rest.trim_end_matches('/')), "a backup's URL")?;
                let builder = HttpBuilder::new().with_url(url.as_str()).with_retry(no_retries());
                let store = builder.with_http_connector(Client::new(&url, environment)?).build();
                Ok(Self::WebServer(Arc::new(store.map_err(Error::invalid)?)))
            }
            Some((scheme, _)) => Err(Error::invalid(format_args!(
                "{scheme}:// is not supported; a target is a directory, s3://BUCKET/PREFIX, or for reading an http(s) URL"
            ))),
        }
    }
}

/// [`Target`](super::Target) tries again by itself, in more cases, and can be stopped meanwhile.
fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

/// The message does not repeat the URL, which may hold a password or a signature.
fn plain_url(text: &str, what: &str) -> Result<Url> {
    let is_plain = |url: &Url| {
        let has_secret = !url.username().is_empty() || url.password().is_some() || url.query().is_some();
        let is_valid = url.as_str().parse::<http::Uri>().is_ok() && url.fragment().is_none();
        matches!(url.scheme(), "http" | "https") && is_valid && !has_secret
    };
    Url::parse(text).ok().filter(is_plain).ok_or_else(|| {
        Error::invalid(format_args!("{what} must be like https://HOST:PORT/PATH, with no user, password or query"))
    })
}

fn bucket(bucket_and_prefix: &str, environment: &Environment) -> Result<Arc<dyn ObjectStore>> {
    let (bucket, prefix) = bucket_and_prefix.split_once('/').unwrap_or((bucket_and_prefix, ""));
    let is_name = bucket.starts_with(|c: char| c.is_ascii_alphanumeric())
        && bucket.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    // A secret key in the URL may hold a slash, and so end in the prefix.
    let prefix = object_store::path::Path::parse(prefix).ok().filter(|_| is_name && !prefix.contains(['@', '?']));
    let prefix = prefix.ok_or_else(|| {
        Error::invalid("a bucket's URL must be like s3://BUCKET/PREFIX; its keys and endpoint go in the AWS variables")
    })?;
    environment.keys()?;
    let region = environment.region()?;
    let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
    let endpoint = environment.endpoint()?.unwrap_or_else(|| format!("https://s3.{region}.{domain}"));
    let endpoint = plain_url(&endpoint, "the endpoint of S3")?;
    let store = AmazonS3Builder::new()
        .with_bucket_name(bucket)
        .with_region(region)
        .with_endpoint(endpoint.as_str())
        .with_credentials(Arc::new(environment.clone()))
        .with_http_connector(Client::new(&endpoint, environment)?)
        .with_retry(no_retries())
        .build();
    Ok(Arc::new(PrefixStore::new(store.map_err(Error::invalid)?, prefix)))
}
