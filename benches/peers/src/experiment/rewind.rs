//! Durable rewinds on `paper`. Each must give the digest that the store had at that height.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};
use colestore::{Block, Digest, Height, Params, Store};
use tempfile::TempDir;

use crate::report::Bound::AtMost;
use crate::report::{Figure, Report, Table};
use crate::run::store_path;
use crate::settings::Settings;
use crate::stats::{median, timed};
use colestore_workload::{Generator, Workload};

const CASES: [&str; 3] = ["within a group", "across a seal", "across a merge"];

/// The block at any height of a workload's chain, which starts at 1 with the loading blocks.
pub fn block_at(workload: &Workload, height: Height) -> Block {
    let mut generator = Generator::new(workload, height);
    let loading = workload.load_ranges().len() as u64;
    match (height <= loading).then(|| workload.load_ranges().nth(height as usize - 1)).flatten() {
        None => generator.write_block(height),
        Some(indexes) => {
            let mut ops = Vec::new();
            generator.load_ops(indexes, &mut ops);
            generator.block(height, &ops)
        }
    }
}

struct Chain {
    store: Store,
    workload: Workload,
    height: Height,
    digests: HashMap<Height, Digest>,
    _dir: TempDir,
}

impl Chain {
    fn new(settings: &Settings) -> Result<Self> {
        let dir = settings.scratch()?;
        let store = settings.options().create(store_path(dir.path()))?;
        Ok(Self { store, workload: settings.paper(), height: 0, digests: HashMap::new(), _dir: dir })
    }

    fn grow(&mut self, to: Height) -> Result<()> {
        while self.height < to {
            self.height += 1;
            let digest = self.store.commit(&block_at(&self.workload, self.height))?.digest;
            ensure!(*self.digests.entry(self.height).or_insert(digest) == digest, "a rewind changed later digests");
        }
        Ok(())
    }

    /// Returns the milliseconds that it took.
    fn rewind(&mut self, depth: u64) -> Result<f64> {
        self.height -= depth;
        let (rewound, micros) = timed(|| self.store.rewind(self.height));
        ensure!(rewound?.digest == self.digests[&self.height], "a rewind gave a wrong digest");
        Ok(micros / 1e3)
    }
}

/// The heights that seal a group, each with whether a merge takes effect there, by the rules of docs/digest.md.
/// The entries of `paper` are too small for a group's bytes to decide.
fn seals(workload: &Workload, params: &Params) -> Vec<(Height, bool)> {
    let (mut seals, mut entries) = (Vec::new(), 0);
    for height in 1..=workload.blocks() {
        entries += block_at(workload, height).writes().map(|(key, _)| key).collect::<HashSet<_>>().len();
        if entries >= params.group_size as usize {
            let merged = (seals.len() as u32).saturating_sub(params.merge_delay);
            seals.push((height, merged > 0 && merged.is_multiple_of(params.size_ratio)));
            entries = 0;
        }
    }
    seals
}

pub fn shallow(settings: &Settings, report: &mut Report) -> Result<()> {
    let mut table = Table::lines("time", "Rewinds within the window, median", "ms", "blocks undone");
    let depths = &[1, 2, 4, 8, 16, 32, 64, 128][..settings.pick(3, 8, 8)];
    let seals = seals(&settings.paper(), &settings.params());
    // For each seal and depth, one rewind that ends before the seal's block, and one that spans it.
    let around = |seal: Height| depths.iter().flat_map(move |&depth| [(seal - 1, depth), (seal + depth / 2, depth)]);
    let mut plan: Vec<_> = seals.iter().flat_map(|seal| around(seal.0)).filter(|(tip, depth)| tip > depth).collect();
    plan.sort_unstable();

    for _ in 0..settings.runs() {
        let (mut chain, mut times) = (Chain::new(settings)?, HashMap::<_, Vec<f64>>::new());
        for &(tip, depth) in &plan {
            chain.grow(tip)?;
            let crossed = seals.iter().filter(|(height, _)| (tip - depth + 1..=tip).contains(height));
            let case = crossed.map(|&(_, merges)| 1 + usize::from(merges)).max().unwrap_or(0);
            times.entry((case, depth)).or_default().push(chain.rewind(depth)?);
        }
        for (case, &depth) in (0..CASES.len()).flat_map(|case| depths.iter().map(move |depth| (case, depth))) {
            if let Some(times) = times.get(&(case, depth)) {
                table.add(CASES[case], depth, median(times));
            }
        }
    }
    for case in CASES {
        let measured = depths.iter().map(|depth| table.get(case, depth)).filter(|figure| !figure.runs.is_empty());
        let slowest = measured.reduce(|a: Figure, b| a.with(&b, f64::max)).unwrap_or_default();
        report.target(format!("{case}, at the slowest depth, ms"), slowest, AtMost(5.0));
    }
    report.tables([table]);
    Ok(())
}

pub fn deep(settings: &Settings, report: &mut Report) -> Result<()> {
    let mut table = Table::lines("time", "Rewinds below the window", "ms", "blocks undone");
    let step = settings.pick(40, 600, 4_000);
    let tip = 15 * step;
    report.note(format!("On an archive of {tip} blocks. The merges that a rewind leaves owed are shown apart."));
    let mut chain = Chain::new(settings)?;
    for _ in 0..settings.runs() {
        for depth in (settings.pick(5, 1, 1)..=5).map(|steps| steps * step) {
            chain.grow(tip)?;
            chain.store.wait_for_merges()?;
            let rewind = chain.rewind(depth)?;
            let (settled, owed) = timed(|| chain.store.wait_for_merges());
            settled?;
            table.add("rewind", depth, rewind);
            table.add("with the merges after", depth, rewind + owed / 1e3);
        }
    }
    report.target(format!("{} blocks, ms", 5 * step), table.get("rewind", 5 * step), AtMost(2_000.0));
    report.tables([table]);
    Ok(())
}
