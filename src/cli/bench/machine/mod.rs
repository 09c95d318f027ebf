//! The machine that `bench` runs on: what it is, what its bare disk does, and what this process uses of it.

mod bare_disk;
mod volume;

use std::fs;
use std::path::Path;

use colestore_runtime::cores;
use serde_json::{Value, json};

pub(super) use self::bare_disk::{BareDisk, DiskRate};
use self::volume::Volume;

/// The machine, as JSON. What the kernel does not tell is `null`.
///
/// `disk` is the volume whose bare speed is measured. `store_disk` is the store's, if that is another one.
pub(super) fn describe(disk_dir: Option<&Path>, store_dir: Option<&Path>) -> Value {
    let disk = disk_dir.and_then(Volume::of);
    let store_disk = store_dir.and_then(Volume::of).filter(|volume| Some(volume) != disk.as_ref());
    // Arm's kernels give no model name, only the number of the design.
    let arm_design = || proc_field("/proc/cpuinfo", "CPU part").map(|part| format!("Arm part {part}"));
    json!({
        "kernel": read_line(Path::new("/proc/sys/kernel/osrelease")),
        "cpu": proc_field("/proc/cpuinfo", "model name").or_else(arm_design),
        "cpus": cores::allowed().len(),
        "memory_bytes": proc_number("/proc/meminfo", "MemTotal").map(|kib| kib << 10),
        "disk": disk.map(|volume| volume.json()),
        "store_disk": store_disk.map(|volume| volume.json()),
    })
}

/// The most memory that this process has had resident.
pub(super) fn peak_rss_bytes() -> Option<u64> {
    proc_number("/proc/self/status", "VmHWM").map(|kib| kib << 10)
}

/// The bytes that this process has sent to storage, where the kernel counts them.
pub(super) fn written_bytes() -> Option<u64> {
    proc_number("/proc/self/io", "write_bytes")
}

/// The value in the first line of the form `name: value`.
fn proc_field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(field, _)| field.trim() == name).map(|(_, value)| value.trim().to_owned())
}

fn proc_number(path: &str, name: &str) -> Option<u64> {
    proc_field(path, name)?.split_whitespace().next()?.parse().ok()
}

fn read_line(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned()).filter(|line| !line.is_empty())
}
