//! Latency over time, in bounded memory: slots of equal length, which doubles whenever they run out.

use std::time::Duration;

use serde_json::{Value, json};

const MAX_SLOTS: usize = 200;

#[derive(Clone, Copy, Default)]
struct Slot {
    count: u64,
    total: Duration,
    max: Duration,
}

impl Slot {
    fn join(self, other: Self) -> Self {
        Self { count: self.count + other.count, total: self.total + other.total, max: self.max.max(other.max) }
    }
}

pub(super) struct Timeline {
    slot_len: Duration,
    slots: Vec<Slot>,
}

impl Timeline {
    pub(super) fn new() -> Self {
        Self { slot_len: Duration::from_millis(1), slots: vec![Slot::default(); MAX_SLOTS] }
    }

    /// Adds a request that ended `at` this time after the start.
    pub(super) fn record(&mut self, at: Duration, latency: Duration) {
        while at >= self.slot_len * MAX_SLOTS as u32 {
            self.slots = self.slots.chunks(2).map(|pair| pair[0].join(pair[1])).collect();
            self.slots.resize(MAX_SLOTS, Slot::default());
            self.slot_len *= 2;
        }
        let slot = &mut self.slots[(at.as_nanos() / self.slot_len.as_nanos()) as usize];
        *slot = slot.join(Slot { count: 1, total: latency, max: latency });
    }

    /// `[seconds, mean, max]` for each slot in which a request ended, with the latencies in microseconds.
    pub(super) fn json(&self) -> Value {
        let micros = |nanos: u128| nanos as f64 / 1e3;
        let point = |(slot, index): (&Slot, u32)| {
            let mean = slot.total.as_nanos().checked_div(slot.count.into())?;
            Some(json!([(self.slot_len * index).as_millis() as f64 / 1e3, micros(mean), micros(slot.max.as_nanos())]))
        };
        self.slots.iter().zip(0..).filter_map(point).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_keeps_its_time_and_size_when_the_slots_are_joined() {
        let mut timeline = Timeline::new();
        for millis in 0..25_600 {
            let latency = if millis == 300 { 12_900 } else { 100 };
            timeline.record(Duration::from_millis(millis), Duration::from_micros(latency));
        }
        let points = timeline.json();
        assert_eq!(points.as_array().unwrap().len(), MAX_SLOTS);
        assert_eq!([&points[1], &points[2]], [&json!([0.128, 100.0, 100.0]), &json!([0.256, 200.0, 12_900.0])]);
    }
}
