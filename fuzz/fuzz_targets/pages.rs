//! An input picks a page of a state, index, version or hash file, and the rest is its payload, squeezed.

#![no_main]

use std::sync::LazyLock;

use colestore_fuzz::image::{squeeze, unsqueeze};
use colestore_fuzz::{SAMPLES, Sample, input, pick, seed_corpus};
use colestore_runtime::{PAGE, PAYLOAD};
use libfuzzer_sys::fuzz_target;

/// A store, one of its files, and the number of a page.
static PAGES: LazyLock<Vec<(&Sample, &str, usize)>> = LazyLock::new(|| {
    let mut pages = Vec::new();
    for sample in &*SAMPLES {
        for (name, file) in sample.image.0.iter().filter(|(name, _)| name.starts_with("run-")) {
            // First pages hold only a header, and one kind of them stands for all.
            let first = usize::from(!name.ends_with(".index"));
            pages.extend((first..file.len() / PAGE).map(|number| (sample, &name[..], number)));
        }
    }
    pages
});

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    PAGES.iter().enumerate().map(|(index, &(sample, name, number))| {
        input(index, &squeeze(&sample.image.0[name][number * PAGE..][..PAYLOAD]))
    })
}

fuzz_target!(init: seed_corpus("pages", seeds()), |input: &[u8]| {
    let (&(sample, name, number), squeezed) = pick(&PAGES, input);
    let (mut file, mut payload) = (sample.image.0[name].clone(), unsqueeze(squeezed));
    payload.resize(PAYLOAD, 0);
    file[number * PAGE..][..PAYLOAD].copy_from_slice(&payload);
    sample.image.seal_run_page(name, &mut file, number);
    sample.try_with(name, &file);
});
