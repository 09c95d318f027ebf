//! The machine and the settings of a result, in words. A saved result may lack any of them.

use serde_json::Value;

use super::figures::{field, runs};
use colestore_text::Size;

pub(super) type Rows = Vec<(&'static str, String)>;

/// The fields that change what is measured. Two results are comparable only if they agree in these.
pub(super) const SETTINGS: [&str; 19] = [
    "workload.name",
    "workload.keys",
    "blocks",
    "workload.block_size",
    "workload.value_bytes",
    "workload.mix",
    "workload.distribution",
    "workload.read_first",
    "workload.absent_reads",
    "workload.evm",
    "workload.rate",
    "workload.read_rate",
    "workload.batch",
    "workload.readers",
    "params",
    "keep_blocks",
    "cache_bytes",
    "io_backend",
    "bare_disk.method",
];

/// A string without its quotes, and any other value as JSON.
pub(super) fn text(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

fn size(value: &Value) -> Option<String> {
    value.as_u64().map(|bytes| Size(bytes).to_string())
}

/// The parts that are known, with commas between them.
fn list<const N: usize>(parts: [Option<String>; N]) -> Option<String> {
    Some(parts.into_iter().flatten().collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty())
}

fn known<const N: usize>(rows: [(&'static str, Option<String>); N]) -> Rows {
    rows.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

fn device(disk: &Value) -> Option<String> {
    let flag = |name: &str, word: &str| (disk[name] == true).then(|| word.to_owned());
    list([
        text(&disk["device"]),
        text(&disk["model"]),
        size(&disk["bytes"]),
        flag("rotational", "marked as rotational"),
        text(&disk["write_cache"]).map(|cache| format!("{cache} cache")),
        flag("fua", "FUA"),
        text(&disk["scheduler"]).map(|scheduler| format!("scheduler {scheduler}")),
    ])
}

fn file_system(disk: &Value) -> Option<String> {
    let [kind, place, options] = ["file_system", "mount_point", "mount_options"].map(|name| text(&disk[name]));
    Some(format!("{} on {} ({})", kind?, place?, options?))
}

pub(super) fn machine_rows(result: &Value) -> Rows {
    let machine = &result["machine"];
    let cpus = text(&machine["cpus"]).map(|cpus| format!("{cpus} allowed"));
    known([
        ("device", device(&machine["disk"])),
        ("file system", file_system(&machine["disk"])),
        ("store's device", device(&machine["store_disk"])),
        ("store's file system", file_system(&machine["store_disk"])),
        ("kernel", text(&machine["kernel"])),
        ("cpu", list([text(&machine["cpu"]), cpus])),
        ("memory", size(&machine["memory_bytes"])),
        ("server", text(&result["workload"]["server"]).map(|url| format!("{url}; the machine above is the client"))),
    ])
}

/// The settings, and then the machine.
pub(super) fn all_rows(result: &Value) -> Rows {
    let with = |place: &str, words: &str| text(field(result, place)).map(|value| words.replace('#', &value));
    let absent = field(result, "workload.absent_reads").as_f64().filter(|share| *share > 0.0);
    let workload = list([
        with("workload.name", "#"),
        with("workload.keys", "# keys"),
        with("workload.distribution", "#"),
        with("blocks", "# blocks"),
        with("workload.block_size", "# operations each"),
        with("workload.read_first", "# reads first"),
        absent.map(|share| format!("{:.0}% of them absent", share * 100.0)),
        (result["workload"]["evm"] == true).then(|| "through the EVM".to_owned()),
    ]);
    let store = list([
        with("params.preset", "#"),
        with("params.hash", "#"),
        with("keep_blocks", "keeps # blocks"),
        size(&result["cache_bytes"]).map(|size| format!("{size} of cache")),
        with("io_backend", "#"),
        with("version", "release #"),
    ]);
    let runs = match runs(result).len() {
        1 => "1".to_owned(),
        runs if result["runs_repeat_blocks"] == true => format!("{runs}, each of the same blocks"),
        runs => format!("{runs}, each going on from the last"),
    };
    let mut rows = known([
        ("workload", workload),
        ("offered", list([with("workload.rate", "# blocks/s"), with("workload.read_rate", "# gets/s")])),
        ("runs", Some(runs)),
        ("store", store),
        ("bare disk method", with("bare_disk.method", "#")),
    ]);
    rows.extend(machine_rows(result));
    rows
}
