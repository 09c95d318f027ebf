//! Request and reply bodies that keep to the limits on size, memory and time as their bytes pass.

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

use crate::limit::{Account, Charge, UNCOUNTED_BYTES, expire, refuse};
use crate::metrics;
use crate::rpc::RequestSize;
use crate::state::Shared;

/// gRPC puts a flag and a 32-bit length before each message.
const PREFIX_LEN: usize = 5;

const SMALL_REQUEST_BYTES: usize = 512 << 10;
const KEYS_REQUEST_BYTES: usize = 4 << 20;

/// tonic may put a few small messages in one frame with a large one.
const FRAME_SLACK: usize = 64 << 10;

type Polled = Poll<Option<Result<Frame<Bytes>, Status>>>;

/// A request of one message. Its stated length is checked and charged before tonic makes room for it.
pub(super) struct Upload {
    inner: tonic::body::Body,
    size: RequestSize,
    shared: Arc<Shared>,
    account: Arc<Account>,
    prefix: [u8; PREFIX_LEN],
    received: usize,
    charge: Option<Charge>,
    /// Set at the first wait, which most requests never have.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Upload {
    pub fn new(inner: tonic::body::Body, size: RequestSize, shared: Arc<Shared>, account: Arc<Account>) -> Self {
        Self { inner, size, shared, account, prefix: [0; PREFIX_LEN], received: 0, charge: None, deadline: None }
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
        if self.charge.is_none() {
            self.charge = Some(self.reserve(length)?);
        }
        Ok(())
    }

    fn reserve(&self, length: usize) -> Result<Charge, Status> {
        let too_large = |limit| format!("the request has {length} bytes, but this call takes {limit}");
        let limit = match self.size {
            RequestSize::Small => SMALL_REQUEST_BYTES,
            RequestSize::Keys => KEYS_REQUEST_BYTES,
            RequestSize::Blocks if length > self.shared.limits.message_bytes => {
                return Err(refuse("message_bytes", too_large(self.shared.limits.message_bytes)));
            }
            RequestSize::Blocks => return self.shared.write_buffer.charge_write(length),
        };
        if length > limit {
            return Err(Status::resource_exhausted(too_large(limit)));
        }
        self.account.charge(length)
    }
}

impl Body for Upload {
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

/// One call, from its headers to its status. If it is dropped without a status, the client left.
pub(super) struct Call {
    method: &'static str,
    started: Option<Instant>,
    code: Code,
    account: Arc<Account>,
}

impl Call {
    pub fn start(method: &'static str, timed: bool, account: Arc<Account>) -> Self {
        account.calls.fetch_add(1, Relaxed);
        Self { method, started: timed.then(Instant::now), code: Code::Cancelled, account }
    }

    /// Notes the status, if these headers or trailers have it.
    pub fn observe(&mut self, headers: &HeaderMap) {
        if let Some(code) = headers.get(Status::GRPC_STATUS) {
            self.code = Code::from_bytes(code.as_bytes());
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.account.calls.fetch_sub(1, Relaxed);
        if let Some(started) = self.started {
            metrics::record_rpc(self.method, self.code.into(), started.elapsed());
        }
    }
}

/// A reply. Each frame is charged to its connection until the socket has taken it.
pub(crate) struct Reply {
    inner: tonic::body::Body,
    call: Call,
    message_bytes: usize,
}

struct Charged {
    data: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Reply {
    pub(super) fn new(inner: tonic::body::Body, call: Call, message_bytes: usize) -> Self {
        Self { inner, call, message_bytes }
    }

    fn charge(&self, data: Bytes) -> Result<Bytes, Status> {
        let (len, limit) = (data.len(), self.message_bytes);
        if len <= UNCOUNTED_BYTES {
            Ok(data)
        } else if len > limit + FRAME_SLACK {
            Err(refuse("message_bytes", format_args!("the reply has {len} bytes, but may have {limit}")))
        } else {
            Ok(Bytes::from_owner(Charged { data, _charge: self.call.account.charge(len)? }))
        }
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(frame) = ready!(Pin::new(&mut self.inner).poll_frame(cx)?) else { return Poll::Ready(None) };
        let frame = match frame.into_data().map(|data| self.charge(data)) {
            Ok(Ok(data)) => Frame::data(data),
            Ok(Err(refusal)) => {
                self.inner = tonic::body::Body::empty();
                let mut trailers = HeaderMap::new();
                refusal.add_header(&mut trailers)?;
                Frame::trailers(trailers)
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
