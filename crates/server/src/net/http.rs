//! `/metrics` and `/healthz`. A connection gets one reply and a few seconds.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::control::{Ticket, accept};
use crate::access::{Right, is_loopback};
use crate::metrics::Exporter;
use crate::state::Shared;
use colestore_text::Escaped;

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const CONNECTION_TIME: Duration = Duration::from_secs(10);

pub(super) struct Pages {
    pub shared: Arc<Shared>,
    pub exporter: Option<Exporter>,
    /// Why the server is unhealthy, if it is.
    pub failure: Rc<RefCell<Option<String>>>,
}

impl Pages {
    pub async fn serve(self, listener: &TcpListener) {
        let exposed = !listener.local_addr().is_ok_and(|address| is_loopback(&address));
        let (pages, open) = (Rc::new(self), Arc::<AtomicUsize>::default());
        loop {
            let socket = accept(listener).await;
            if open.load(Relaxed) >= MAX_CONNECTIONS {
                continue;
            }
            let (pages, ticket) = (pages.clone(), Ticket::new(&open, None));
            tokio::task::spawn_local(async move {
                let _ticket = ticket;
                let answer = |request| std::future::ready(Ok::<_, Infallible>(pages.answer(&request, exposed)));
                let connection = hyper::server::conn::http1::Builder::new()
                    .keep_alive(false)
                    .half_close(true)
                    .max_buf_size(MAX_REQUEST_BYTES)
                    .serve_connection(TokioIo::new(socket), hyper::service::service_fn(answer));
                drop(tokio::time::timeout(CONNECTION_TIME, connection).await);
            });
        }
    }

    fn answer<B>(&self, request: &Request<B>, exposed: bool) -> Response<String> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return text(StatusCode::METHOD_NOT_ALLOWED, "use GET");
        }
        match (request.uri().path(), &self.exporter) {
            ("/healthz", _) => match &*self.failure.borrow() {
                None => text(StatusCode::OK, "ok"),
                Some(cause) => text(StatusCode::SERVICE_UNAVAILABLE, cause),
            },
            ("/metrics", Some(exporter)) => {
                let tokens = self.shared.tokens.as_ref().filter(|_| exposed);
                if let Some(Err(refusal)) = tokens.map(|tokens| tokens.check(request.headers(), Right::Read)) {
                    let mut response = text(StatusCode::UNAUTHORIZED, refusal.message());
                    response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
                    return response;
                }
                page(StatusCode::OK, Exporter::CONTENT_TYPE, exporter.render(&self.shared.store().status()))
            }
            ("/metrics", None) => text(StatusCode::NOT_FOUND, "metrics.enabled is false"),
            _ => text(StatusCode::NOT_FOUND, "this port serves /metrics and /healthz"),
        }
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
    use crate::access::Tokens;
    use crate::config::Settings;
    use crate::state::Crew;
    use colestore_engine::Store;

    #[test]
    fn off_loopback_metrics_need_a_token_and_health_does_not() {
        let (dir, mut settings) = (tempfile::tempdir().unwrap(), Settings::default());
        let file = |name: &str| {
            std::fs::write(dir.path().join(name), name).unwrap();
            Some(dir.path().join(name))
        };
        settings.access.read_token_file = file("the-token-for-reads");
        settings.access.write_token_file = file("the-token-for-writes");
        let tokens = Tokens::load(&settings.access, &settings.listen).unwrap();
        let (store, (_stop, stopping)) =
            (Store::open(dir.path().join("store")).unwrap(), tokio::sync::watch::channel(false));
        let shared = Arc::new(Shared::start(store, &settings, tokens, stopping, &mut Crew::default()).unwrap());
        let pages = Pages { shared, exporter: Some(Exporter::new()), failure: Rc::default() };
        let status = |path, token, exposed| {
            let request = Request::get(path).header(header::AUTHORIZATION, format!("Bearer {token}"));
            pages.answer(&request.body(()).unwrap(), exposed).status().as_u16()
        };
        assert_eq!(status("/metrics", "", false), 200);
        assert_eq!(status("/metrics", "", true), 401);
        assert_eq!(status("/metrics", "the-token-for-reads", true), 200);
        assert_eq!(status("/healthz", "", true), 200);
        pages.failure.replace(Some("the disk failed".into()));
        assert_eq!(status("/healthz", "", true), 503);
    }
}
