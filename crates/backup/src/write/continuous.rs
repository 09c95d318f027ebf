//! Keeps a target up to date from a thread of its own, and starts again after any failure.
//!
//! It only reads the store, and nothing there waits for it. While the target is slow or away, it holds a few objects in
//! memory and reads no further. Afterwards it reads on, or takes a full snapshot if the store has pruned meanwhile.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use colestore_engine::{Cancellation, Height};
use colestore_runtime::cores;
use colestore_text::Escaped;
use parking_lot::Mutex;

use super::Settings;
use super::writer::Writer;
use crate::error::{Error, Result};
use crate::jobs::Jobs;
use crate::layout::{Index, Snapshot};
use crate::prune::{Pruned, prune};
use crate::source::Source;
use crate::target::{Event, Target};

/// The backup's threads give way to those that commit, read and merge.
const NICENESS: i32 = 10;

/// The pause after a failure doubles up to this many times the allowed lag.
const LONGEST_PAUSE_IN_LAGS: u32 = 3;

/// How a continuous backup is doing.
#[derive(Clone, Debug)]
pub struct ContinuousStatus {
    /// The backups cover every block that the store had this long ago. Until they first do, it counts from the start.
    pub age: Duration,
    /// The highest block that can be restored.
    pub height: Option<Height>,
    /// The newest full snapshot's block.
    pub snapshot_height: Option<Height>,
    /// Whether nothing has been completed since the last error.
    pub is_failing: bool,
    /// The last error, and when it came.
    pub last_error: Option<(SystemTime, String)>,
    /// How many errors there have been. A request that is tried again counts as one.
    pub errors: u64,
}

struct Progress {
    complete_at: SystemTime,
    status: ContinuousStatus,
}

impl Progress {
    fn fail(&mut self, message: &str) {
        // The same error, again and again, is logged once.
        if !self.status.is_failing || self.status.last_error.as_ref().is_none_or(|(_, last)| last != message) {
            tracing::warn!("the backup failed, and will try again: {}", Escaped(message));
        }
        self.status.last_error = Some((SystemTime::now(), message.to_owned()));
        self.status.is_failing = true;
        self.status.errors += 1;
    }

    fn update(&mut self, index: &Index, complete_at: Option<SystemTime>) {
        self.complete_at = complete_at.unwrap_or(self.complete_at);
        self.status.height = index.covered().last().map(|range| *range.end());
        self.status.snapshot_height = index.snapshots.last().map(|snapshot| snapshot.block.height);
        if self.status.is_failing && self.status.last_error.as_ref().is_some_and(|(at, _)| complete_at > Some(*at)) {
            tracing::info!("the backup is up to date again");
            self.status.is_failing = false;
        }
    }
}

