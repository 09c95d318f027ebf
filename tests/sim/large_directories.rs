//! Gets that a key directory leads. On the simulated disk, one of over 64 buckets counts as large.

use colestore::{Block, Snapshot};

use crate::action::Action;
use crate::common::chain::{params, with_eras};
use crate::common::model::Model;
use crate::common::seeds::for_each_seed;
use crate::world::World;

const KEYS: u16 = 300;

fn compare_gets(snapshot: &Snapshot, model: &Model) {
    let keys: Vec<_> = (0..KEYS).map(u16::to_be_bytes).collect();
    let expected: Vec<_> = keys.iter().map(|key| model.get(key)).collect();
    assert_eq!(snapshot.get_many(&keys).unwrap(), expected, "at {:?}", model.height());
}

#[test]
fn gets_follow_the_model_through_eras_forks_and_restarts() {
    for_each_seed(6, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        // Each era has 192 buckets or more. Short fingerprints are often shared, and long ones fill a bucket now and then.
        let mut params = with_eras(params(16, 2, 1), 3, 12);
        let eras = params.eras.as_mut().unwrap();
        (eras.bucket_size, eras.fingerprint_bits) = (1, [1, 16][seed as usize % 2]);
        let mut world = World::with(seed, params, 6);
        world.generator.first_height = 1;
        world.open();
        let mut held = Vec::new();
        while world.model().era_end_heights().len() < 3 {
            let tip = world.model().height().unwrap_or(0);
            let mut block = Block::new(tip + 1);
            for _ in 0..rng.usize(..24) {
                let key = rng.u16(..KEYS).to_be_bytes();
                if rng.u8(..4) == 0 {
                    block.delete(key)
                } else {
                    block.put(key, rng.u32(..).to_be_bytes())
                };
            }
            match rng.u8(..20) {
                0 | 1 if tip > 8 => world.act(&Action::Rewind(tip - rng.u64(1..8))).unwrap(),
                2 => {
                    held.clear();
                    world.close();
                    world.open();
                }
                3 => world.act(&Action::WaitForMerges).unwrap(),
                _ => world.act(&Action::Commit(block)).unwrap(),
            }
            // Some of the older snapshots belong to abandoned forks.
            held.push((world.store().snapshot(), world.model().clone()));
            for (snapshot, model) in [&held[held.len() - 1], &held[rng.usize(..held.len())]] {
                compare_gets(snapshot, model);
            }
        }
    });
}
