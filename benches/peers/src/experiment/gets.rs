//! Cached and uncached gets on one thread, through the interface that all stores share.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore_workload::{Key, Random, key};

use super::reads::DEEPEST;
use crate::settings::Settings;
use crate::subject::Subject;

/// So many keys fit in the default cache, even if each is in a page of its own.
pub const HOT_KEYS: u64 = 20_000;

type Get = fn(&mut dyn Subject, &[Key]) -> Result<usize>;

const ONE_BY_ONE: Get = |subject, keys| subject.get_each(keys);
const TOGETHER: Get = |subject, keys| subject.get_together(keys);

/// Gets a second among the first [`HOT_KEYS`] of `keys` keys, which are spread over the whole store.
pub fn cached(settings: &Settings, subject: &mut dyn Subject, keys: u64) -> Result<f64> {
    let hot: Vec<Key> = (0..keys.min(HOT_KEYS)).map(key).collect();
    for batch in hot.chunks(DEEPEST) {
        subject.get_together(batch)?;
    }
    subject.get_each(&hot)?;
    let mut random = Random::new(2);
    rate(subject, ONE_BY_ONE, span(settings), || hot[random.below(hot.len() as u64) as usize])
}

/// Gets a second among all keys: one by one, and [`DEEPEST`] together. The store should have a small cache.
pub fn uncached(settings: &Settings, subject: &mut dyn Subject, keys: u64) -> Result<[f64; 2]> {
    let mut random = Random::new(2);
    let mut rate_of = |get, span| rate(subject, get, span, || key(random.below(keys)));
    // This fills the cache.
    rate_of(TOGETHER, span(settings) / 2)?;
    Ok([rate_of(ONE_BY_ONE, span(settings))?, rate_of(TOGETHER, span(settings))?])
}

fn span(settings: &Settings) -> Duration {
    Duration::from_millis(settings.pick(10, 200, 1_000))
}

fn rate(subject: &mut dyn Subject, get: Get, span: Duration, mut choose: impl FnMut() -> Key) -> Result<f64> {
    let mut keys = [Key::default(); DEEPEST];
    let mut count = 0;
    let start = Instant::now();
    while count == 0 || start.elapsed() < span {
        keys.fill_with(&mut choose);
        ensure!(get(subject, &keys)? == keys.len(), "a key is lost");
        count += keys.len();
    }
    Ok(count as f64 / start.elapsed().as_secs_f64())
}
