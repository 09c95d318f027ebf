//! The metrics that are read from a store's status.

use metrics::{counter, describe_counter, describe_gauge, gauge};

use super::era_gauges;
use crate::{Height, IoBackend, Status};

/// Publishes `status`, with at least `levels` levels so that one which has emptied drops to zero.
/// Returns how many levels it published.
pub(crate) fn publish(status: &Status, levels: u8) -> u8 {
    let height = |height: Option<Height>| height.map_or(f64::NAN, |height| height as f64);
    let cache = &status.cache;
    for (name, help, value) in [
        ("colestore_height", "Height of the newest block; NaN before the first.", height(status.height)),
        ("colestore_lowest_read_height", "Lowest height that can be read.", height(status.lowest_read)),
        ("colestore_lowest_rewind_height", "Lowest height that a rewind can reach.", height(status.lowest_rewind)),
        ("colestore_failed", "1 while writes are refused or background work fails.", flag(status.failure.is_some())),
        ("colestore_damaged_files", "Files in which damage has been met since the start.", status.damage.len() as f64),
        ("colestore_fallbacks", "Slower paths in use because the system refused one.", status.notices.len() as f64),
        ("colestore_disk_used_bytes", "Disk space that the store takes.", status.disk_bytes as f64),
        ("colestore_disk_free_bytes", "Space left on the store's file system.", status.disk_free_bytes as f64),
        ("colestore_group_memory_bytes", "Memory of the dynamic and waiting groups.", status.group_memory_bytes as f64),
        ("colestore_pending_merges", "Flushes and merges not yet finished.", status.pending_merges as f64),
        ("colestore_cache_budget_bytes", "Most memory that the caches may use.", cache.budget_bytes as f64),
        (
            "colestore_cache_resident_bytes",
            "Memory of the value cache and the buffer pool.",
            cache.resident_bytes as f64,
        ),
        ("colestore_value_cache_bytes", "The value cache's part of that memory.", cache.value_bytes as f64),
        ("colestore_value_cache_keys", "Keys in the value cache, absent ones included.", cache.value_keys as f64),
        ("colestore_value_cache_warming", "1 while the value cache is filled from the runs.", flag(cache.warming)),
    ] {
        describe_gauge!(name, help);
        gauge!(name).set(value);
    }
    for (name, help, value) in [
        ("colestore_cache_hits_total", "Pages found in the buffer pool.", cache.hits),
        ("colestore_cache_misses_total", "Pages not found in the buffer pool.", cache.misses),
        ("colestore_cache_evictions_total", "Pages dropped from the buffer pool to make room.", cache.evictions),
        ("colestore_cache_page_reads_total", "Pages read from disk into the buffer pool.", cache.page_reads),
        ("colestore_value_cache_hits_total", "Gets that the value cache answered.", cache.value_hits),
        ("colestore_value_cache_misses_total", "Gets that asked it, and went on to the runs.", cache.value_misses),
    ] {
        describe_counter!(name, help);
        counter!(name).absolute(value);
    }

    describe_gauge!("colestore_build_info", "Always 1; the label gives colestore's version.");
    gauge!("colestore_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1.0);
    describe_gauge!("colestore_io_backend", "1 for the I/O back end in use, 0 for the others.");
    for backend in [IoBackend::Uring, IoBackend::Sync] {
        gauge!("colestore_io_backend", "backend" => backend.to_string()).set(flag(backend == status.io_backend));
    }

    era_gauges::publish(&status.eras.unwrap_or_default());

    describe_gauge!("colestore_level_runs", "Runs in a level.");
    describe_gauge!("colestore_level_keys", "Keys in a level, counted once for each run that holds them.");
    describe_gauge!("colestore_level_bytes", "Disk space of a level's runs.");
    let levels = status.levels.iter().map(|level| level.level).fold(levels.max(1), u8::max);
    for number in 1..=levels {
        let level = status.levels.iter().find(|level| level.level == number);
        let values = level.map_or([0; 3], |level| [level.runs, level.keys, level.bytes]);
        for (name, value) in
            ["colestore_level_runs", "colestore_level_keys", "colestore_level_bytes"].iter().zip(values)
        {
            gauge!(*name, "level" => number.to_string()).set(value as f64);
        }
    }
    levels
}

fn flag(on: bool) -> f64 {
    u8::from(on).into()
}
