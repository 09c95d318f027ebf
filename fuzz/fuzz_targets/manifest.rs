//! An input picks a store, and the rest is its manifest, before the checksum.

#![no_main]

use colestore_fuzz::image::{MANIFEST, sealed_manifest};
use colestore_fuzz::{SAMPLES, input, pick, seed_corpus};
use libfuzzer_sys::fuzz_target;

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    SAMPLES.iter().enumerate().map(|(index, sample)| input(index, &sample.image.0[MANIFEST][..256]))
}

fuzz_target!(init: seed_corpus("manifest", seeds()), |input: &[u8]| {
    let (sample, start) = pick(&*SAMPLES, input);
    sample.try_with(MANIFEST, &sealed_manifest(start));
});
