//! The bodies of requests and replies. They apply the limits on size, memory and time as their bytes pass through.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame};
use tokio::time::Sleep;
use tonic::{Code, Status};

use super::deadline::{Deadline, trailers};
use super::padding::{PREFIX_LEN, pad};
use crate::metrics;
use crate::resources::limit::{ConnectionBudget, Reservation, UNCOUNTED_BYTES, expire, refuse};
use crate::rpc::RequestSize;
use crate::state::Shared;

const SMALL_REQUEST_BYTES: usize = 512 << 10;
const KEYS_REQUEST_BYTES: usize = 4 << 20;

/// tonic may put a few small messages in one frame with a large one.
const FRAME_SLACK: usize = 64 << 10;

type Polled = Poll<Option<Result<Frame<Bytes>, Status>>>;

/// A request of one message. Its stated length is checked, and reserved in a budget, before tonic makes room for it.
pub(super) struct RequestBody {
    inner: tonic::body::Body,
    size: RequestSize,
    shared: Arc<Shared>,
    budget: Arc<ConnectionBudget>,
    prefix: [u8; PREFIX_LEN],
    received: usize,
    reservation: Option<Reservation>,
    /// Set at the first wait, which most requests never have.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl RequestBody {
    pub fn new(
        inner: tonic::body::Body,
        size: RequestSize,
        shared: Arc<Shared>,
        budget: Arc<ConnectionBudget>,
    ) -> Self {
        Self { inner, size, shared, budget, prefix: [0; PREFIX_LEN], received: 0, reservation: None, deadline: None }
    }

    fn admit(&mut self, data: &[u8]) -> Result<(), Status> {
        self.prefix.iter_mut().skip(self.received).zip(data).for_each(|(slot, byte)| *slot = *byte);
        self.received += data.len();
        if self.received < PREFIX_LEN {
            return Ok(());
        }
        let [_, length @ ..] = self.prefix;
        let length = u32::from_be_bytes(length) as usize;
        if self.received > PREFIX_LEN + length {
            return Err(Status::invalid_argument("this call takes one message, and got more"));
        }
        if self.reservation.is_none() {
            self.reservation = Some(self.reserve(length)?);
        }
        Ok(())
    }

    fn reserve(&self, length: usize) -> Result<Reservation, Status> {
        let too_large = |limit| format!("the request has {length} bytes, but this call takes {limit}");
        let limit = match self.size {
            RequestSize::Small => SMALL_REQUEST_BYTES,
            RequestSize::Keys => KEYS_REQUEST_BYTES,
            RequestSize::Blocks if length > self.shared.limits.message_bytes => {
                return Err(refuse("message_bytes", too_large(self.shared.limits.message_bytes)));
            }
            RequestSize::Blocks => return self.shared.write_buffer.reserve_write(length),
        };
        if length > limit {
            return Err(Status::resource_exhausted(too_large(limit)));
        }
        self.budget.reserve(length)
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Poll::Ready(frame) = Pin::new(&mut self.inner).poll_frame(cx) else {
            let time = self.shared.limits.stall_time;
            ready!(self.deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(time))).as_mut().poll(cx));
            return Poll::Ready(Some(Err(expire("stall_time", format_args!("the request took over {time:?}")))));
        };
        if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            self.admit(data)?;
        }
        Poll::Ready(frame)
    }
}

/// Counts one call as in progress, and records its time and status in the metrics when it is dropped.
pub(super) struct CallRecord {
    method: &'static str,
    started: Option<Instant>,
    /// `None` until the status is sent. It stays so if the client leaves first.
    code: Option<Code>,
    deadline: Option<Deadline>,
    budget: Arc<ConnectionBudget>,
}

impl CallRecord {
    pub fn start(method: &'static str, timed: bool, deadline: Option<Deadline>, budget: Arc<ConnectionBudget>) -> Self {
        budget.calls.fetch_add(1, Relaxed);
        Self { method, started: timed.then(Instant::now), code: None, deadline, budget }
    }

    /// Notes the status, if these headers or trailers have it.
    pub fn observe(&mut self, headers: &HeaderMap) {
        if let Some(code) = headers.get(Status::GRPC_STATUS) {
            self.code = Some(Code::from_bytes(code.as_bytes()));
        }
    }
}

impl Drop for CallRecord {
    fn drop(&mut self) {
        self.budget.calls.fetch_sub(1, Relaxed);
        if let Some(started) = self.started {
            let code = match self.code {
                Some(code) => code,
                None if self.deadline.is_some_and(|deadline| deadline.is_due()) => Code::DeadlineExceeded,
                None => Code::Cancelled,
            };
            metrics::record_rpc(self.method, code.into(), started.elapsed());
        }
    }
}

/// A reply. Each frame counts against its connection's budget until the socket has taken it.
pub(crate) struct ReplyBody {
    inner: tonic::body::Body,
    call: CallRecord,
    message_bytes: usize,
    /// Whether small frames are padded. The first never is, so a call with one reply is left as it is.
    pads: bool,
    sent_data: bool,
}

struct ReservedBytes {
    data: Bytes,
    _reservation: Reservation,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl ReplyBody {
    pub(super) fn new(inner: tonic::body::Body, call: CallRecord, message_bytes: usize, pads: bool) -> Self {
        Self { inner, call, message_bytes, pads, sent_data: false }
    }

    fn admit(&mut self, data: Bytes) -> Result<Bytes, Status> {
        let len = data.len();
        let is_first = !std::mem::replace(&mut self.sent_data, true);
        if len <= UNCOUNTED_BYTES {
            Ok(if self.pads && !is_first { pad(data) } else { data })
        } else if len > self.message_bytes + FRAME_SLACK {
            Err(refuse("message_bytes", format_args!("the reply has {len} bytes, but may have {}", self.message_bytes)))
        } else {
            Ok(Bytes::from_owner(ReservedBytes { data, _reservation: self.call.budget.reserve(len)? }))
        }
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(frame) = ready!(Pin::new(&mut self.inner).poll_frame(cx)?) else { return Poll::Ready(None) };
        let frame = match frame.into_data().map(|data| self.admit(data)) {
            Ok(Ok(data)) => Frame::data(data),
            Ok(Err(refusal)) => {
                self.inner = tonic::body::Body::empty();
                trailers(&refusal)?
            }
            Err(trailers) => trailers,
        };
        if let Some(trailers) = frame.trailers_ref() {
            self.call.observe(trailers);
        }
        Poll::Ready(Some(Ok(frame)))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }
}