/// A backup that runs until it is stopped or dropped. It holds its source until then.
pub struct Continuous {
    progress: Arc<Mutex<Progress>>,
    /// Asks for one last round.
    stopping: Cancellation,
    /// Ends whatever is under way.
    cancellation: Cancellation,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Continuous {
    /// Fails for wrong settings, or a target that cannot be written by its nature. It contacts nothing.
    pub fn check(target: &Target, settings: &Settings) -> Result<()> {
        settings.validate().and_then(|()| target.check_writable())
    }

    /// Returns at once, and fails only as [`Self::check`] does. It replaces the target's observer with the log.
    pub fn start(source: Arc<dyn Source>, target: &Target, settings: &Settings) -> Result<Self> {
        Self::check(target, settings)?;
        let status = ContinuousStatus {
            age: Duration::ZERO,
            height: None,
            snapshot_height: None,
            is_failing: false,
            last_error: None,
            errors: 0,
        };
        let progress = Arc::new(Mutex::new(Progress { complete_at: SystemTime::now(), status }));
        let stopping = Cancellation::new();
        let cancellation = Cancellation::new();
        let observed = progress.clone();
        let target = target.clone().cancellation(&cancellation).observer(move |event| match event {
            Event::Retrying(message) => observed.lock().fail(message),
            Event::Note(message) => tracing::info!("backup: {}", Escaped(message)),
            Event::Progress { .. } => {}
        });
        let name = target.to_string();
        let settings = Settings { full: false, force: false, ..settings.clone() };
        let worker = Worker { source, target, settings, progress: progress.clone(), stopping: stopping.clone() };
        let thread = cores::spawn("backup", None, move || worker.run());
        let thread = thread.map_err(|error| Error::io("start a thread for", name, error))?;
        Ok(Self { progress, stopping, cancellation, thread: Mutex::new(Some(thread)) })
    }

    /// It never waits for the target.
    pub fn status(&self) -> ContinuousStatus {
        let progress = self.progress.lock();
        ContinuousStatus { age: progress.complete_at.elapsed().unwrap_or_default(), ..progress.status.clone() }
    }

    /// Spends up to `grace` on storing the newest blocks, and then stops. A snapshot that is under way is given up.
    /// Giving the target up may take a few seconds more.
    pub fn stop(&self, grace: Duration) {
        let mut thread = self.thread.lock();
        let Some(thread) = thread.take() else { return };
        self.stopping.cancel();
        thread.thread().unpark();
        let start = Instant::now();
        while !thread.is_finished() && start.elapsed() < grace {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.cancellation.cancel();
        // A panic has been printed, and the age has shown it since.
        let _ = thread.join();
    }
}

impl Drop for Continuous {
    fn drop(&mut self) {
        self.stop(Duration::ZERO);
    }
}

struct Worker {
    source: Arc<dyn Source>,
    target: Target,
    settings: Settings,
    progress: Arc<Mutex<Progress>>,
    stopping: Cancellation,
}

impl Worker {
    fn run(self) {
        // On Linux this holds for the calling thread, and for those that it starts. A sandbox may refuse it.
        let _ = rustix::process::nice(NICENESS);
        let mut pause = self.settings.poll_interval();
        loop {
            let started = Instant::now();
            match self.hold_target() {
                Ok(()) | Err(Error::Cancelled) => return,
                Err(error) => self.progress.lock().fail(&error.to_string()),
            }
            let longest = self.settings.max_lag * LONGEST_PAUSE_IN_LAGS;
            pause = if started.elapsed() > longest { self.settings.poll_interval() } else { longest.min(2 * pause) };
            if !self.rest(pause) {
                return;
            }
        }
    }

    /// Returns `false`, and early, if the backup is to stop.
    fn rest(&self, duration: Duration) -> bool {
        self.target.clone().cancellation(&self.stopping).sleep(duration).is_ok()
    }

    /// Updates the status, and returns the index.
    fn report(&self, writer: &Writer) -> Result<Index> {
        let (index, complete_at) = writer.standing()?;
        self.progress.lock().update(&index, complete_at);
        Ok(index)
    }

    /// One term as the target's writer. Returns `Ok` when the backup is to stop.
    fn hold_target(&self) -> Result<()> {
        while self.source.status()?.newest.is_none() {
            self.progress.lock().complete_at = SystemTime::now();
            if !self.rest(self.settings.poll_interval()) {
                return Ok(());
            }
        }
        let mut writer = Writer::open(self.source.clone(), &self.target, &self.settings)?;
        let mut pruner = Pruner::default();
        // The first step may take long, and meanwhile the index tells the age.
        self.report(&writer)?;
        loop {
            let is_last = self.stopping.is_cancelled();
            match writer.step() {
                Ok(()) | Err(Error::Moved(_)) => {}
                Err(error) => return Err(error),
            }
            if let Err(error) = pruner.step(&self.target, &self.settings, &self.report(&writer)?) {
                self.progress.lock().fail(&format!("cannot prune: {error}"));
            }
            if is_last {
                return writer.close().map(drop);
            }
            self.rest(self.settings.poll_interval());
        }
    }
}

/// Prunes beside the writer, once for each new snapshot.
#[derive(Default)]
struct Pruner {
    job: Option<Jobs<Pruned>>,
    /// The newest snapshot when the last prune began.
    pruned_for: Option<Snapshot>,
}

impl Pruner {
    fn step(&mut self, target: &Target, settings: &Settings, index: &Index) -> Result<()> {
        if let Some(mut job) = self.job.take_if(|job| job.is_oldest_done()) {
            job.finish_oldest().transpose()?;
        }
        let newest = index.snapshots.last().copied();
        if let Some(keep) = settings.keep.filter(|keep| index.snapshots.len() > keep.get())
            && self.job.is_none()
            && self.pruned_for != newest
        {
            self.pruned_for = newest;
            self.job = Some(Jobs::one(target, move |target| prune(target, keep))?);
        }
        Ok(())
    }
}
