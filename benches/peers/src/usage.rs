//! Samples disk space and memory all through a run, since both swing with merges and eras.

use std::path::Path;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use colestore_workload::Workload;

use crate::machine;
use crate::stats::{mean, mib, quantile};
use crate::subject::KEEP;

const INTERVAL: Duration = Duration::from_millis(50);

/// Samples in MiB, at even intervals of time. There is always one from the start and one from the end.
#[derive(Default)]
pub struct Usage {
    disk: Vec<f64>,
    memory: Vec<f64>,
}

impl Usage {
    pub fn peak_disk(&self) -> f64 {
        quantile(&self.disk, 1.0)
    }

    pub fn mean_disk(&self) -> f64 {
        mean(&self.disk)
    }

    /// The resident memory of the whole process.
    pub fn peak_memory(&self) -> f64 {
        quantile(&self.memory, 1.0)
    }

    fn sample(&mut self, dir: &Path) -> Result<()> {
        self.disk.push(mib(machine::disk_usage(dir)));
        self.memory.push(mib(machine::resident_memory()?));
        Ok(())
    }
}

/// A thread that takes the samples. It also ends when this is dropped.
pub struct UsageSampler {
    running: Sender<()>,
    thread: JoinHandle<Result<Usage>>,
}

impl UsageSampler {
    pub fn start(dir: &Path) -> Self {
        let dir = dir.to_owned();
        let (running, stopped) = channel();
        let thread = std::thread::spawn(move || {
            let mut usage = Usage::default();
            usage.sample(&dir)?;
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                usage.sample(&dir)?;
            }
            usage.sample(&dir)?;
            Ok(usage)
        });
        Self { running, thread }
    }

    pub fn stop(self) -> Result<Usage> {
        drop(self.running);
        self.thread.join().expect("the sampler does not panic")
    }
}

/// The most MiB that a pruned `compact` store should ever take: four times its live bytes and those written within the
/// retention, plus 128 MiB.
pub fn disk_bound(workload: &Workload) -> f64 {
    let value_len = workload.value_len as u64;
    let deletes = (workload.block_size as f64 * workload.turnover) as u64;
    let block = workload.block_size * (32 + value_len) - deletes * value_len;
    4.0 * mib(workload.keys * (32 + value_len) + KEEP * block) + 128.0
}
