//! Pools of threads for work that blocks, which a serving core must never do. Each pool takes a bounded number of jobs.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use colestore_engine::{Error, Result};
use crossbeam_channel::{Receiver, Sender};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tonic::Status;

type Job = Box<dyn FnOnce() + Send>;

/// While jobs follow each other this closely, a pool's only thread stays awake between them. Waking it would take a
/// tenth of a small block's commit.
const SHORT_PAUSE: Duration = Duration::from_micros(400);

/// The threads end when this is dropped and the queue is empty.
pub(crate) struct Workers {
    jobs: Sender<Job>,
    room: Arc<Semaphore>,
}

/// Room for one job in a pool's queue.
pub(crate) struct QueueSlot {
    jobs: Sender<Job>,
    permit: OwnedSemaphorePermit,
}

impl Workers {
    /// `capacity` counts the jobs that run as well as those that wait.
    pub fn start(name: &str, threads: usize, capacity: usize, cpu: Option<usize>, all: &mut Threads) -> Result<Self> {
        let (jobs, queue) = crossbeam_channel::bounded::<Job>(capacity);
        for _ in 0..threads {
            let queue = queue.clone();
            all.spawn(name, cpu, move || work(&queue, threads == 1))?;
        }
        Ok(Self { jobs, room: Arc::new(Semaphore::new(capacity)) })
    }

    pub fn try_reserve(&self) -> Option<QueueSlot> {
        Some(QueueSlot { jobs: self.jobs.clone(), permit: self.room.clone().try_acquire_owned().ok()? })
    }

    /// Waits until no job is queued or running, and keeps new ones out until the result is dropped.
    pub async fn pause(&self) -> Option<OwnedSemaphorePermit> {
        self.room.clone().acquire_many_owned(self.jobs.capacity()? as u32).await.ok()
    }

    /// Waits for room, then runs `work`. Nothing here limits how many callers wait, so they need a limit of their own.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let permit = self.room.clone().acquire_owned().await.map_err(|_| crashed())?;
        QueueSlot { jobs: self.jobs.clone(), permit }.start(work).await
    }
}

fn work(queue: &Receiver<Job>, may_stay_awake: bool) {
    let mut pause = Duration::MAX;
    loop {
        let idle_since = Instant::now();
        while may_stay_awake && pause < SHORT_PAUSE && queue.is_empty() && idle_since.elapsed() < SHORT_PAUSE {
            std::thread::yield_now();
        }
        let Ok(job) = queue.recv() else { return };
        pause = idle_since.elapsed();
        job();
    }
}

impl QueueSlot {
    /// Queues `work` at once. It is skipped if the future is dropped before its turn, and never interrupted.
    pub fn start<T: Send + 'static, F: FnOnce() -> Result<T, Status> + Send + 'static>(
        self,
        work: F,
    ) -> impl Future<Output = Result<T, Status>> + use<T, F> {
        let Self { jobs, permit } = self;
        let (reply, answer) = oneshot::channel();
        // The permit guarantees room. If the threads have died, the job is dropped, and `answer` fails.
        let _ = jobs.try_send(Box::new(move || {
            if !reply.is_closed() {
                let result = work();
                drop(permit);
                let _ = reply.send(result);
            }
        }));
        async { answer.await.map_err(|_| crashed())? }
    }
}

pub(crate) fn crashed() -> Status {
    Status::internal("the server failed while handling this call; see its log, and restart it")
}

/// Threads that are meant to run until the server stops.
#[derive(Default)]
pub(crate) struct Threads(Vec<JoinHandle<()>>);

impl Threads {
    pub fn spawn(&mut self, name: &str, cpu: Option<usize>, body: impl FnOnce() + Send + 'static) -> Result<()> {
        let thread = colestore_runtime::cores::spawn(name, cpu, body);
        self.0.push(thread.map_err(|error| Error::io("start the thread", name, error))?);
        Ok(())
    }

    /// The name of one that has ended.
    pub fn ended(&self) -> Option<&str> {
        self.0.iter().find(|thread| thread.is_finished()).and_then(|thread| thread.thread().name())
    }

    pub fn all_ended(&self) -> bool {
        self.0.iter().all(JoinHandle::is_finished)
    }

    /// A panic was reported when it happened.
    pub fn join(self) {
        self.0.into_iter().for_each(|thread| drop(thread.join()));
    }
}
