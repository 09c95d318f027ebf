//! The public side of key ranges: their bounds, and proofs that end early.

use std::ops::Bound;

use colestore_proof::VerifyError::{Incomplete, InvalidQuestion, Malformed};
use colestore_proof::{Digest, KeyRange, MAX_KEY_LEN, Query, verify, verify_key_page, verify_key_range};

use crate::all;

#[test]
fn a_prefix_covers_exactly_the_keys_that_start_with_it() {
    let bytes = [0, 1, 0xfe, 0xff];
    let mut strings = vec![Vec::new()];
    for at in 0..1 + 4 + 16 {
        strings.extend(bytes.map(|byte| [&strings[at][..], &[byte]].concat()));
    }
    for prefix in &strings {
        for key in &strings {
            assert_eq!(KeyRange::prefix(prefix).contains(key), key.starts_with(prefix), "{prefix:?}, {key:?}");
        }
    }
}

#[test]
fn a_bound_may_be_included_excluded_or_missing() {
    let members = |range: KeyRange| ["a", "b", "b\0", "c", "c\0"].map(|key| range.contains(key));
    assert_eq!(members(KeyRange::new("b".."c")), [false, true, true, false, false]);
    assert_eq!(members(KeyRange::new(..="c")), [true, true, true, true, false]);
    let above_b = KeyRange::new::<&str>((Bound::Excluded("b"), Bound::Unbounded));
    assert_eq!(members(above_b), [false, false, true, true, true]);
    assert_eq!(members(KeyRange::all()), [true; 5]);
}

#[test]
fn a_proof_that_ends_early_does_not_pass_for_the_whole_range() {
    let mut pages = 0;
    for vector in all() {
        let Some(range) = &vector.range else { continue };
        let page = verify_key_page(&vector.proof, &vector.digest, range, vector.query).unwrap();
        let whole = verify_key_range(&vector.proof, &vector.digest, range, vector.query);
        if let Some(rest) = page.rest {
            assert_eq!(rest.end(), range.end());
            assert_eq!(whole, Err(Incomplete("it ends before the key range does")));
            pages += 1;
        } else {
            assert_eq!(whole, Ok(page.answers));
        }
    }
    assert!(pages > 0);
}

#[test]
fn impossible_key_ranges_are_refused() {
    let refuses = |range: KeyRange, query: Query| {
        matches!(verify_key_page(b"", &Digest([0; 32]), &range, query), Err(InvalidQuestion(_)))
    };
    assert!(refuses(KeyRange::new("b".."a"), Query::Latest));
    assert!(refuses(KeyRange::new([0; MAX_KEY_LEN + 2]..), Query::Latest));
    assert!(refuses(KeyRange::new(..[0; MAX_KEY_LEN + 2]), Query::Latest));
    assert!(refuses(KeyRange::all(), Query::Range { from: 2, to: 1 }));
    assert!(!refuses(KeyRange::new(..=[0; MAX_KEY_LEN]), Query::Latest));
    assert!(!refuses(KeyRange::new("a".."a"), Query::Latest));
}

#[test]
fn a_proof_of_another_form_is_refused_by_name() {
    let vectors = all();
    let of_key = &vectors[0];
    let of_range = vectors.iter().find(|vector| vector.range.is_some()).unwrap();
    let error = verify_key_page(&of_key.proof, &of_key.digest, &KeyRange::all(), of_key.query).unwrap_err();
    assert_eq!(error, Malformed("it is about one key, not a key range"));
    let error = verify(&of_range.proof, &of_range.digest, b"key", of_range.query).unwrap_err();
    assert_eq!(error, Malformed("it is about a key range, not one key"));
}
