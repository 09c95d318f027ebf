//! Seeds for random tests. `COLESTORE_SEEDS=N` runs N of them, and `COLESTORE_SEED=S` repeats one.

use std::ops::RangeInclusive;

/// The seeds to run: `1..=quick` unless the environment says otherwise.
pub fn seeds(quick: u64) -> RangeInclusive<u64> {
    match number("COLESTORE_SEED") {
        Some(seed) => seed..=seed,
        None => 1..=number("COLESTORE_SEEDS").unwrap_or(quick),
    }
}

/// Runs `test` for each seed, and names the seed if it panics.
pub fn for_each_seed(quick: u64, mut test: impl FnMut(u64)) {
    for seed in seeds(quick) {
        let _report = ReportOnPanic(seed);
        test(seed);
    }
}

struct ReportOnPanic(u64);

impl Drop for ReportOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("repeat this failure with COLESTORE_SEED={}", self.0);
        }
    }
}

fn number(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number, not {text:?}")))
}
