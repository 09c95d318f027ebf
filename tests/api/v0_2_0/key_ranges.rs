//! Proofs of a key range.

use std::convert::identity;
use std::hash::Hash;
use std::ops::RangeBounds;

use colestore::{PageLimits, Snapshot};
use colestore_proof::{Answer, Digest, KeyPage, KeyRange, Query, VerifyError, verify_key_page, verify_key_range};

use crate::Data;

#[test]
fn key_ranges_and_pages_keep_their_types() {
    fn with_any<K: AsRef<[u8]>, R: RangeBounds<K>>() {
        let _: fn(R) -> KeyRange = KeyRange::new::<K>;
        let _: fn(K) -> KeyRange = KeyRange::prefix;
        let _: fn(&KeyRange, K) -> bool = KeyRange::contains;
    }
    with_any::<&str, std::ops::Range<&str>>();
    let _: fn() -> KeyRange = KeyRange::all;
    let _: fn(&KeyRange) -> &[u8] = KeyRange::start;
    let _: fn(&KeyRange) -> Option<&[u8]> = KeyRange::end;
    implements!(KeyRange: Data + Eq + Hash);

    has_fields!(KeyPage { answers: Vec<(Vec<u8>, Answer)>, rest: Option<KeyRange> });
    implements!(KeyPage: Data + Eq);
    let _: fn(KeyRange) -> colestore::KeyRange = identity;
    let _: fn(KeyPage) -> colestore::KeyPage = identity;
}

#[test]
fn their_verifiers_keep_their_types() {
    type Verifier<T> = fn(&[u8], &Digest, &KeyRange, Query) -> Result<T, VerifyError>;
    let _: [Verifier<Vec<(Vec<u8>, Answer)>>; 2] = [verify_key_range, colestore::verify_key_range];
    let _: [Verifier<KeyPage>; 2] = [verify_key_page, colestore::verify_key_page];
}

#[test]
fn their_provers_keep_their_types() {
    let _: fn(&Snapshot, &KeyRange, Query) -> colestore::Result<Vec<u8>> = Snapshot::prove_key_range;
    let _: fn(&Snapshot, &KeyRange, Query, PageLimits) -> colestore::Result<Vec<u8>> = Snapshot::prove_key_page;
    let _: fn() -> PageLimits = PageLimits::new;
    let _: [fn(PageLimits, usize) -> PageLimits; 2] = [PageLimits::keys, PageLimits::bytes];
    implements!(PageLimits: Data + Copy + Eq + Default);
}
