//! Reads the property files of YCSB's core workload.
//!
//! A property that would change the workload is either followed or refused, never ignored.

use std::collections::BTreeMap;
use std::path::Path;

use crate::{Distribution, Mix, Workload};
use colestore_engine::MAX_VALUE_LEN;
use colestore_text::{Quoted, parse_u64, read_to_string};

const MAX_FILE_LEN: u64 = 1 << 20;

/// These describe YCSB's client or its tables. Here a record is one value, which is always read and written whole.
const WITHOUT_EFFECT: [&str; 23] = [
    "core_workload_insertion_retry_interval",
    "core_workload_insertion_retry_limit",
    "dataintegrity",
    "db",
    "exporter",
    "exportfile",
    "fieldlengthhistogram",
    "fieldnameprefix",
    "hdrhistogram.percentiles",
    "histogram.buckets",
    "label",
    "measurement.interval",
    "measurementtype",
    "minfieldlength",
    "readallfields",
    "readallfieldsbyname",
    "status",
    "status.interval",
    "table",
    "threadcount",
    "timeseries.granularity",
    "writeallfields",
    "zeropadding",
];

/// The workload of a file. An error names the cause, but not the file.
pub fn read(path: &Path) -> Result<Workload, String> {
    let text = read_to_string(path, MAX_FILE_LEN).map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => "no such file; a workload is paper, validator, churn or a YCSB file".to_owned(),
        _ => error.to_string(),
    });
    text.and_then(|text| parse(&text))
}

fn parse(text: &str) -> Result<Workload, String> {
    let mut file = Properties::parse(text)?;
    let workload = file.workload();
    // A misspelt name explains a missing one, so it is reported first.
    file.unread.retain(|name, _| !WITHOUT_EFFECT.contains(&name.as_str()));
    if let Some((name, (line, _))) = file.unread.iter().min_by_key(|(_, (line, _))| line) {
        return Err(format!("line {line}: the property {} is misspelt or not supported", Quoted(name)));
    }
    file.fault.map_or(Ok(workload), Err)
}

struct Properties {
    /// The line and value of each name.
    unread: BTreeMap<String, (usize, String)>,
    /// The first fault among the properties that were read.
    fault: Option<String>,
}

