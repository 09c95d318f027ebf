//! What the kernel says about this machine and this process.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};

fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    let value = text.lines().find_map(|line| Some(line.strip_prefix(name)?.split_once(':')?.1));
    Ok(value.with_context(|| format!("{file} has no {name}"))?.trim().to_owned())
}

fn number(file: &str, name: &str) -> Result<u64> {
    Ok(field(file, name)?.trim_end_matches(" kB").parse()?)
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The CPU time of all this process's threads.
pub fn process_cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

pub fn describe() -> String {
    let cpu = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into());
    let gib = number("/proc/meminfo", "MemTotal").unwrap_or(0) as f64 / f64::from(1 << 20);
    let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
    format!("{} cores of {cpu}, {gib:.0} GiB, Linux {kernel}", cores())
}

/// The bytes that this process has sent to block devices, and fetched from them.
pub struct Traffic {
    pub written: u64,
    pub read: u64,
}

impl Traffic {
    pub fn so_far() -> Result<Self> {
        Ok(Self { written: number("/proc/self/io", "write_bytes")?, read: number("/proc/self/io", "read_bytes")? })
    }
}

pub fn peak_memory() -> Result<u64> {
    Ok(number("/proc/self/status", "VmHWM")? << 10)
}

/// Starts [`peak_memory`] afresh from the memory that is in use now.
pub fn reset_peak_memory() -> Result<()> {
    fs::write("/proc/self/clear_refs", "5").context("cannot reset the peak of memory")
}

pub fn resident_memory() -> Result<u64> {
    Ok(number("/proc/self/status", "VmRSS")? << 10)
}

pub fn open_files() -> Result<usize> {
    Ok(fs::read_dir("/proc/self/fd")?.count())
}

pub fn free_space(dir: &Path) -> Result<u64> {
    let stats = rustix::fs::statvfs(dir)?;
    Ok(stats.f_bavail * stats.f_frsize)
}

/// The blocks allocated under `path`, up to each file's end. A file that vanishes meanwhile counts as nothing.
pub fn disk_usage(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_usage(&entry.path())).sum(),
        Err(_) => {
            path.metadata().map_or(0, |metadata| (metadata.blocks() * 512).min(metadata.len().next_multiple_of(4096)))
        }
    }
}
