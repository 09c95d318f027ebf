//! One gRPC connection, from its handshake until the client leaves or stalls, or the server has drained.
//!
//! A connection that never makes a call is closed after `limits.stall_time`. That is not counted as a limit hit: gRPC
//! libraries connect ahead of need, and connect again when they have a call to make.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use hyper::server::conn::http2;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::router::{Admission, Router};
use crate::metrics;
use crate::state::Session;

const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = 4 << 20;
const FRAME_BYTES: u32 = 256 << 10;
const SEND_BUFFER_BYTES: usize = 128 << 10;

/// How long a connection over the limit stays, to be told why.
const REFUSAL_TIME: Duration = Duration::from_secs(2);

/// A closing connection must be idle for this long. Clients that only poll their sockets now and then, as Python's
/// does, would otherwise hold a drain up.
const LINGER: Duration = Duration::from_millis(250);

/// Keeps a connection's calls on its core.
#[derive(Clone, Copy)]
struct OnThisCore;

impl<F: Future + 'static> hyper::rt::Executor<F> for OnThisCore {
    fn execute(&self, call: F) {
        tokio::task::spawn_local(call);
    }
}

pub(super) async fn serve(socket: TcpStream, session: Rc<Session>, admission: Admission) {
    let refused = matches!(admission, Admission::Refused(_));
    let stopping = session.shared.stopping();
    let serve = async {
        let Some(tls) = session.shared.credentials.tls() else { return speak_http2(socket, session, admission).await };
        let handshake = tokio::select! {
            handshake = timeout(session.shared.limits.stall_time, tls.accept(socket)) => handshake,
            () = stopping => return,
        };
        match handshake {
            Ok(Ok(stream)) => speak_http2(stream, session, admission).await,
            Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
            Err(_) => tracing::debug!("a TLS handshake timed out"),
        }
    };
    if refused { drop(timeout(REFUSAL_TIME, serve).await) } else { serve.await }
}

async fn speak_http2(io: impl AsyncRead + AsyncWrite + Unpin + 'static, session: Rc<Session>, admission: Admission) {
    let limits = &session.shared.limits;
    let router = Router::new(session.clone(), admission);
    let called = Rc::new(Cell::new(false));
    let service = hyper::service::service_fn({
        let called = called.clone();
        move |request: http::Request<hyper::body::Incoming>| {
            called.set(true);
            router.route(request.map(tonic::body::Body::new))
        }
    });
    let mut connection = pin!(
        http2::Builder::new(OnThisCore)
            .timer(TokioTimer::new())
            .auto_date_header(false)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .max_send_buf_size(SEND_BUFFER_BYTES)
            .max_concurrent_streams(limits.calls_per_connection as u32)
            .max_pending_accept_reset_streams(2 * limits.calls_per_connection)
            .keep_alive_interval(limits.stall_time)
            .keep_alive_timeout(limits.stall_time)
            .serve_connection(TokioIo::new(io), service)
    );

    // HTTP/2 cannot take back a reply that is queued, so only closing the connection frees it.
    let stalled = async {
        loop {
            sleep(limits.stall_time).await;
            if session.budget.end_period() || !called.get() {
                return;
            }
        }
    };
    tokio::select! {
        biased;
        result = connection.as_mut() => {
            return result.unwrap_or_else(|error| tracing::debug!(%error, "a connection failed"));
        }
        () = stalled => if called.get() { return metrics::limit_hit("stall_time") },
        () = session.shared.stopping() => {}
    }

    connection.as_mut().graceful_shutdown();
    let idle = async {
        loop {
            let was_idle = session.budget.is_idle();
            sleep(LINGER).await;
            if was_idle && session.budget.is_idle() {
                return;
            }
        }
    };
    tokio::select! {
        _ = connection => {}
        _ = timeout(limits.drain_time, idle) => {}
    }
}
