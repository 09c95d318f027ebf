//! Chooses which key an operation touches.

use super::Random;

/// The exponent of the Zipfian distribution, as in YCSB.
const THETA: f64 = 0.99;

/// How often each key is chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Distribution {
    Uniform,
    /// The key of rank r has weight r^-0.99.
    Zipfian,
    /// Zipfian, with the newest key first.
    Latest,
    /// Each key in turn.
    Sequential,
    /// A share of the operations goes to a share of the keys.
    Hotspot {
        keys: f64,
        operations: f64,
    },
}

impl Distribution {
    /// The name that a YCSB file gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Uniform => "uniform",
            Self::Zipfian => "zipfian",
            Self::Latest => "latest",
            Self::Sequential => "sequential",
            Self::Hotspot { .. } => "hotspot",
        }
    }
}

#[derive(Clone)]
pub(super) struct Chooser {
    distribution: Distribution,
    keys: u64,
    turn: u64,
    zipf: Zipf,
}

impl Chooser {
    pub(super) fn new(distribution: Distribution, keys: u64) -> Self {
        Self { distribution, keys, turn: 0, zipf: Zipf::new(keys) }
    }

    pub(super) fn resize(&mut self, keys: u64) {
        if keys != self.keys {
            self.keys = keys;
            self.zipf = Zipf::new(keys);
        }
    }

    #[inline]
    pub(super) fn index(&mut self, random: &mut Random) -> u64 {
        match self.distribution {
            Distribution::Uniform => random.below(self.keys),
            Distribution::Zipfian => self.zipf.rank(random.fraction()).min(self.keys - 1),
            Distribution::Latest => (self.keys - 1).saturating_sub(self.zipf.rank(random.fraction())),
            Distribution::Sequential => {
                self.turn += 1;
                (self.turn - 1) % self.keys
            }
            Distribution::Hotspot { keys, operations } => {
                let hot = ((self.keys as f64 * keys) as u64).clamp(1, self.keys);
                if hot == self.keys || random.fraction() < operations {
                    random.below(hot)
                } else {
                    hot + random.below(self.keys - hot)
                }
            }
        }
    }
}

/// The method that YCSB uses: the first two ranks exactly, and a continuous curve for the others.
#[derive(Clone)]
struct Zipf {
    items: f64,
    zeta: f64,
    zeta_of_two: f64,
    eta: f64,
}

impl Zipf {
    fn new(items: u64) -> Self {
        let zeta_of_two = zeta(2);
        let zeta = zeta(items);
        let items = items as f64;
        let eta = (1.0 - (2.0 / items).powf(1.0 - THETA)) / (1.0 - zeta_of_two / zeta);
        Self { items, zeta, zeta_of_two, eta }
    }

    fn rank(&self, fraction: f64) -> u64 {
        match fraction * self.zeta {
            weight if weight < 1.0 => 0,
            weight if weight < self.zeta_of_two => 1,
            _ => (self.items * (self.eta * (fraction - 1.0) + 1.0).powf(1.0 / (1.0 - THETA))) as u64,
        }
    }
}

/// The sum of the first `items` weights. An integral stands in for the tail, so any size costs the same.
fn zeta(items: u64) -> f64 {
    let head = items.min(32);
    let integral = |rank: u64| (rank as f64 + 0.5).powf(1.0 - THETA) / (1.0 - THETA);
    (1..=head).map(|rank| (rank as f64).powf(-THETA)).sum::<f64>() + (integral(items) - integral(head))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipfian_choices_follow_the_weights() {
        let weights: Vec<f64> = (1..=20_000).map(|rank| f64::from(rank).powf(-THETA)).collect();
        let total: f64 = weights.iter().sum();
        assert!((zeta(20_000) - total).abs() < 1e-3);
        let mut chooser = Chooser::new(Distribution::Zipfian, 20_000);
        let mut random = Random::new(1);
        let chosen: Vec<u64> = (0..100_000).map(|_| chooser.index(&mut random)).collect();
        for top in [1, 10, 1_000, 20_000] {
            let share = chosen.iter().filter(|index| **index < top).count() as f64 / 1e5;
            let expected = weights[..top as usize].iter().sum::<f64>() / total;
            assert!((share - expected).abs() < 0.02, "top {top}: {share}, not {expected}");
        }
    }
}
