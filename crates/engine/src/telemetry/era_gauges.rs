//! The metrics of eras. Under `classic` they are all 0, so that one dashboard serves both presets.

use metrics::{describe_gauge, gauge};

use crate::EraStatus;

pub(crate) fn publish(eras: &EraStatus) {
    for (name, help, value) in [
        ("colestore_era_index", "Index of the open era.", eras.open_index),
        ("colestore_era_groups", "Groups that have arrived in the open era.", eras.open_groups),
        ("colestore_era_expected_groups", "Groups that the open era is expected to end with.", eras.expected_groups),
        ("colestore_retired_eras", "Eras that have retired, including deleted ones.", eras.retired_eras),
        ("colestore_kept_eras", "Retired eras that are still on disk.", eras.kept_eras),
        ("colestore_kept_eras_bytes", "Disk space of the retired eras.", eras.kept_bytes),
        ("colestore_directory_memory_bytes", "Memory of the key directories.", eras.directory_memory_bytes),
    ] {
        describe_gauge!(name, help);
        gauge!(name).set(value as f64);
    }

    describe_gauge!("colestore_era_runs", "Runs in the open era, the closed era or the bottom run.");
    describe_gauge!("colestore_era_keys", "Keys in that part, counted once for each run that holds them.");
    describe_gauge!("colestore_era_bytes", "Disk space of that part's runs.");
    for (part, runs) in [("open", eras.open), ("closed", eras.closed), ("bottom", eras.bottom)] {
        gauge!("colestore_era_runs", "part" => part).set(runs.runs as f64);
        gauge!("colestore_era_keys", "part" => part).set(runs.keys as f64);
        gauge!("colestore_era_bytes", "part" => part).set(runs.bytes as f64);
    }
}
