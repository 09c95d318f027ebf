//! An input picks a trusted digest, and the rest is the contents of a snapshot, squeezed. A restore must leave either
//! nothing or a sound store with the true state.

#![no_main]

use colestore_fuzz::image::{DIR, HEADER, sealed_snapshot, snapshot_contents, squeeze, unsqueeze};
use colestore_fuzz::{SAMPLES, input, options, pick, seed_corpus, work_out};
use colestore_runtime::SimDisk;
use libfuzzer_sys::fuzz_target;

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    SAMPLES.iter().enumerate().map(|(index, sample)| input(index, &squeeze(&snapshot_contents(&sample.snapshot))))
}

fuzz_target!(init: seed_corpus("snapshot", seeds()), |input: &[u8]| {
    let ((sample, squeezed), disk) = (pick(&*SAMPLES, input), SimDisk::new(1));
    let mut snapshot = sealed_snapshot(&unsqueeze(squeezed));
    snapshot[..HEADER].copy_from_slice(&sample.snapshot[..HEADER]);
    let Ok(store) = options(&disk).restore(&snapshot[..], DIR, &sample.digest) else {
        return assert_eq!(disk.files(), []);
    };
    sample.assert_state(&store);
    work_out(&store);
    drop(store);
    let report = options(&disk).check(DIR).unwrap();
    assert!(report.damage.is_empty(), "{report:?}");
});
