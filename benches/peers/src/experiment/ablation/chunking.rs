//! The cut rule against plain content-defined chunking, which rolls a Gear hash over the raw bytes of each entry and,
//! above the entries, of each child's hash. Both build a whole tree with the same messages and lanes.

use anyhow::Result;
use colestore::internal::BatchHasher;
use colestore::{HashFunction, Params};
use colestore_proof::internal::{Domain, Subtree, Value, entry_message, node_message, rank};

use crate::report::{Report, Table};
use crate::settings::Settings;
use crate::stats::timed;
use colestore_workload::{Random, key};

/// A key, then a value.
type Entry = [u8; 64];

struct Rolling {
    gear: [u64; 256],
    fanout: u64,
}

impl Rolling {
    fn new(fanout: u32) -> Self {
        let mut random = Random::new(1);
        Self { gear: std::array::from_fn(|_| random.word()), fanout: fanout.into() }
    }

    /// Whether the fingerprint meets its pattern anywhere in `bytes`: for one item of `len` bytes in about `fanout`.
    fn cuts(&self, bytes: &[u8], len: usize) -> bool {
        let (threshold, mut fingerprint) = (u64::MAX / (self.fanout * len as u64), 0u64);
        bytes.iter().any(|&byte| {
            fingerprint = (fingerprint << 1).wrapping_add(self.gear[usize::from(byte)]);
            fingerprint < threshold
        })
    }
}

/// Builds the tree, with the plain rule if `rolling` is given. Returns the mean size of the lowest chunks.
fn build(entries: &[Entry], params: &Params, rolling: Option<&Rolling>, lanes: &mut BatchHasher) -> f64 {
    for entry in entries {
        lanes.push(Domain::Entry, |out| entry_message(out, &entry[..32], 1, &Value::Short(&entry[32..])));
    }
    let rank_of = |hash| if rolling.is_some() { 0 } else { rank(hash, params.chunk_fanout) };
    let mut row: Vec<_> =
        lanes.finish().iter().map(|hash| Subtree { level: 0, rank: rank_of(hash), hash: *hash }).collect();
    let (mut level, mut lowest_chunks) = (0, 1);
    while row.len() > 1 {
        level += 1;
        let (mut above, mut hashed, mut start) = (Vec::new(), Vec::new(), 0);
        for (index, child) in row.iter().enumerate() {
            let len = index + 1 - start;
            let cut = match rolling {
                None => child.rank >= level,
                Some(rolling) if level == 1 => rolling.cuts(&entries[index], 64),
                // Without a least size, a row of children that all cut would never shrink.
                Some(rolling) => len > 1 && rolling.cuts(&child.hash, 32),
            };
            if cut || len == params.max_chunk_fanout as usize || index + 1 == row.len() {
                above.push(*child);
                if len > 1 {
                    hashed.push(above.len() - 1);
                    lanes.push(Domain::Node, |out| node_message(out, level, row[start..=index].iter().copied()));
                }
                start = index + 1;
            }
        }
        for (index, hash) in hashed.into_iter().zip(lanes.finish()) {
            (above[index].level, above[index].hash) = (level, *hash);
        }
        if level == 1 {
            lowest_chunks = above.len();
        }
        row = above;
    }
    std::hint::black_box(row);
    entries.len() as f64 / lowest_chunks as f64
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let mut rate = Table::bars("cut-rate", "Building a chunked tree", "entries a second");
    let mut shape = Table::bars("cut-shape", "Size of the lowest chunks", "entries");
    let (params, count) = (settings.params(), settings.pick(1_000, 100_000, 1_000_000));
    let (rolling, mut lanes) = (Rolling::new(params.chunk_fanout), BatchHasher::new(HashFunction::Blake3));
    // With a fanout of 4, about one contract address in thirteen is such a prefix.
    let unlucky = (0..).map(key).find(|key| rolling.cuts(&key[..20], 64)).expect("the search has no end");
    for (name, prefix) in [("random keys", &[][..]), ("an unlucky 20-byte prefix", &unlucky[..20])] {
        let mut entries = vec![[0; 64]; count];
        Random::new(2).fill(entries.as_flattened_mut());
        entries.iter_mut().for_each(|entry| entry[..prefix.len()].copy_from_slice(prefix));
        entries.sort_unstable();
        for _ in 0..settings.runs() {
            for (rule, rolling) in [("ranks", None), ("rolling hash", Some(&rolling))] {
                let (chunk, micros) = timed(|| build(&entries, &params, rolling, &mut lanes));
                rate.add(rule, name, count as f64 * 1e6 / micros);
                shape.add(rule, name, chunk);
            }
        }
    }
    report.tables([rate, shape]);
    Ok(())
}
