//! Ways to run a test with fixed parameters under both presets.

use colestore::Params;

use super::chain::with_eras;

/// Whether a seeded test uses `compact`: for one seed of each pair, which are 1, 4, 6, 7 and so on.
///
/// The pattern has no period, so it does not fall in step with a test's own choices by the seed's remainder.
pub fn is_compact(seed: u64) -> bool {
    seed.wrapping_sub(1).count_ones().is_multiple_of(2)
}

/// The same parameters with eras of a few groups.
pub fn compact(classic: Params) -> Params {
    with_eras(classic, 3, 4)
}

pub fn preset_for_seed(seed: u64, classic: Params) -> Params {
    if is_compact(seed) { compact(classic) } else { classic }
}

pub fn in_both_presets(classic: Params, mut test: impl FnMut(Params)) {
    for params in [classic, compact(classic)] {
        println!("under {}", params.preset());
        test(params);
    }
}
