//! The HTTP port: the status page, `/metrics`, `/healthz` and `/readyz`.
//!
//! A connection gets one reply, and a few seconds to take it.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use colestore_text::Escaped;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::accept::{ConnectionGuard, accept};
use crate::access::{Permission, is_loopback};
use crate::metrics::Exporter;
use crate::state::Shared;
use crate::status_page::{self, StatusPage};

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const CONNECTION_TIME: Duration = Duration::from_secs(10);

pub(super) struct HttpServer {
    shared: Arc<Shared>,
    exporter: Option<Exporter>,
    status_page: Rc<StatusPage>,
    /// Whether other hosts can reach the port. Only then do its pages need a token.
    exposed: bool,
}

impl HttpServer {
    pub fn new(
        shared: Arc<Shared>,
        exporter: Option<Exporter>,
        status_page: Rc<StatusPage>,
        address: SocketAddr,
    ) -> Self {
        Self { shared, exporter, status_page, exposed: !is_loopback(&address) }
    }

    pub async fn serve(self, listener: &TcpListener) {
        let server = Rc::new(self);
        tokio::join!(server.status_page.record(&server.shared), server.accept_connections(listener));
    }

    async fn accept_connections(self: &Rc<Self>, listener: &TcpListener) {
        let open = Arc::<AtomicUsize>::default();
        loop {
            let (socket, _) = accept(listener).await;
            if open.load(Relaxed) >= MAX_CONNECTIONS {
                continue;
            }
            let server = self.clone();
            let guard = ConnectionGuard::new(&open, None);
            tokio::task::spawn_local(async move {
                let _guard = guard;
                let answer = |request| std::future::ready(Ok::<_, Infallible>(server.answer(&request)));
                let connection = hyper::server::conn::http1::Builder::new()
                    .keep_alive(false)
                    .half_close(true)
                    .max_buf_size(MAX_REQUEST_BYTES)
                    .serve_connection(TokioIo::new(socket), hyper::service::service_fn(answer));
                drop(tokio::time::timeout(CONNECTION_TIME, connection).await);
            });
        }
    }

    fn answer<B>(&self, request: &Request<B>) -> Response<String> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return text(StatusCode::METHOD_NOT_ALLOWED, "use GET");
        }
        match request.uri().path() {
            "/healthz" => verdict(self.shared.failure()),
            "/readyz" => verdict(self.shared.readiness().err()),
            "/metrics" => self.check_token(request).unwrap_or_else(|| self.metrics()),
            "/" => self.status_page(request),
            "/status.json" => self.check_token(request).unwrap_or_else(|| self.status_report()),
            path => match status_page::asset(path) {
                Some((content_type, body)) => page(StatusCode::OK, content_type, body.to_owned()),
                None => {
                    text(StatusCode::NOT_FOUND, "this port serves a status page at /, /metrics, /healthz and /readyz")
                }
            },
        }
    }

    /// The refusal, if the request needs a token and has no valid one.
    fn check_token<B>(&self, request: &Request<B>) -> Option<Response<String>> {
        if !self.exposed {
            return None;
        }
        let refusal = self.shared.credentials.check(request.headers(), Permission::Read).err()?;
        Some(unauthorized(text(StatusCode::UNAUTHORIZED, refusal.message())))
    }

    /// A browser cannot send a token by itself. So a refusal has the page as its body, and the page asks for the token.
    fn status_page<B>(&self, request: &Request<B>) -> Response<String> {
        let mut response = page(StatusCode::OK, "text/html; charset=utf-8", status_page::HTML.to_owned());
        let policy = HeaderValue::from_static(status_page::CONTENT_SECURITY_POLICY);
        response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
        if self.check_token(request).is_some() { unauthorized(response) } else { response }
    }

    fn status_report(&self) -> Response<String> {
        page(StatusCode::OK, "application/json", self.status_page.report(&self.shared))
    }

    fn metrics(&self) -> Response<String> {
        let Some(exporter) = &self.exporter else { return text(StatusCode::NOT_FOUND, "metrics.enabled is false") };
        let mut metrics = exporter.render(&self.shared.store().status(), &self.shared.gauges());
        metrics.extend(self.shared.embedded.as_ref().map(|embedded| embedded.render_metrics()));
        page(StatusCode::OK, Exporter::CONTENT_TYPE, metrics)
    }
}

fn unauthorized(mut response: Response<String>) -> Response<String> {
    *response.status_mut() = StatusCode::UNAUTHORIZED;
    response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    response
}

fn verdict(problem: Option<String>) -> Response<String> {
    match problem {
        None => text(StatusCode::OK, "ok"),
        Some(cause) => text(StatusCode::SERVICE_UNAVAILABLE, &cause),
    }
}

fn text(status: StatusCode, line: &str) -> Response<String> {
    page(status, "text/plain; charset=utf-8", format!("{}\n", Escaped(line)))
}

fn page(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::Credentials;
    use crate::config::Settings;
    use crate::state::ServerThreads;
    use colestore_engine::Store;

    #[test]
    fn off_loopback_metrics_and_the_status_page_need_a_token_and_health_does_not() {
        let dir = tempfile::tempdir().unwrap();
        let file = |name: &str| {
            std::fs::write(dir.path().join(name), name).unwrap();
            Some(dir.path().join(name))
        };
        let mut settings = Settings::default();
        settings.access.read_token_file = file("the-token-for-reads");
        settings.access.write_token_file = file("the-token-for-writes");
        let credentials = Arc::new(Credentials::load(&settings.access, &settings.listen).unwrap());
        let store = Store::open(dir.path().join("store")).unwrap();
        let shared = Shared::start(store, &settings, credentials, None, &mut ServerThreads::default()).unwrap();
        let shared = Arc::new(shared);
        let status = |path, token, exposed| {
            let mut server =
                HttpServer::new(shared.clone(), Some(Exporter::new()), Rc::default(), settings.listen.http);
            server.exposed = exposed;
            let request = Request::get(path).header(header::AUTHORIZATION, format!("Bearer {token}"));
            server.answer(&request.body(()).unwrap()).status().as_u16()
        };
        for path in ["/metrics", "/", "/status.json"] {
            assert_eq!(status(path, "", false), 200, "{path}");
            assert_eq!(status(path, "", true), 401, "{path}");
            assert_eq!(status(path, "some-other-token", true), 401, "{path}");
            assert_eq!(status(path, "the-token-for-reads", true), 200, "{path}");
        }
        assert_eq!(status("/assets/main.js", "", true), 200, "the script that asks for the token");
        assert_eq!(status("/healthz", "", true), 200);
        assert_eq!(status("/readyz", "", true), 200);
        assert!(StatusPage::default().report(&shared).contains("takes writes"));
        shared.crashed_thread.set("writer".into()).unwrap();
        assert!(!StatusPage::default().report(&shared).contains("takes writes"));
        assert_eq!(status("/healthz", "", true), 503);
        assert_eq!(status("/readyz", "", true), 503);
    }
}
