//! Which web pages may call the node from a browser.

use std::str::FromStr;

use reqwest::Url;
use serde::{Deserialize, Serialize};

/// The scheme, host and port of some pages, as a browser names them in its `Origin` header, or `*` for all pages.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub struct Origin(String);

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim() == "*" {
            return Ok(Self("*".to_owned()));
        }
        let is_origin = |url: &Url| {
            let is_bare = matches!(url.path(), "" | "/") && url.query().or(url.fragment()).is_none();
            is_bare && url.host_str().is_some_and(|host| !host.contains(['*', ','])) && !url.authority().contains('@')
        };
        let url = Url::parse(text).ok().filter(is_origin);
        url.map(|url| Self(format!("{}://{}", url.scheme(), url.authority()))).ok_or_else(|| {
            format!("{text:?} is not an origin; write it like https://app.example.org, with no path, or * for all")
        })
    }
}

impl TryFrom<String> for Origin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl Origin {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// Whether a page with this `Origin` header is on the browser's own host, or among the `allowed`.
pub fn is_allowed(header: &[u8], allowed: &[Origin]) -> bool {
    let url = str::from_utf8(header).ok().and_then(|text| Url::parse(text).ok());
    let is_local = |host: &str| ["localhost", "127.0.0.1", "[::1]"].contains(&host) || host.ends_with(".localhost");
    url.is_some_and(|url| url.host_str().is_some_and(is_local))
        || allowed.iter().any(|Origin(origin)| origin == "*" || origin.as_bytes() == header)
}
