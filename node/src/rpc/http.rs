//! What the JSON-RPC port does for browsers.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::origin::{self, Origin};

/// A browser asks before it lets a page post JSON. It may remember the answer for this long.
const PREFLIGHT_LIFETIME: Duration = Duration::from_secs(600);

pub fn cors(allowed: Arc<[Origin]>) -> CorsLayer {
    CorsLayer::new()
        .allow_origin(AllowOrigin::predicate(move |header, _| origin::is_allowed(header.as_bytes(), &allowed)))
        .allow_methods([Method::GET, Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        .allow_private_network(true)
        .max_age(PREFLIGHT_LIFETIME)
}
