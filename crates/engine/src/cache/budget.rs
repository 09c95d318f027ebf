//! Shares `cache_bytes` between the value cache and the buffer pool.
//!
//! The value cache takes memory from the pool a step at a time, as it fills, up to a *ceiling*. The ceiling starts high,
//! since a value takes far less room than its page. It moves by what each side would gain from more memory. Both count
//! their *near misses*: those that they would have been spared if they were larger by a known amount.
//!
//! Invariant: one side has given memory back before the other may take it.

use colestore_runtime::Pool;
use parking_lot::Mutex;

use super::counts::{Count, Counts};
use super::ghosts::Ghosts;
use super::values::Values;

/// A step is this share of the budget. The pool always keeps two, and the value cache one.
const STEPS: u64 = 32;
/// Known ranges get the budget divided by this, but at least some memory, since a scan can be very slow without them.
const RANGES_SHARE: u64 = 64;
const LEAST_RANGE_BYTES: u64 = 256 << 10;
const GHOSTS_SHARE: u64 = 128;
/// A larger value cache than this could not be addressed on every machine.
const MOST_VALUE_BYTES: u64 = 1 << 40;

/// The gains are compared after this many misses and page reads.
const PERIOD: u64 = 512;
/// What was counted before then keeps this much of its weight.
const MEMORY: f64 = 0.75;
/// Fewer near misses than this may be chance.
const LEAST_NEAR_MISSES: f64 = 8.0;
/// The pool must gain this many times as much. Many of its near misses are those of gets, which either side can serve.
const POOL_HANDICAP: f64 = 3.0;

/// In bytes.
#[derive(Clone, Copy)]
pub(super) struct Shares {
    pub(super) total: u64,
    pub(super) ranges: u64,
    pub(super) ghosts: u64,
    /// What the pool and the value cache have together.
    pub(super) shared: u64,
    pub(super) most_values: u64,
}

impl Shares {
    pub(super) fn new(total: u64, caches_values: bool) -> Self {
        let for_values = if caches_values { total.min(MOST_VALUE_BYTES) } else { 0 };
        let ghosts = for_values / GHOSTS_SHARE;
        let shared = total - total / RANGES_SHARE - ghosts;
        let most_values = for_values.min(shared) / STEPS * (STEPS - 2);
        Self { total, ranges: (total / RANGES_SHARE).max(LEAST_RANGE_BYTES), ghosts, shared, most_values }
    }

    fn step(&self) -> u64 {
        self.most_values / (STEPS - 2)
    }
}

pub(super) struct Budget {
    pub(super) shares: Shares,
    pub(super) pool: Pool,
    balance: Mutex<Balance>,
}

struct Balance {
    /// What the value cache may take now, and the most that this may rise to.
    allowance: u64,
    ceiling: u64,
    /// While the value cache shrinks, the next shard to make fit.
    shrinking: Option<usize>,
    /// The totals when the gains were last compared.
    seen: Totals,
    /// The near misses of late.
    value_near_misses: f64,
    pool_near_misses: f64,
    /// The page reads that one more step would have spared the pool, since it has been the side that gains more.
    forgone_reads: f64,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    value_misses: u64,
    misses_when_full: u64,
    value_near_misses: u64,
    page_reads: u64,
    pool_near_misses: u64,
}

impl Budget {
    pub(super) fn new(shares: Shares, pool: &Pool) -> Self {
        let balance = Balance {
            allowance: 0,
            ceiling: shares.most_values,
            shrinking: None,
            seen: Totals::default(),
            value_near_misses: 0.0,
            pool_near_misses: 0.0,
            forgone_reads: 0.0,
        };
        Self { shares, pool: pool.clone(), balance: Mutex::new(balance) }
    }

    pub(super) fn ceiling(&self) -> u64 {
        self.balance.lock().ceiling
    }

