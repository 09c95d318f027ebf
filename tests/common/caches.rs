//! The sizes of cache that random tests run with. No answer may depend on them.

use colestore::Options;

/// The value cache is tiny, ample or off, by the seed. Each pair of seeds, and so each preset, has one size.
pub fn with_cache_for_seed(options: Options, seed: u64) -> Options {
    match seed.div_ceil(2) % 4 {
        _ if !caches_values(seed) => options.cache_bytes(64 << 10).value_cache(false),
        0 => options.cache_bytes(1 << 20).warm_cache(true),
        1 => options.cache_bytes(12 << 10),
        _ => options.cache_bytes(4 << 20),
    }
}

pub fn caches_values(seed: u64) -> bool {
    seed.div_ceil(2) % 4 != 3
}
