//! The sizes and times of proofs of a key range under the `validator` workload: `cargo bench --bench range_proofs`.
//!
//! Each range starts at a random key. The proofs are made against every fifth of the last 400 blocks, which span an era,
//! and each is verified. Stores go in `TMPDIR`.

use std::time::{Duration, Instant};

use colestore::{KeyRange, Options, PageLimits, Preset, Query, Retention, Snapshot, verify_key_page};
use colestore_workload::{Generator, Workload};

const SAMPLED_BLOCKS: u64 = 400;
const PAGE_KEYS: usize = 1_000;

struct Sample {
    proof_bytes: usize,
    /// Those of the keys and values that the proof shows.
    own_bytes: usize,
    proving: Duration,
    verifying: Duration,
}

fn main() -> colestore::Result<()> {
    for preset in [Preset::Compact, Preset::Classic] {
        let dir = tempfile::tempdir().expect("TMPDIR is writable");
        let store = Options::new().params(preset.into()).retention(Retention::Blocks(128)).create(&dir)?;
        let workload = Workload::validator();
        let mut generator = Generator::new(&workload, 1);
        let mut height = 0;
        let mut ops = Vec::new();
        for indexes in workload.load_ranges() {
            generator.load_ops(indexes, &mut ops);
            store.commit(&generator.block(height, &ops))?;
            height += 1;
        }

        let mut random = fastrand::Rng::with_seed(1);
        let mut pages = Vec::new();
        let mut empty_ranges = Vec::new();
        for blocks_left in (0..workload.blocks()).rev() {
            store.commit(&generator.write_block(height))?;
            height += 1;
            for _ in (0..3).filter(|_| blocks_left < SAMPLED_BLOCKS && blocks_left % 5 == 0) {
                // No key has such a long random prefix, and far more than a page of keys lies above it.
                let start = [&[random.u8(..250)][..], &random.u128(..).to_le_bytes()].concat();
                pages.push(sample(&store.snapshot(), &KeyRange::new(&start[..]..), PAGE_KEYS)?);
                empty_ranges.push(sample(&store.snapshot(), &KeyRange::prefix(&start), 0)?);
            }
        }
        report(&format!("{preset}, {PAGE_KEYS} keys"), &pages);
        report(&format!("{preset}, an empty range"), &empty_ranges);
    }
    Ok(())
}

fn sample(snapshot: &Snapshot, range: &KeyRange, expected_keys: usize) -> colestore::Result<Sample> {
    let started = Instant::now();
    let proof = snapshot.prove_key_page(range, Query::Latest, PageLimits::new().keys(PAGE_KEYS))?;
    let proving = started.elapsed();
    let page = verify_key_page(&proof, &snapshot.digest(), range, Query::Latest).expect("the proof is valid");
    let verifying = started.elapsed() - proving;
    assert_eq!(page.answers.len(), expected_keys);
    let own_bytes = page.answers.iter().map(|(key, answer)| key.len() + answer.value().map_or(0, <[u8]>::len)).sum();
    Ok(Sample { proof_bytes: proof.len(), own_bytes, proving, verifying })
}

fn report(name: &str, samples: &[Sample]) {
    let mean = |of: fn(&Sample) -> f64| samples.iter().map(of).sum::<f64>() / samples.len() as f64;
    println!(
        "{name}: {} proofs of {:.0} bytes on average and {} at most, for {:.0} bytes of keys and values; \
         {:.2} ms to prove and {:.2} ms to verify",
        samples.len(),
        mean(|sample| sample.proof_bytes as f64),
        samples.iter().map(|sample| sample.proof_bytes).max().unwrap_or(0),
        mean(|sample| sample.own_bytes as f64),
        mean(|sample| sample.proving.as_secs_f64() * 1e3),
        mean(|sample| sample.verifying.as_secs_f64() * 1e3),
    );
}
