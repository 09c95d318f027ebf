//! Era parameters at and beyond the ends of their ranges.

use colestore::{EraParams, ErrorKind, Params};
use colestore_runtime::SimDisk;

use super::small_eras;
use crate::common::chain::{Generator, params};
use crate::common::image::DIR;
use crate::node::{Node, options};

type Field = fn(&mut EraParams) -> &mut u32;

/// Each parameter with its name in errors, and its range.
const PARAMETERS: [(Field, &str, [u32; 2]); 4] = [
    (|eras| &mut eras.ratio, "era ratio", [2, 64]),
    (|eras| &mut eras.min_length, "minimum era length", [1, 65_535]),
    (|eras| &mut eras.bucket_size, "bucket size", [1, 64]),
    (|eras| &mut eras.fingerprint_bits, "fingerprint bits", [1, 16]),
];

fn with(mut params: Params, field: Field, value: u32) -> Params {
    *field(params.eras.as_mut().unwrap()) = value;
    params
}

/// The error of a store that must not be created.
fn refusal(params: Params) -> String {
    let disk = SimDisk::new(1);
    let error = options().simulated(&disk).params(params).create(DIR).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    assert_eq!(disk.files(), []);
    error.to_string()
}

#[test]
fn an_era_parameter_out_of_range_is_named_with_its_range() {
    for (field, name, [least, most]) in PARAMETERS {
        // The last two would be in range if they were cut to the one or two bytes of their encoding.
        for value in [least - 1, most + 1, u32::MAX, (1 << 16) + 4, (1 << 24) + 4] {
            let error = refusal(with(small_eras(), field, value));
            assert!(error.contains(&format!("{name} is {value}")), "{error}");
            assert!(error.contains(&format!("from {least} to {most}")), "{error}");
        }
    }
}

#[test]
fn the_minimum_length_is_bounded_by_the_group_size() {
    let error = refusal(with(Params::compact(), |eras| &mut eras.min_length, 8_193));
    assert!(error.contains("minimum era length is 8193") && error.contains("to 8192"), "{error}");
}

#[test]
fn each_era_parameter_works_at_both_ends_of_its_range() {
    for (field, _, ends) in PARAMETERS {
        for value in ends {
            let mut source = Generator::new(value.into());
            let mut node = Node::simulated(with(small_eras(), field, value), options().reorg_window(2));
            // The longest eras have a large directory, which the model builds anew at each seal.
            node.extend(&mut source, if value == 65_535 { 6 } else { 40 });
            node.check_files();
            node.compare(&mut source, 2);
        }
    }
}

#[test]
fn a_store_does_not_open_under_another_preset_or_other_era_parameters() {
    let classic = params(8, 2, 1);
    let others = PARAMETERS.map(|(field, _, [least, _])| (small_eras(), with(small_eras(), field, least)));
    for (own, other) in others.into_iter().chain([(classic, small_eras()), (small_eras(), classic)]) {
        let mut node = Node::simulated(own, options());
        node.put_keys(0..8);
        node.close();
        let error = node.options.clone().params(other).open(DIR).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
        let message = error.to_string();
        assert!(message.matches(": its ").count() == 1 && !message.contains("and its"), "only one differs: {message}");
        node.restart();
    }
}