impl Properties {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.replace("\r\n", "\n");
        let mut lines = text.split(['\n', '\r']).map(str::trim).zip(1..);
        let mut unread = BTreeMap::new();
        while let Some((first, line)) = lines.next() {
            if first.is_empty() || first.starts_with(['#', '!']) {
                continue;
            }
            let mut entry = first.to_owned();
            while entry.ends_with('\\') {
                entry.pop();
                entry.push_str(lines.next().map_or("", |(next, _)| next));
            }
            let (name, rest) = entry.split_at(entry.find(['=', ':', ' ', '\t']).unwrap_or(entry.len()));
            let value = rest.trim_start().strip_prefix(['=', ':']).unwrap_or(rest).trim();
            if let Some((earlier, _)) = unread.insert(name.to_ascii_lowercase(), (line, value.to_owned())) {
                return Err(format!("line {line}: {} is also set on line {earlier}; remove one", Quoted(name)));
            }
        }
        Ok(Self { unread, fault: None })
    }

    /// The defaults are YCSB's, except that values have 32 bytes unless the file sets a field's count or length.
    fn workload(&mut self) -> Workload {
        self.get("workload", |class| match class.rsplit('.').next() {
            Some("CoreWorkload") => Ok(()),
            _ => Err(format!("{} is not supported, only CoreWorkload", Quoted(class))),
        });
        self.choice("fieldlengthdistribution", &[("constant", ())]);
        self.choice("scanlengthdistribution", &[("uniform", ())]);
        let keys = self.get("recordcount", count);
        let operations = self.get("operationcount", count);
        self.accept_defaults(keys);
        self.require(keys.is_some(), "recordcount is missing");
        self.require(operations.is_some(), "operationcount is missing");
        let value_len = match (self.get("fieldcount", count), self.get("fieldlength", count)) {
            (None, None) => 32,
            (count, len) => count.unwrap_or(10).saturating_mul(len.unwrap_or(100)),
        };
        self.require(value_len <= MAX_VALUE_LEN as u64, "fieldcount times fieldlength is above the limit of 16 MiB");
        let scan_len =
            (self.get("minscanlength", count).unwrap_or(1), self.get("maxscanlength", count).unwrap_or(1000));
        self.require(scan_len.0 <= scan_len.1, "minscanlength is above maxscanlength");
        Workload {
            keys: keys.unwrap_or(1),
            operations: operations.unwrap_or(1),
            value_len: value_len as usize,
            mix: self.mix(),
            distribution: self.distribution(),
            scan_len,
            ordered: self.choice("insertorder", &[("hashed", false), ("ordered", true)]).unwrap_or(false),
            ..Workload::paper()
        }
    }

    /// Accepts the properties that are not supported, where the file only spells out YCSB's default.
    fn accept_defaults(&mut self, keys: Option<u64>) {
        let defaults = [
            ("insertstart", Some(0), "one client loads all the records"),
            ("insertcount", keys, "one client loads all the records"),
            ("maxexecutiontime", Some(0), "use --blocks to shorten a run"),
            ("target", Some(0), "use --rate to pace a run"),
        ];
        for (name, default, why) in defaults {
            self.get(name, |text| match (parse_u64(text)?, default) {
                (given, Some(default)) if given != default => Err(format!("only {default} is supported: {why}")),
                _ => Ok(()),
            });
        }
        self.choice("dotransactions", &[("true", ())]);
    }

    fn mix(&mut self) -> Mix {
        let mix = Mix {
            read: self.get("readproportion", share).unwrap_or(0.95),
            update: self.get("updateproportion", share).unwrap_or(0.05),
            insert: self.get("insertproportion", share).unwrap_or(0.0),
            scan: self.get("scanproportion", share).unwrap_or(0.0),
            read_modify_write: self.get("readmodifywriteproportion", share).unwrap_or(0.0),
        };
        self.require(mix != Mix::default(), "every proportion is 0");
        mix
    }

    fn distribution(&mut self) -> Distribution {
        let keys = self.get("hotspotdatafraction", share).unwrap_or(0.2);
        let operations = self.get("hotspotopnfraction", share).unwrap_or(0.8);
        let choices = [
            ("uniform", Distribution::Uniform),
            ("zipfian", Distribution::Zipfian),
            ("latest", Distribution::Latest),
            ("sequential", Distribution::Sequential),
            ("hotspot", Distribution::Hotspot { keys, operations }),
        ];
        self.choice("requestdistribution", &choices).unwrap_or(Distribution::Uniform)
    }

    fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Option<T> {
        self.get(name, |text| {
            let found = choices.iter().find(|(choice, _)| choice.eq_ignore_ascii_case(text));
            let names: Vec<&str> = choices.iter().map(|(choice, _)| *choice).collect();
            found
                .map(|(_, value)| *value)
                .ok_or_else(|| format!("{} is not one of: {}", Quoted(text), names.join(", ")))
        })
    }

    fn get<T>(&mut self, name: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let (line, text) = self.unread.remove(name)?;
        parse(&text).inspect_err(|cause| self.require(false, &format!("line {line}: {name}: {cause}"))).ok()
    }

    fn require(&mut self, holds: bool, cause: &str) {
        if !holds {
            self.fault.get_or_insert_with(|| cause.to_owned());
        }
    }
}

fn count(text: &str) -> Result<u64, String> {
    parse_u64(text).and_then(|count| if count > 0 { Ok(count) } else { Err("must be at least 1".to_owned()) })
}

fn share(text: &str) -> Result<f64, String> {
    let share = text.parse().ok().filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| format!("{} is not a number from 0 to 1, written like 0.5", Quoted(text)))
}
