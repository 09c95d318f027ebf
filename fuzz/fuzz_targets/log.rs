//! An input picks a log record, and the rest becomes either its body or, without a valid checksum, its page.

#![no_main]

use std::sync::LazyLock;

use colestore_fuzz::image::{RECORD_BODY, squeeze, unsqueeze};
use colestore_fuzz::{SAMPLES, Sample, input, pick, seed_corpus};
use colestore_runtime::PAGE;
use libfuzzer_sys::fuzz_target;

struct Record {
    sample: &'static Sample,
    file: &'static str,
    offset: usize,
    is_raw: bool,
    seed: Vec<u8>,
}

static RECORDS: LazyLock<Vec<Record>> = LazyLock::new(|| {
    let mut records = Vec::new();
    for sample in [&SAMPLES[0], &SAMPLES[2]] {
        for (file, offset, body) in sample.image.records() {
            let page = squeeze(&sample.image.0[file][offset..][..PAGE]);
            let forms = [(false, body), (true, page)];
            records.extend(forms.map(|(is_raw, seed)| Record { sample, file, offset, is_raw, seed }));
        }
    }
    records
});

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    RECORDS.iter().enumerate().map(|(index, record)| input(index, &record.seed))
}

fuzz_target!(init: seed_corpus("log", seeds()), |input: &[u8]| {
    let (record @ Record { sample, .. }, bytes) = pick(&RECORDS, input);
    let mut file = sample.image.0[record.file].clone();
    let page = &mut file[record.offset..][..PAGE];
    if record.is_raw {
        page.iter_mut().zip(unsqueeze(bytes)).for_each(|(old, new)| *old = new);
    } else {
        sample.image.seal_record(page, &bytes[..bytes.len().min(RECORD_BODY)]);
    }
    sample.try_with(record.file, &file);
});
