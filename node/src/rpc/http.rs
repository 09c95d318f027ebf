//! What the JSON-RPC port does beside calls over HTTP: CORS, the handshake of a WebSocket, and `/healthz`.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Method, StatusCode, header};
use jsonrpsee::server::{HttpRequest, HttpResponse};
use soketto::handshake::http::is_upgrade_request;
use tower::util::BoxCloneService;
use tower::{BoxError, ServiceExt};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use super::{Api, MAX_WEBSOCKETS, websocket};
use crate::origin;

/// A browser asks before it lets a page post JSON. It may remember the answer for this long.
const PREFLIGHT_LIFETIME: Duration = Duration::from_secs(600);

/// jsonrpsee's service, which answers a posted call or batch.
pub type Calls = BoxCloneService<HttpRequest, HttpResponse, BoxError>;

impl Api {
    fn allows(&self, origin: &HeaderValue) -> bool {
        origin::is_allowed(origin.to_str().unwrap_or_default(), &self.origins)
    }

    pub(super) fn cors(self: Arc<Self>) -> CorsLayer {
        CorsLayer::new()
            .allow_origin(AllowOrigin::predicate(move |origin, _| self.allows(origin)))
            .allow_methods([Method::GET, Method::POST])
            .allow_headers(AllowHeaders::mirror_request())
            .allow_private_network(true)
            .max_age(PREFLIGHT_LIFETIME)
    }

    pub(super) async fn serve_http(
        self: Arc<Self>,
        request: HttpRequest,
        calls: Calls,
    ) -> Result<HttpResponse, BoxError> {
        if is_upgrade_request(&request) {
            return Ok(self.upgrade(request, calls));
        }
        if request.uri().path() == "/healthz" && matches!(*request.method(), Method::GET | Method::HEAD) {
            return Ok(match self.chain.stall() {
                Some(stall) => text(StatusCode::SERVICE_UNAVAILABLE, &stall),
                None => text(StatusCode::OK, "ok"),
            });
        }
        calls.oneshot(request).await
    }

    fn upgrade(self: Arc<Self>, request: HttpRequest, calls: Calls) -> HttpResponse {
        // A browser lets any page open a WebSocket, so here it is the server that must refuse.
        if request.headers().get(header::ORIGIN).is_some_and(|origin| !self.allows(origin)) {
            return text(StatusCode::FORBIDDEN, "this page's origin is not in `cors` in node.toml");
        }
        let Ok(place) = self.websockets.clone().try_acquire_owned() else {
            return text(StatusCode::TOO_MANY_REQUESTS, &format!("{MAX_WEBSOCKETS} WebSockets are open already"));
        };
        websocket::accept(request, self, calls, place)
            .unwrap_or_else(|error| text(StatusCode::BAD_REQUEST, &error.to_string()))
    }
}

fn text(status: StatusCode, line: &str) -> HttpResponse {
    let mut response = HttpResponse::new(format!("{line}\n").into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}
