//! Order statistics, and numbers for people.

use std::time::{Duration, Instant};

/// The smallest value with at least the share `q` of all at or below it. NaN if there are none.
pub fn quantile(values: &[f64], q: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (q * sorted.len() as f64).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// With an even count, halfway between the middle two.
pub fn median(values: &[f64]) -> f64 {
    let negated: Vec<f64> = values.iter().map(|value| -value).collect();
    (quantile(values, 0.5) - quantile(&negated, 0.5)) / 2.0
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// What `work` returns, and the microseconds that it took.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), micros(start.elapsed()))
}

/// Three significant digits, and `k` or `M` for large numbers.
pub fn short(value: f64) -> String {
    let (value, suffix) = match value.abs() {
        999_500.0.. => (value / 1e6, "M"),
        9_995.0.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 5.0) as usize;
    let digits = format!("{value:.decimals$}");
    let digits = if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits };
    format!("{digits}{suffix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_statistics() {
        let values: Vec<f64> = (1..=1000).rev().map(f64::from).collect();
        assert_eq!([0.0, 0.5, 0.999, 1.0].map(|q| quantile(&values, q)), [1.0, 500.0, 999.0, 1000.0]);
        assert_eq!((median(&values), median(&[9.0, 1.0, 2.0])), (500.5, 2.0));
    }

    #[test]
    fn short_numbers() {
        let printed = [0.0, 0.01234, 1.5, 100.0, 8650.0, 20_000.0, 999_999.0, 1_840_000.0].map(short);
        assert_eq!(printed, ["0", "0.0123", "1.5", "100", "8650", "20k", "1M", "1.84M"]);
    }
}
