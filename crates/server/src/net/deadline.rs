//! Enforces the time that a client gives its call in the `grpc-timeout` header.
//!
//! When the time is up, the call's future or its stream of replies is dropped, and the call ends with
//! `DEADLINE_EXCEEDED`. Dropping it frees its snapshot, and work that is still queued for another thread is skipped. Work
//! that a thread has begun runs to its end.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use parking_lot::Mutex;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep_until};
use tonic::Status;
use tonic::body::Body;

#[derive(Clone, Copy)]
pub(super) struct Deadline {
    at: Instant,
    timeout: Duration,
}

impl Deadline {
    /// The deadline of a call that arrives now. A malformed header is ignored, as in tonic's own server.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let timeout = parse_timeout(headers.get("grpc-timeout")?.to_str().ok()?)?;
        Some(Self { at: Instant::now().checked_add(timeout)?, timeout })
    }

    /// Whether a client that leaves now does so because of the deadline. Its timer started before the server's, and it
    /// rounded the timeout up for the header, so it may leave a little early.
    pub fn is_due(&self) -> bool {
        let margin = self.timeout / 50 + Duration::from_millis(10);
        Instant::now() + margin >= self.at
    }

    /// Runs `work`, unless the deadline comes first.
    pub async fn limit<T>(self, work: impl Future<Output = T>) -> Result<T, Status> {
        // Timers count whole milliseconds, and would let a call begin whose time is already up.
        if Instant::now() >= self.at {
            return Err(self.status());
        }
        tokio::time::timeout_at(self.at, work).await.map_err(|_| self.status())
    }

    /// Makes a reply end at the deadline.
    ///
    /// The timer is a task of its own, because a body is not polled while its client reads nothing.
    pub fn limit_body(self, body: Body) -> Body {
        let state = Arc::new(Mutex::new(State::Open { body, waker: None }));
        let timer = spawn_local({
            let state = state.clone();
            async move {
                sleep_until(self.at).await;
                let mut state = state.lock();
                if let State::Open { waker, .. } = &mut *state {
                    waker.take().into_iter().for_each(Waker::wake);
                    *state = State::Expired(self.status());
                }
            }
        });
        Body::new(LimitedBody { state, timer })
    }

    fn status(&self) -> Status {
        Status::deadline_exceeded(format!("the call outlasted the {:?} of its own grpc-timeout", self.timeout))
    }
}

/// Up to eight digits and a unit.
fn parse_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    if digits.len() > 8 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(digits.parse().ok()?)
}

struct LimitedBody {
    state: Arc<Mutex<State>>,
    timer: JoinHandle<()>,
}

enum State {
    Open {
        body: Body,
        waker: Option<Waker>,
    },
    /// The body is dropped, and this status is still to be sent.
    Expired(Status),
    Ended,
}

impl http_body::Body for LimitedBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let mut state = self.state.lock();
        if let State::Open { body, waker } = &mut *state {
            let polled = Pin::new(body).poll_frame(cx);
            *waker = polled.is_pending().then(|| cx.waker().clone());
            return polled;
        }
        let State::Expired(status) = std::mem::replace(&mut *state, State::Ended) else { return Poll::Ready(None) };
        Poll::Ready(Some(trailers(&status)))
    }

    fn is_end_stream(&self) -> bool {
        match &*self.state.lock() {
            State::Open { body, .. } => body.is_end_stream(),
            State::Expired(_) => false,
            State::Ended => true,
        }
    }
}

impl Drop for LimitedBody {
    fn drop(&mut self) {
        self.timer.abort();
    }
}

/// The frame that ends a reply with `status`.
pub(super) fn trailers(status: &Status) -> Result<Frame<Bytes>, Status> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers)?;
    Ok(Frame::trailers(trailers))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_read_and_nothing_else() {
        for (text, nanos) in [("2H", 7_200_000_000_000), ("2M", 120_000_000_000), ("2S", 2_000_000_000)] {
            assert_eq!(parse_timeout(text), Some(Duration::from_nanos(nanos)));
        }
        for (text, nanos) in [("2m", 2_000_000), ("2u", 2000), ("99999999n", 99_999_999), ("0n", 0)] {
            assert_eq!(parse_timeout(text), Some(Duration::from_nanos(nanos)));
        }
        assert!(parse_timeout("99999999H").is_some());
        for text in ["", "S", "5", "5s", "+5S", "-5S", "1.5S", "123456789n", "5é"] {
            assert_eq!(parse_timeout(text), None, "{text}");
        }
    }
}
