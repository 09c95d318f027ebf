//! What the machine itself does: the disk's bare rate of durable writes, and this process's memory and writes.

use std::path::Path;
use std::time::{Duration, Instant};

use colestore_runtime::{AlignedBuf, Backend, Disk, File, FileKind, Queue};

use super::latency::{Latencies, Percentiles};
use crate::cli::{Failure, Result};
use colestore_workload::Random;

const WRITE_LEN: usize = 8 << 10;
const FILE_LEN: usize = 4 << 20;

type Method = fn(&mut Queue, &File, u64, &[u8]) -> colestore_runtime::Result<()>;

/// The fastest of the ways to make 8 KiB durable on blocks that are already written.
pub(super) struct DiskRate {
    pub(super) method: &'static str,
    pub(super) syncs_per_s: f64,
    pub(super) latency: Percentiles,
}

pub(super) fn disk_rate(directory: &Path, each: Duration) -> Result<DiskRate> {
    let then_sync: Method = |queue, file, at, bytes| queue.write(file, at, bytes).and_then(|()| queue.sync(&[file]));
    let durable: Method = |queue, file, at, bytes| queue.write_durable(file, at, bytes, || ()).0;
    let measure = |name, backend, method| {
        let rate = measure(directory, each, name, &Disk::real(backend, None), method);
        rate.map_err(|error| Failure::failed(error).at("cannot measure the disk"))
    };
    let mut others = vec![measure("pwrite, durable", Backend::Sync, durable)?];
    if Disk::real(Backend::Uring, None).backend() == Backend::Uring {
        others.push(measure("io_uring, durable", Backend::Uring, durable)?);
    }
    let plain = measure("pwrite and fdatasync", Backend::Sync, then_sync)?;
    Ok(others.into_iter().fold(plain, |best, rate| if rate.syncs_per_s > best.syncs_per_s { rate } else { best }))
}

fn measure(
    directory: &Path,
    duration: Duration,
    name: &'static str,
    disk: &Disk,
    method: Method,
) -> colestore_runtime::Result<DiskRate> {
    let path = directory.join(format!("bench-{:016x}.tmp", disk.entropy()));
    let file = disk.create(&path, FileKind::Log)?;
    disk.remove(&path)?;
    let mut queue = disk.queue(&[]);
    let mut bytes = AlignedBuf::zeroed(32 * WRITE_LEN);
    Random::new(0).fill(&mut bytes);
    (0..FILE_LEN).step_by(bytes.len()).try_for_each(|at| queue.write(&file, at as u64, &bytes))?;
    queue.sync(&[&file])?;

    let mut latencies = Latencies::new();
    let started = Instant::now();
    let mut writes = 0;
    while writes == 0 || started.elapsed() < duration {
        let start = Instant::now();
        method(&mut queue, &file, (writes * WRITE_LEN % FILE_LEN) as u64, &bytes[..WRITE_LEN])?;
        latencies.record_since(start);
        writes += 1;
    }
    let syncs_per_s = writes as f64 / started.elapsed().as_secs_f64();
    Ok(DiskRate { method: name, syncs_per_s, latency: latencies.finish() })
}

/// The most memory that this process has had resident.
pub(super) fn peak_rss_bytes() -> Option<u64> {
    proc_field("/proc/self/status", "VmHWM:").map(|kib| kib << 10)
}

/// The bytes that this process has sent to storage, where the kernel counts them.
pub(super) fn written_bytes() -> Option<u64> {
    proc_field("/proc/self/io", "write_bytes:")
}

fn proc_field(path: &str, name: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}
