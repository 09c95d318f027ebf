//! The server's end of a streaming call.
//!
//! A task of its own produces each stream and owns its snapshot, so a deadline frees the snapshot even when the client
//! reads nothing. A stream ends with OK only if that task finished.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::limit::{Account, Charge, expire, refuse};
use crate::metrics::{self, Resource};
use crate::state::Session;
use crate::workers::crashed;

/// Where a producer puts its messages.
pub(super) struct Outlet<M> {
    messages: mpsc::Sender<(M, Charge)>,
    account: Arc<Account>,
    stall_time: Duration,
}

impl<M: Message> Outlet<M> {
    /// Waits for the client to keep up.
    pub async fn send(&self, message: M) -> Result<(), Status> {
        let charge = self.account.charge(message.encoded_len())?;
        self.send_charged(message, charge).await
    }

    /// The later messages are counted while the earlier ones wait.
    pub async fn send_all(&self, messages: Vec<M>) -> Result<(), Status> {
        let charges = messages.iter().map(|message| self.account.charge(message.encoded_len()));
        let charges = charges.collect::<Result<Vec<_>, _>>()?;
        for (message, charge) in messages.into_iter().zip(charges) {
            self.send_charged(message, charge).await?;
        }
        Ok(())
    }

    async fn send_charged(&self, message: M, charge: Charge) -> Result<(), Status> {
        let stalled = |_| expire("stall_time", format_args!("the client read nothing for {:?}", self.stall_time));
        let sent = timeout(self.stall_time, self.messages.send((message, charge))).await.map_err(stalled)?;
        sent.map_err(|_| Status::cancelled("the client left"))?;
        // A cached scan never waits, and would keep the core.
        tokio::task::yield_now().await;
        Ok(())
    }
}

/// The right to run one stream.
pub(super) struct Slot<'a> {
    session: &'a Session,
    permit: OwnedSemaphorePermit,
}

impl<'a> Slot<'a> {
    pub fn take(session: &'a Session) -> Result<Self, Status> {
        let shared = &session.shared;
        let full = |_| refuse("streams", format_args!("{} streams are open already; try again", shared.limits.streams));
        Ok(Self { session, permit: shared.streams.clone().try_acquire_owned().map_err(full)? })
    }

    /// Runs `produce` until it returns, the client leaves, or `end` gives a reason to stop.
    pub fn run<M: 'static, F: Future<Output = Result<(), Status>> + 'static>(
        self,
        end: impl Future<Output = Status> + 'static,
        produce: impl FnOnce(Outlet<M>) -> F,
    ) -> Replies<M> {
        let ((sender, messages), (report, outcome)) = (mpsc::channel(1), oneshot::channel());
        let (account, stall_time) = (self.session.account.clone(), self.session.shared.limits.stall_time);
        let producer = produce(Outlet { messages: sender.clone(), account, stall_time });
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
        Replies { messages, outcome: Some(outcome) }
    }
}

/// Ends a stream whose snapshot has reached `limits.<limit>`.
pub(super) async fn aged(limit: &'static str, age: Duration) -> Status {
    sleep(age).await;
    expire(limit, format_args!("the stream's snapshot expired after {age:?}"))
}

/// The messages of a stream, then its status.
pub(crate) struct Replies<M> {
    messages: mpsc::Receiver<(M, Charge)>,
    outcome: Option<oneshot::Receiver<Result<(), Status>>>,
}

impl<M> tokio_stream::Stream for Replies<M> {
    type Item = Result<M, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some((message, _charge)) = ready!(self.messages.poll_recv(cx)) {
            return Poll::Ready(Some(Ok(message)));
        }
        let Some(outcome) = &mut self.outcome else { return Poll::Ready(None) };
        let result = ready!(Pin::new(outcome).poll(cx)).unwrap_or_else(|_| Err(crashed()));
        self.outcome = None;
        Poll::Ready(result.err().map(Err))
    }
}
