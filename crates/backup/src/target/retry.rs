//! Runs one request on the calling thread until it succeeds, fails for good, or is cancelled.

use std::error::Error as StdError;
use std::iter::successors;
use std::time::{Duration, Instant};

use object_store::client::HttpError;
use tokio::time::{sleep, timeout};

use super::http::Refusal;
use super::{Event, POLL, Target};
use crate::error::{Error, Result};

/// The pause between two tries doubles from the first to the second of these.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Why one try failed.
pub(super) struct Failure {
    cause: String,
    is_passing: bool,
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        let causes = successors(Some(&error as &(dyn StdError + 'static)), |cause| (*cause).source());
        let is_passing = match causes.clone().find_map(|cause| cause.downcast_ref::<Refusal>()) {
            Some(refusal) => refusal.is_passing(),
            None => causes.clone().any(|cause| cause.is::<HttpError>()),
        };
        Self { cause: causes.last().map(ToString::to_string).unwrap_or_default(), is_passing }
    }
}

/// Fails if `step` takes longer than `limit`.
pub(super) async fn within<T>(limit: Duration, step: impl Future<Output = T>) -> Result<T, Failure> {
    let stalled = |_| Failure { cause: format!("no answer came for {limit:.0?}"), is_passing: true };
    timeout(limit, step).await.map_err(stalled)
}

impl Target {
    /// `action` and `path` are for the message.
    pub(super) fn request<T>(
        &self,
        action: &str,
        path: &str,
        mut attempt: impl AsyncFnMut() -> Result<T, Failure>,
    ) -> Result<T> {
        let mut failing_since = None;
        let mut pause = FIRST_PAUSE;
        loop {
            let failure = match self.block_on(attempt())? {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            let message = format!("cannot {action} {self}/{path}: {}", failure.cause);
            if failure.is_passing && failing_since.is_none() {
                self.tell(Event::Retrying(&message));
            }
            if !failure.is_passing || failing_since.get_or_insert_with(Instant::now).elapsed() >= self.patience {
                return Err(Error::Unavailable(message));
            }
            // Random pauses keep requests that were throttled together from coming back together.
            self.sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0))?;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    fn block_on<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let cancelled = async {
            while self.check_running().is_ok() {
                sleep(POLL).await;
            }
        };
        self.shared.runtime.as_ref().ok_or(Error::Cancelled)?.block_on(async {
            tokio::select! {
                biased;
                () = cancelled => Err(Error::Cancelled),
                outcome = work => Ok(outcome),
            }
        })
    }
}
