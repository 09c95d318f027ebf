//! The HTTP port: `/metrics`, `/healthz` and `/readyz`. A connection gets one reply, and a few seconds to take it.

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

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const CONNECTION_TIME: Duration = Duration::from_secs(10);

pub(super) struct HttpServer {
    shared: Arc<Shared>,
    exporter: Option<Exporter>,
    /// Whether other hosts can reach the port. Only then do its pages need a token.
    exposed: bool,
}

impl HttpServer {
    pub fn new(shared: Arc<Shared>, exporter: Option<Exporter>, address: SocketAddr) -> Self {
        Self { shared, exporter, exposed: !is_loopback(&address) }
    }

    pub async fn serve(self, listener: &TcpListener) {
        let server = Rc::new(self);
        let open = Arc::<AtomicUsize>::default();
        loop {
            let (socket, _) = accept(listener).await;
            if open.load(Relaxed) >= MAX_CONNECTIONS {
                continue;
            }
            let server = server.clone();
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
            _ => text(StatusCode::NOT_FOUND, "this port serves /metrics, /healthz and /readyz"),
        }
    }

    /// The refusal, if the request needs a token and has no valid one.
    fn check_token<B>(&self, request: &Request<B>) -> Option<Response<String>> {
        if !self.exposed {
            return None;
        }
        let refusal = self.shared.credentials.check(request.headers(), Permission::Read).err()?;
        let mut response = text(StatusCode::UNAUTHORIZED, refusal.message());
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        Some(response)
    }

    fn metrics(&self) -> Response<String> {
        let Some(exporter) = &self.exporter else { return text(StatusCode::NOT_FOUND, "metrics.enabled is false") };
        let metrics = exporter.render(&self.shared.store().status(), &self.shared.gauges());
        page(StatusCode::OK, Exporter::CONTENT_TYPE, metrics)
    }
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
    fn off_loopback_metrics_need_a_token_and_health_does_not() {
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
            let mut server = HttpServer::new(shared.clone(), Some(Exporter::new()), settings.listen.http);
            server.exposed = exposed;
            let request = Request::get(path).header(header::AUTHORIZATION, format!("Bearer {token}"));
            server.answer(&request.body(()).unwrap()).status().as_u16()
        };
        assert_eq!(status("/metrics", "", false), 200);
        assert_eq!(status("/metrics", "", true), 401);
        assert_eq!(status("/metrics", "the-token-for-reads", true), 200);
        assert_eq!(status("/healthz", "", true), 200);
        assert_eq!(status("/readyz", "", true), 200);
        shared.crashed_thread.set("writer".into()).unwrap();
        assert_eq!(status("/healthz", "", true), 503);
        assert_eq!(status("/readyz", "", true), 503);
    }
}
