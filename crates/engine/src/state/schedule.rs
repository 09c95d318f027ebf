//! Which runs an era has after a given number of seals. That depends only on the number and the consensus parameters,
//! which is why all nodes agree on it.

use crate::Params;
use crate::run::Position;

/// The runs after `seals` seals, oldest first, of the era that follows the first `first_group` groups.
pub(crate) fn positions(first_group: u64, seals: u64, params: &Params) -> Vec<Position> {
    let ratio = u64::from(params.size_ratio);
    let delay = u64::from(params.merge_delay);
    let mut positions = Vec::new();
    let mut arrived = seals.saturating_sub(first_group + 1);
    let mut level = 1;
    while arrived > 0 {
        let merged = arrived.saturating_sub(delay) / ratio;
        positions.extend((merged * ratio..arrived).rev().map(|index| Position { first_group, level, index }));
        arrived = merged;
        level += 1;
    }
    positions.reverse();
    positions
}

/// The number of the seal at which a run enters the digest.
pub(crate) fn arrival(position: Position, params: &Params) -> u64 {
    let ratio = u64::from(params.size_ratio);
    let delay = u64::from(params.merge_delay);
    // A merged run arrives with the D-th run after its inputs, and a group's run at the seal after its own.
    let group = (1..position.level)
        .fold(position.index, |index, _| (index + 1).saturating_mul(ratio).saturating_add(delay) - 1);
    group.saturating_add(position.first_group + 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_tile_the_groups_and_arrive_when_said() {
        for (size_ratio, merge_delay) in [(2, 0), (2, 2), (3, 1), (10, 2)] {
            let mut params = Params::default();
            params.size_ratio = size_ratio;
            params.merge_delay = merge_delay;
            for seals in 1..400 {
                let before = positions(0, seals - 1, &params);
                let now = positions(0, seals, &params);
                assert!(now.iter().flat_map(|position| position.groups(&params)).eq(0..seals - 1));
                assert!(now.iter().all(|position| before.contains(position) != (arrival(*position, &params) == seals)));
            }
        }
    }
}
