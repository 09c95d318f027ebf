//! What the devices were asked to do, in order, and what the programs on them had acknowledged by then.
//!
//! A *position* is a number of events. Threads and file systems never write twice in the same order, so a seed cannot
//! make a record again. A record that has a failing image is therefore saved.

use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

use serde_json::{Value, json};

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Write { device: usize, offset: u64, data: Vec<u8> },
    Flush { device: usize },
}

/// A call that changes something, such as a store or a file.
#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub subject: String,
    pub started: usize,
    pub acknowledged: usize,
    /// The states in which a power cut during the call may leave its subject. The last is the call's result.
    pub outcomes: Vec<Value>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record {
    pub events: Vec<Event>,
    pub calls: Vec<Call>,
    /// What comes before this position only sets the scene.
    pub first_cut: usize,
    /// The positions that get most of the cuts, if there are any.
    pub focus: Vec<RangeInclusive<usize>>,
}

impl Record {
    /// The states that a subject may be in after a power cut. The first is the acknowledged one, or `null` if none is.
    pub fn allowed(&self, subject: &str, position: usize) -> Vec<Value> {
        let mut allowed = vec![Value::Null];
        for call in self.calls.iter().filter(|call| call.subject == subject) {
            if call.acknowledged <= position {
                allowed = Vec::from_iter(call.outcomes.last().cloned());
            } else if call.started < position {
                allowed.extend(call.outcomes.iter().cloned());
            }
        }
        allowed
    }

    /// The positions just before each flush within a range.
    pub fn flushes(&self, range: RangeInclusive<usize>) -> Vec<usize> {
        range.filter(|&position| matches!(self.events.get(position), Some(Event::Flush { .. }))).collect()
    }

    /// Writes one line of JSON, and then the bytes of all writes.
    pub fn save(&self, path: &Path) {
        let mut bytes: Vec<u8> = Vec::new();
        let describe = |event: &Event| match event {
            Event::Flush { device } => json!([device]),
            Event::Write { device, offset, data } => {
                bytes.extend(data);
                json!([device, offset, data.len()])
            }
        };
        let events: Vec<_> = self.events.iter().map(describe).collect();
        let calls = self.calls.iter().map(|call| (&call.subject, call.started, call.acknowledged, &call.outcomes));
        let focus: Vec<_> = self.focus.iter().map(|range| (range.start(), range.end())).collect();
        let head = json!([events, calls.collect::<Vec<_>>(), self.first_cut, focus]);
        fs::write(path, [format!("{head}\n").as_bytes(), &bytes].concat()).unwrap();
    }

    pub fn load(path: &Path) -> Record {
        type Head = (Vec<Vec<usize>>, Vec<(String, usize, usize, Vec<Value>)>, usize, Vec<(usize, usize)>);
        let file = fs::read(path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()));
        let (head, mut bytes) = file.split_at(file.iter().position(|&byte| byte == b'\n').unwrap() + 1);
        let (events, calls, first_cut, focus): Head = serde_json::from_slice(head).unwrap();
        let event = |numbers: Vec<usize>| match numbers[..] {
            [device, offset, len] => {
                Event::Write { device, offset: offset as u64, data: bytes.split_off(..len).unwrap().to_vec() }
            }
            _ => Event::Flush { device: numbers[0] },
        };
        let call = |(subject, started, acknowledged, outcomes)| Call { subject, started, acknowledged, outcomes };
        Record {
            events: events.into_iter().map(event).collect(),
            calls: calls.into_iter().map(call).collect(),
            first_cut,
            focus: focus.into_iter().map(|(start, end)| start..=end).collect(),
        }
    }
}

#[cfg(test)]
fn example() -> Record {
    let call = |started, acknowledged, outcomes: &[u8]| Call {
        subject: "store".to_owned(),
        started,
        acknowledged,
        outcomes: outcomes.iter().map(|&outcome| json!(outcome)).collect(),
    };
    let events = vec![Event::Write { device: 1, offset: 512, data: vec![b'\n'; 512] }, Event::Flush { device: 1 }];
    Record { events, calls: vec![call(0, 2, &[1]), call(2, 5, &[2, 3])], first_cut: 1, focus: vec![1..=2] }
}

#[test]
fn a_call_may_show_once_it_has_begun_and_must_once_it_is_acknowledged() {
    let allowed: Value = (0..=5).map(|position| json!(example().allowed("store", position))).collect();
    assert_eq!(allowed, json!([[null], [null, 1], [1], [1, 2, 3], [1, 2, 3], [3]]));
}

#[test]
fn a_saved_record_loads_as_it_was() {
    let file = tempfile::NamedTempFile::new().unwrap();
    example().save(file.path());
    assert_eq!(Record::load(file.path()), example());
}
