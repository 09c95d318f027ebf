//! What it would cost to commit to a Bloom filter of each group's keys, so that a proof could rule the group out.
//!
//! The filter is cut into lines of 64 bytes under a binary Merkle tree. A key sets bits in one line, so a proof shows
//! one line and its path. After each block, the lines that changed and their paths are hashed in lanes. The prototype
//! changes its tree in place. A real one would also have to keep the roots and lines of earlier blocks.

use std::hint::black_box;

use anyhow::{Result, ensure};
use colestore::internal::BatchHasher;
use colestore::{Block, HashFunction};
use colestore_proof::internal::{Domain, Hash, hash};
use colestore_workload::{Generator, key};

use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::stats::{short, timed};
use crate::subject::Kind;

const LINE: usize = 64;
const BITS_SET: usize = 6;
/// A line for this many entries of a full group gives 8 bits for each.
const ENTRIES_A_LINE: usize = 64;

#[derive(Clone)]
struct CommittedFilter {
    lines: Vec<[u8; LINE]>,
    /// The root is node 1, the children of node n are 2n and 2n + 1, and the last half are the lines' hashes.
    nodes: Vec<Hash>,
}

impl CommittedFilter {
    fn new(group_size: u32, hasher: &mut BatchHasher) -> Self {
        let lines = (group_size as usize).div_ceil(ENTRIES_A_LINE).next_power_of_two();
        let mut filter = Self { lines: vec![[0; LINE]; lines], nodes: vec![[0; 32]; 2 * lines] };
        filter.rehash((0..lines).collect(), hasher);
        filter
    }

    /// A key's line, and its bits there as the index of a byte and a mask.
    fn bits(&self, key_hash: &Hash) -> (usize, [(usize, u8); BITS_SET]) {
        let word = |at: usize| usize::from(u16::from_le_bytes([key_hash[2 * at], key_hash[2 * at + 1]]));
        let line = (word(BITS_SET) << 16 | word(BITS_SET + 1)) % self.lines.len();
        (line, std::array::from_fn(|at| (word(at) / 8 % LINE, 1 << (word(at) % 8))))
    }

    fn may_have(&self, key: &[u8]) -> bool {
        let (line, bits) = self.bits(&hash(HashFunction::Blake3, Domain::Key, key));
        bits.iter().all(|&(byte, mask)| self.lines[line][byte] & mask != 0)
    }

    /// Adds the block's keys, and gives the new root.
    fn apply(&mut self, block: &Block, hasher: &mut BatchHasher) -> Hash {
        block.writes().for_each(|(key, _)| hasher.push(Domain::Key, |out| out.extend_from_slice(key)));
        let mut changed = Vec::new();
        for key_hash in hasher.finish() {
            let (line, bits) = self.bits(key_hash);
            let before = self.lines[line];
            bits.iter().for_each(|&(byte, mask)| self.lines[line][byte] |= mask);
            changed.extend((self.lines[line] != before).then_some(line));
        }
        changed.sort_unstable();
        changed.dedup();
        self.rehash(changed, hasher);
        self.nodes[1]
    }

    /// Hashes these lines, which are sorted, and the nodes above them.
    fn rehash(&mut self, lines: Vec<usize>, hasher: &mut BatchHasher) {
        lines.iter().for_each(|&line| hasher.push(Domain::Bucket, |out| out.extend_from_slice(&self.lines[line])));
        let mut row: Vec<usize> = lines.iter().map(|line| line + self.lines.len()).collect();
        loop {
            row.iter().zip(hasher.finish()).for_each(|(&node, hash)| self.nodes[node] = *hash);
            row.iter_mut().for_each(|node| *node /= 2);
            row.dedup();
            if row.first().is_none_or(|&node| node == 0) {
                return;
            }
            for &node in &row {
                hasher.push(Domain::Pair, |out| out.extend_from_slice(self.nodes[2 * node..][..2].as_flattened()));
            }
        }
    }
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let workload = settings.paper();
    let group_size = settings.compact_params().group_size;
    let mut generator = Generator::new(&workload, 1);
    let heights = 1..=u64::from(group_size).div_ceil(workload.block_size);
    let group: Vec<Block> = heights.map(|height| generator.write_block(height)).collect();
    let mut hasher = BatchHasher::new(HashFunction::Blake3);
    let empty = CommittedFilter::new(group_size, &mut hasher);
    let mut filter = empty.clone();

    let mut table = Table::bars("filter", "A block of paper", "µs");
    let groups = settings.pick(1, 10, 30);
    for _ in 0..settings.runs() {
        let ((), micros) = timed(|| {
            for _ in 0..groups {
                filter = empty.clone();
                group.iter().for_each(|block| _ = black_box(filter.apply(block, &mut hasher)));
            }
        });
        table.add("the filter alone", "paper", micros / (groups * group.len()) as f64);
        let run = Run::new(settings, Kind::CompactPruned, &workload)?.finish()?;
        table.add("the store, without a filter", "paper", 1e6 / run.progress.block_rate());
    }

    ensure!(group.iter().flat_map(Block::writes).all(|(key, _)| filter.may_have(key)), "the filter has lost a key");
    let false_positives = (0..10_000).filter(|index| filter.may_have(&key(workload.keys + index))).count();
    let proof_bytes = LINE + 32 * filter.lines.len().ilog2() as usize;
    let share = short(false_positives as f64 / 100.0);
    report
        .note(format!("A line and its path have {proof_bytes} bytes. The last filter passes {share}% of absent keys."));
    report.note("The loss of rate is for a filter that overlaps nothing, not even the sync.");
    let store = table.get("the store, without a filter", "paper");
    let loss = table.get("the filter alone", "paper").with(&store, |filter, store| filter / (filter + store));
    report.target("share of the write rate that a filter would cost", loss, AtMost(0.1));
    report.tables([table]);
    Ok(())
}
