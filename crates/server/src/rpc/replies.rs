//! The server's end of a streaming call.
//!
//! Each stream's messages are produced by a task of its own, which owns the stream's snapshot. Ending that task frees the
//! snapshot, even when the client reads nothing. A stream ends with OK only if its task ran to its end.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use colestore_engine::Error;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::metrics::{self, Resource};
use crate::resources::limit::{ConnectionBudget, Reservation, expire, refuse};
use crate::resources::workers::{QueueSlot, crashed};
use crate::state::Session;

/// A thread sends a message once it has this many bytes.
pub(super) const MESSAGE_BYTES: usize = 64 << 10;

/// Messages that are sent together, with the room that they take in the connection's budget.
struct Batch<M> {
    messages: std::vec::IntoIter<M>,
    _reservation: Reservation,
}

/// Where a stream's task puts its messages.
pub(super) struct ReplySender<M> {
    batches: mpsc::Sender<Batch<M>>,
    budget: Arc<ConnectionBudget>,
    stall_time: Duration,
}

impl<M: Message> ReplySender<M> {
    /// Waits for the client to keep up.
    pub async fn send(&self, message: M) -> Result<(), Status> {
        self.send_all(vec![message]).await
    }

    /// Sends messages together, so that small ones share an HTTP/2 frame.
    pub async fn send_all(&self, messages: Vec<M>) -> Result<(), Status> {
        if messages.is_empty() {
            return Ok(());
        }
        let reservation = self.budget.reserve(messages.iter().map(Message::encoded_len).sum())?;
        let batch = Batch { messages: messages.into_iter(), _reservation: reservation };
        let stalled = |_| expire("stall_time", format_args!("the client read nothing for {:?}", self.stall_time));
        let sent = timeout(self.stall_time, self.batches.send(batch)).await.map_err(stalled)?;
        sent.map_err(|_| Status::cancelled("the client left"))?;
        // A cached scan never waits, and would keep the core.
        tokio::task::yield_now().await;
        Ok(())
    }
}

/// Where a thread that works for a stream puts its messages. Both methods fail once the stream has ended.
pub(super) struct ThreadReplies<M>(mpsc::Sender<M>);

impl<M> ThreadReplies<M> {
    /// Blocks until the client has kept up.
    pub fn send(&self, message: M) -> Result<(), Error> {
        self.0.blocking_send(message).map_err(|_| stream_ended())
    }

    pub fn check_wanted(&self) -> Result<(), Error> {
        if self.0.is_closed() { Err(stream_ended()) } else { Ok(()) }
    }
}

fn stream_ended() -> Error {
    Error::io("send", "the reply", std::io::ErrorKind::BrokenPipe.into())
}

/// Room for one stream within `limits.streams`.
pub(super) struct StreamPermit<'a> {
    session: &'a Session,
    permit: OwnedSemaphorePermit,
}

impl<'a> StreamPermit<'a> {
    pub fn take(session: &'a Session) -> Result<Self, Status> {
        let shared = &session.shared;
        let full = |_| refuse("streams", format_args!("{} streams are open already; try again", shared.limits.streams));
        Ok(Self { session, permit: shared.streams.clone().try_acquire_owned().map_err(full)? })
    }

    /// Runs `produce` until it returns, the client leaves, or `end` gives a reason to stop.
    pub fn run<M: 'static, F: Future<Output = Result<(), Status>> + 'static>(
        self,
        end: impl Future<Output = Status> + 'static,
        produce: impl FnOnce(ReplySender<M>) -> F,
    ) -> ReplyStream<M> {
        let (sender, batches) = mpsc::channel(1);
        let (report, outcome) = oneshot::channel();
        let producer = produce(ReplySender {
            batches: sender.clone(),
            budget: self.session.budget.clone(),
            stall_time: self.session.shared.limits.stall_time,
        });
        let held = (self.permit, metrics::hold(Resource::Stream));
        tokio::task::spawn_local(async move {
            let result = tokio::select! {
                result = producer => result,
                status = end => Err(status),
                () = sender.closed() => return,
            };
            drop(held);
            let _ = report.send(result);
        });
        ReplyStream { batches, current: None, outcome: Some(outcome) }
    }

    /// Like `run`, for work that blocks. `produce` runs on the thread of `slot`, and returns the last message.
    pub fn run_on_thread<M: Message + 'static>(
        self,
        slot: QueueSlot,
        end: impl Future<Output = Status> + 'static,
        produce: impl FnOnce(&ThreadReplies<M>) -> Result<M, Status> + Send + 'static,
    ) -> ReplyStream<M> {
        let (sender, mut messages) = mpsc::channel(1);
        let last = slot.start(move || produce(&ThreadReplies(sender)));
        // Ending this task closes the channel, which stops the thread and so frees what it holds.
        self.run(end, |replies| async move {
            while let Some(message) = messages.recv().await {
                replies.send(message).await?;
            }
            replies.send(last.await?).await
        })
    }
}

/// Ends a stream whose snapshot has reached `limits.<limit>`.
pub(super) async fn expire_after(limit: &'static str, age: Duration) -> Status {
    sleep(age).await;
    expire(limit, format_args!("the stream's snapshot expired after {age:?}"))
}

/// The messages of a stream, then its status.
pub(crate) struct ReplyStream<M> {
    batches: mpsc::Receiver<Batch<M>>,
    current: Option<Batch<M>>,
    outcome: Option<oneshot::Receiver<Result<(), Status>>>,
}

impl<M: Unpin> tokio_stream::Stream for ReplyStream<M> {
    type Item = Result<M, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(message) = self.current.as_mut().and_then(|batch| batch.messages.next()) {
                return Poll::Ready(Some(Ok(message)));
            }
            // The finished batch gives up its room before the wait for the next.
            self.current = None;
            let Some(batch) = ready!(self.batches.poll_recv(cx)) else { break };
            self.current = Some(batch);
        }
        let Some(outcome) = &mut self.outcome else { return Poll::Ready(None) };
        let result = ready!(Pin::new(outcome).poll(cx)).unwrap_or_else(|_| Err(crashed()));
        self.outcome = None;
        Poll::Ready(result.err().map(Err))
    }
}
