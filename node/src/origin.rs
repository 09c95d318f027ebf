//! Which web pages may call the node from a browser.

use reqwest::Url;

/// Gives a scheme, host and port as a browser names them in its `Origin` header. `*` stands for all pages.
pub fn parse(text: &str) -> Result<String, String> {
    if text.trim() == "*" {
        return Ok("*".to_owned());
    }
    let is_origin = |url: &Url| {
        let is_bare = matches!(url.path(), "" | "/") && url.query().or(url.fragment()).is_none();
        is_bare && url.has_host() && !url.authority().contains(['*', ',', '@'])
    };
    let url = Url::parse(text).ok().filter(is_origin);
    url.map(|url| format!("{}://{}", url.scheme(), url.authority())).ok_or_else(|| {
        format!("{text:?} is not an origin; write it like https://app.example.org, with no path, or * for all")
    })
}

/// Whether a page with this `Origin` header is on the browser's own host, or among the `allowed`.
pub fn is_allowed(header: &str, allowed: &[String]) -> bool {
    let is_local = |host: &str| ["localhost", "127.0.0.1", "[::1]"].contains(&host) || host.ends_with(".localhost");
    Url::parse(header).is_ok_and(|url| url.host_str().is_some_and(is_local))
        || allowed.iter().any(|origin| origin == "*" || origin == header)
}
