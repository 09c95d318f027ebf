//! The `process_*` metrics that Prometheus's client libraries give, read from `/proc`.
//!
//! They are written as text, because the CPU time is a counter with a fraction, which the `metrics` crate does not have.

use std::fmt::Write;
use std::fs;

use rustix::process::{Resource, getrlimit};

/// The unit of the times in `/proc`, which the kernel fixes at this value on every architecture that Rust builds for.
const TICKS_PER_SECOND: f64 = 100.0;

/// Appends the metrics to a page. One that `/proc` does not give is left out.
pub(super) fn render(page: &mut String) {
    let stat = Stat::read();
    let field = |number| stat.as_ref()?.field(number);
    let seconds = |ticks: f64| ticks / TICKS_PER_SECOND;
    let limit = |resource| getrlimit(resource).current.unwrap_or(u64::MAX) as f64;

    let cpu = field(USER_TICKS).zip(field(SYSTEM_TICKS)).map(|(user, system)| seconds(user + system));
    let start = boot_time().zip(field(START_TICKS)).map(|(boot, start)| boot + seconds(start));
    // The listing holds a descriptor of its own.
    let open_files = fs::read_dir("/proc/self/fd").ok().map(|entries| entries.count().saturating_sub(1) as f64);
    for (name, kind, help, value) in [
        ("cpu_seconds_total", "counter", "Total user and system CPU time spent in seconds.", cpu),
        ("start_time_seconds", "gauge", "Start time of the process since the Unix epoch in seconds.", start),
        ("resident_memory_bytes", "gauge", "Resident memory size in bytes.", resident_bytes().map(|n| n as f64)),
        ("virtual_memory_bytes", "gauge", "Virtual memory size in bytes.", field(VIRTUAL_BYTES)),
        ("virtual_memory_max_bytes", "gauge", "Limit on virtual memory in bytes.", Some(limit(Resource::As))),
        ("open_fds", "gauge", "Number of open file descriptors.", open_files),
        ("max_fds", "gauge", "Limit on open file descriptors.", Some(limit(Resource::Nofile))),
        ("threads", "gauge", "Number of threads in the process.", field(THREADS)),
    ] {
        if let Some(value) = value {
            let name = format_args!("process_{name}");
            // Writing to a string cannot fail.
            let _ = writeln!(page, "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}");
        }
    }
}

pub(super) fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// In seconds since the Unix epoch.
fn boot_time() -> Option<f64> {
    fs::read_to_string("/proc/stat").ok()?.lines().find_map(|line| line.strip_prefix("btime ")?.parse().ok())
}

// Fields of `/proc/self/stat`, numbered as in `man proc_pid_stat`.
const USER_TICKS: usize = 14;
const SYSTEM_TICKS: usize = 15;
const THREADS: usize = 20;
const START_TICKS: usize = 22;
const VIRTUAL_BYTES: usize = 23;

/// `/proc/self/stat` from its third field on. The second is the program's name, which may hold spaces and brackets.
struct Stat(String);

impl Stat {
    fn read() -> Option<Self> {
        let line = fs::read("/proc/self/stat").ok()?;
        Some(Self(String::from_utf8_lossy(&line).rsplit_once(')')?.1.to_owned()))
    }

    fn field(&self, number: usize) -> Option<f64> {
        self.0.split_whitespace().nth(number - 3)?.parse().ok()
    }
}
