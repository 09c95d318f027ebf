//! Like `pages`, for the index files of runs in parts: their parts, height indexes, resume points and markers.

#![no_main]

use std::sync::LazyLock;

use colestore::{Block, Height, Params, Result};
use colestore_fuzz::image::{DIR, Image};
use colestore_fuzz::{RunPage, Sample, input, options, pick, seed_corpus};
use colestore_runtime::{PAGE, SimDisk};
use libfuzzer_sys::fuzz_target;

/// On the simulated disk a part has four groups' keys, so a merge of this many groups has several parts.
const SIZE_RATIO: u32 = 10;
const GROUP_SIZE: u8 = 4;

static SAMPLE: LazyLock<Sample> = LazyLock::new(|| sample().unwrap());

static PAGES: LazyLock<Vec<RunPage>> = LazyLock::new(|| {
    let pages_of = |(file, pages)| (1..pages).map(move |number| RunPage { sample: &SAMPLE, file, number });
    files_in_parts(&SAMPLE.image).flat_map(pages_of).collect()
});

/// The index files that have a marker, with their numbers of pages. Any other has only its header and its head.
fn files_in_parts(image: &Image) -> impl Iterator<Item = (&str, usize)> {
    let files = image.0.iter().map(|(name, bytes)| (&name[..], bytes.len() / PAGE));
    files.filter(|&(name, pages)| name.ends_with(".index") && pages > 2)
}

/// A block that fills a group with new keys.
fn block(height: Height) -> Block {
    let mut block = Block::new(height);
    block.put("hot", [height as u8]);
    for number in 0..GROUP_SIZE {
        block.put([b'k', number, height as u8], [height as u8]);
    }
    block
}

/// A store with one merged run, which was closed just after its second merge had written a resume point.
fn sample() -> Result<Sample> {
    let mut params = Params::default();
    (params.group_size, params.size_ratio, params.merge_delay) = (GROUP_SIZE.into(), SIZE_RATIO, 2);
    let disk = SimDisk::new(1);
    let store = options(&disk).params(params).reorg_window(1).create(DIR)?;
    for height in 0..=2 * Height::from(SIZE_RATIO) {
        store.wait_for_merges()?;
        store.commit(&block(height))?;
    }
    while files_in_parts(&Image::read(&disk)).count() < 2 {
        assert!(store.step_background(), "no merge has written a part");
    }
    assert!(store.status().pending_merges > 0, "the second merge has ended");
    Sample::of(store, disk)
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    PAGES.iter().enumerate().map(|(index, page)| input(index, &page.squeezed_payload()))
}

fuzz_target!(init: seed_corpus("parts", seeds()), |input: &[u8]| {
    let (page, squeezed) = pick(&PAGES, input);
    page.try_with(squeezed);
});
