//! The new items of `colestore-proof`, which `colestore` re-exports under the same names.

use std::convert::identity;
use std::fmt::Display;
use std::hash::Hash;
use std::str::FromStr;

use colestore_proof::{
    Answer, Digest, EraParams, MAX_PROOF_KEYS, Params, ParseError, Preset, Query, VerifyError, verify_many,
};

use crate::Data;

#[test]
fn presets_and_their_parameters_keep_their_types() {
    let _ = [Preset::Classic, Preset::Compact];
    implements!(Preset: Data + Copy + Eq + Hash + Default + Display + FromStr<Err = ParseError>);

    has_fields!(Params { eras: Option<EraParams> });
    let _: fn() -> Params = Params::compact;
    let _: fn(&Params) -> Preset = Params::preset;
    implements!(Params: From<Preset>);

    has_fields!(EraParams { ratio: u32, min_length: u32, bucket_size: u32, fingerprint_bits: u32 });
    implements!(EraParams: Data + Copy + Eq + Default);
}

#[test]
fn proofs_of_several_keys_keep_their_types_and_their_limit() {
    fn with_any<K: AsRef<[u8]>>() {
        let _: fn(&[u8], &Digest, &[K], Query) -> Result<Vec<Answer>, VerifyError> = verify_many::<K>;
        let _: fn(&[u8], &Digest, &[K], Query) -> Result<Vec<Answer>, VerifyError> = colestore::verify_many::<K>;
    }
    with_any::<&str>();
    assert_eq!([MAX_PROOF_KEYS, colestore::MAX_PROOF_KEYS], [1024_usize; 2]);
}

#[test]
fn the_store_and_the_verifier_share_their_types() {
    let _: fn(EraParams) -> colestore::EraParams = identity;
    let _: fn(Preset) -> colestore::Preset = identity;
}
