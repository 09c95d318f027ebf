//! An input picks a page of a state, index, version or hash file, and the rest is its payload, squeezed.

#![no_main]

use std::sync::LazyLock;

use colestore_fuzz::{RunPage, SAMPLES, input, pick, seed_corpus};
use colestore_runtime::PAGE;
use libfuzzer_sys::fuzz_target;

static PAGES: LazyLock<Vec<RunPage>> = LazyLock::new(|| {
    let mut pages = Vec::new();
    for sample in &*SAMPLES {
        for (file, bytes) in sample.image.0.iter().filter(|(name, _)| name.starts_with("run-")) {
            // First pages hold only a header, and one kind of them stands for all.
            let first = usize::from(!file.ends_with(".index"));
            pages.extend((first..bytes.len() / PAGE).map(|number| RunPage { sample, file, number }));
        }
    }
    pages
});

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    PAGES.iter().enumerate().map(|(index, page)| input(index, &page.squeezed_payload()))
}

fuzz_target!(init: seed_corpus("pages", seeds()), |input: &[u8]| {
    let (page, squeezed) = pick(&PAGES, input);
    page.try_with(squeezed);
});
