//! The disk's own limits, measured with direct I/O and none of colestore's code.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tokio_uring::buf::BoundedBuf;

use crate::run::Pace;
use crate::settings::Settings;
use crate::stats::micros;
use colestore_workload::{Random, Workload};

const PAGE: usize = 4096;
const CHUNK: usize = 1 << 20;
/// Synced writes go round this much of the file, as a log's do.
const LOG: u64 = 64 << 20;

/// A file whose blocks have all been written, so that a sync has no metadata to save.
pub struct Probe {
    file: File,
    len: u64,
    /// How fast it was written, in bytes a second.
    pub bandwidth: f64,
    /// How long each measurement of a rate lasts.
    span: Duration,
    _dir: TempDir,
}

/// Random bytes with `len` of them at a page boundary, and where those start.
fn aligned(len: usize) -> (Vec<u8>, usize) {
    let mut bytes = vec![0; len + PAGE];
    Random::new(1).fill(&mut bytes);
    let start = bytes.as_ptr().align_offset(PAGE);
    (bytes, start)
}

/// The keys and values of one block, in whole pages.
pub fn block_bytes(workload: &Workload) -> usize {
    (workload.block_size as usize * (32 + workload.value_len)).next_multiple_of(PAGE)
}

impl Probe {
    pub fn new(settings: &Settings) -> Result<Self> {
        Self::with_len(settings, settings.pick(4 << 20, 128 << 20, 1 << 30))
    }

    /// A smaller file, which is enough for synced writes.
    pub fn for_syncs(settings: &Settings) -> Result<Self> {
        Self::with_len(settings, settings.pick(4 << 20, LOG, LOG))
    }

    fn with_len(settings: &Settings, len: u64) -> Result<Self> {
        let dir = settings.scratch()?;
        let direct = rustix::fs::OFlags::DIRECT.bits() as i32;
        let file =
            File::options().read(true).write(true).create_new(true).custom_flags(direct).open(dir.path().join("probe"));
        let file = file.context("cannot open a file for direct I/O; give --dir on a real disk")?;
        let ((bytes, at), start) = (aligned(CHUNK), Instant::now());
        for offset in (0..len).step_by(CHUNK) {
            file.write_all_at(&bytes[at..][..CHUNK], offset)?;
        }
        file.sync_all()?;
        let bandwidth = len as f64 / start.elapsed().as_secs_f64();
        Ok(Self { file, len, bandwidth, span: Duration::from_millis(settings.pick(20, 300, 2_000)), _dir: dir })
    }

    fn write_and_sync(&self, bytes: &[u8], number: u64) -> Result<()> {
        let size = bytes.len() as u64;
        self.file.write_all_at(bytes, number % (self.len.min(LOG) / size) * size)?;
        Ok(self.file.sync_data()?)
    }

    /// Writes of `size` bytes a second, each synced before the next.
    pub fn sync_rate(&self, size: usize) -> Result<f64> {
        let ((bytes, at), start, mut count) = (aligned(size), Instant::now(), 0);
        while start.elapsed() < self.span {
            self.write_and_sync(&bytes[at..][..size], count)?;
            count += 1;
        }
        Ok(count as f64 / start.elapsed().as_secs_f64())
    }

    /// For synced writes due at a fixed interval: the microseconds from when each was due, and from when it began.
    pub fn sync_latencies(&self, size: usize, count: u64, interval: Duration) -> Result<(Vec<f64>, Vec<f64>)> {
        let ((bytes, at), pace) = (aligned(size), Pace::new(interval));
        let (mut latencies, mut calls) = (Vec::new(), Vec::new());
        for number in 0..count {
            let (due, start) = (pace.wait(number), Instant::now());
            self.write_and_sync(&bytes[at..][..size], number)?;
            latencies.push(micros(due.elapsed()));
            calls.push(micros(start.elapsed()));
        }
        Ok((latencies, calls))
    }

    /// Reads the page with a given number, and waits for it.
    pub fn page_reader(&self) -> impl FnMut(usize) -> Result<()> {
        let (mut bytes, at) = aligned(PAGE);
        move |page| Ok(self.file.read_exact_at(&mut bytes[at..][..PAGE], (page * PAGE) as u64 % self.len)?)
    }

    /// Random 4 KiB reads a second from one thread, with `depth` always in flight.
    pub fn read_rate(&self, depth: usize) -> Result<f64> {
        let runtime = tokio_uring::Runtime::new(&tokio_uring::builder()).context("the disk probe needs io_uring")?;
        let (file, pages, span) = (self.file.try_clone()?, self.len / PAGE as u64, self.span);
        runtime.block_on(async move {
            let (file, start) = (Rc::new(tokio_uring::fs::File::from_std(file)), Instant::now());
            let reader = |seed| {
                let (file, mut random, (mut bytes, at)) = (Rc::clone(&file), Random::new(seed), aligned(PAGE));
                tokio_uring::spawn(async move {
                    let mut count = 0;
                    while start.elapsed() < span {
                        let (read, slice) =
                            file.read_at(bytes.slice(at..at + PAGE), random.below(pages) * PAGE as u64).await;
                        ensure!(read? == PAGE, "a short read");
                        (bytes, count) = (slice.into_inner(), count + 1);
                    }
                    Ok(count)
                })
            };
            let mut total = 0u64;
            for task in (0..depth as u64).map(reader).collect::<Vec<_>>() {
                total += task.await??;
            }
            Ok(total as f64 / start.elapsed().as_secs_f64())
        })
    }
}