    /// Does one slice, unless another thread is at it. Returns whether there was anything to do.
    pub(super) fn tend(&self, values: &Values, counts: &Counts, ghosts: &Ghosts) -> bool {
        let Some(mut balance) = self.balance.try_lock() else { return false };
        let step = self.shares.step();
        if let Some(shard) = balance.shrinking {
            values.fit(shard);
            balance.shrinking = Some(shard + 1).filter(|&next| next < values.shard_count());
            if balance.shrinking.is_none() {
                values.end_shrinking();
                self.pool.set_limit(self.shares.shared - balance.allowance);
            }
            return true;
        }
        let is_lopsided = self.compare_gains(&mut balance, values, counts, ghosts);
        if balance.ceiling < balance.allowance || is_lopsided {
            balance.allowance = balance.allowance.min(balance.ceiling);
            values.start_shrinking(balance.allowance);
            balance.shrinking = Some(0);
            return true;
        }
        let grows = balance.allowance < balance.ceiling && values.memory_bytes() + step * 3 / 4 > balance.allowance;
        if grows {
            balance.allowance += step;
            self.pool.set_limit(self.shares.shared - balance.allowance);
            values.allow(balance.allowance);
        }
        grows
    }

    /// Moves the ceiling, if a period has passed. Returns whether the value cache has run out of slots while half of
    /// its memory is free, as happens when its entries get shorter.
    fn compare_gains(&self, balance: &mut Balance, values: &Values, counts: &Counts, ghosts: &Ghosts) -> bool {
        let before = balance.seen;
        let value_misses = counts.total(Count::Misses).max(before.value_misses);
        let new_misses = value_misses - before.value_misses;
        if new_misses + (self.pool.page_reads() - before.page_reads) < PERIOD {
            return false;
        }
        let pool = self.pool.stats();
        let now = Totals {
            value_misses,
            misses_when_full: counts.total(Count::MissesWhenFull),
            value_near_misses: counts.total(Count::NearMisses),
            page_reads: pool.page_reads,
            pool_near_misses: pool.near_misses,
        };
        balance.seen = now;
        let weigh = |earlier: f64, now: u64, before: u64| earlier * MEMORY + now.saturating_sub(before) as f64;
        balance.value_near_misses = weigh(balance.value_near_misses, now.value_near_misses, before.value_near_misses);
        balance.pool_near_misses = weigh(balance.pool_near_misses, now.pool_near_misses, before.pool_near_misses);

        let usage = values.usage();
        let ghost_bytes = ghosts.len() as f64 * usage.memory_bytes as f64 / usage.entries.max(1) as f64;
        let value_gain = balance.value_near_misses / ghost_bytes.max(1.0);
        let pool_gain = balance.pool_near_misses / pool.resident_bytes.max(1) as f64;
        let is_full = now.misses_when_full > before.misses_when_full && balance.allowance == balance.ceiling;
        // A value cache that is still filling has no near misses, however much it gains.
        let is_filling = !is_full && 4 * new_misses > now.page_reads - before.page_reads;
        let step = self.shares.step();
        if balance.value_near_misses >= LEAST_NEAR_MISSES && value_gain > pool_gain {
            balance.ceiling = (balance.ceiling + step).min(self.shares.most_values);
            balance.forgone_reads = 0.0;
        } else if balance.pool_near_misses >= LEAST_NEAR_MISSES && pool_gain > POOL_HANDICAP * value_gain && !is_filling
        {
            // Each value that goes may cost a read to get back. So a short burst of other work must not evict them.
            let values_in_step = usage.entries as f64 * step as f64 / usage.memory_bytes.max(step) as f64;
            balance.forgone_reads += pool_gain * (1.0 - MEMORY) * step as f64;
            if balance.forgone_reads >= values_in_step / 2.0 {
                balance.ceiling = balance.allowance.saturating_sub(step).max(step);
                balance.forgone_reads = 0.0;
            }
        }
        is_full && usage.entry_bytes < usage.memory_bytes / 3
    }
}
