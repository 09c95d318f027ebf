//! The items of `colestore-proof`, which `colestore` re-exports under the same names.

use std::convert::identity;
use std::error::Error;
use std::fmt::Display;
use std::hash::Hash;
use std::str::FromStr;

use colestore_proof::{
    Answer, Digest, HashFunction, Height, InvalidParams, MAX_KEY_LEN, MAX_VALUE_LEN, Params, ParseError, Query,
    VerifyError, Version, verify,
};

use crate::Data;

#[test]
fn digests_and_hash_functions_keep_their_types() {
    let _: fn([u8; 32]) -> Digest = Digest;
    implements!(Digest: Data + Copy + Ord + Hash + Display + AsRef<[u8]> + From<[u8; 32]> + FromStr<Err = ParseError>);

    let _ = [HashFunction::Blake3, HashFunction::Sha256];
    implements!(HashFunction: Data + Copy + Eq + Hash + Display + FromStr<Err = ParseError>);
    implements!(ParseError: Data + Eq + Error);
}

#[test]
fn consensus_parameters_keep_their_types() {
    has_fields!(Params {
        hash: HashFunction,
        group_size: u32,
        group_bytes: u32,
        size_ratio: u32,
        merge_delay: u32,
        fanout: u32,
        chunk_fanout: u32,
        max_chunk_fanout: u32,
    });
    let _: fn(Params, u32) -> Params = Params::with_size_ratio;
    let _: fn(&Params) -> Result<(), InvalidParams> = Params::validate;
    implements!(Params: Data + Copy + Eq + Default);
    implements!(InvalidParams: Data + Eq + Error);
}

#[test]
fn queries_and_answers_keep_their_types() {
    let _: fn(&[u8], &Digest, &[u8], Query) -> Result<Answer, VerifyError> = verify;

    let height: Height = 0_u64;
    let _ = [Query::Latest, Query::At(height), Query::Range { from: height, to: height }];
    implements!(Query: Data + Copy + Eq);

    // A program may build a version, so it cannot gain a field.
    let _: Version = Version { height, value: Some(Vec::<u8>::new()) };
    let _: Version<&str> = Version { height, value: Some("") };
    implements!(Version: Data + Eq);

    let _: fn(&Answer) -> Option<&[u8]> = Answer::value;
    let _: fn(&Answer) -> &[Version] = Answer::versions;
    implements!(Answer: Data + Eq);
}

#[test]
fn reasons_to_reject_a_proof_keep_their_types() {
    let _: [fn(&'static str) -> VerifyError; 3] =
        [VerifyError::InvalidQuestion, VerifyError::Malformed, VerifyError::Incomplete];
    let _: fn(u8) -> VerifyError = VerifyError::UnknownVersion;
    let _ = [VerifyError::OtherQuestion, VerifyError::WrongDigest];
    implements!(VerifyError: Data + Eq + Error);
}

#[test]
fn the_limits_on_keys_and_values_keep_their_values() {
    assert_eq!([MAX_KEY_LEN, colestore::MAX_KEY_LEN], [1024_usize; 2]);
    assert_eq!([MAX_VALUE_LEN, colestore::MAX_VALUE_LEN], [16_usize << 20; 2]);
}

#[test]
fn the_store_and_the_verifier_share_their_types() {
    let _: fn(Answer) -> colestore::Answer = identity;
    let _: fn(Digest) -> colestore::Digest = identity;
    let _: fn(HashFunction) -> colestore::HashFunction = identity;
    let _: fn(Height) -> colestore::Height = identity;
    let _: fn(InvalidParams) -> colestore::InvalidParams = identity;
    let _: fn(Params) -> colestore::Params = identity;
    let _: fn(ParseError) -> colestore::ParseError = identity;
    let _: fn(Query) -> colestore::Query = identity;
    let _: fn(VerifyError) -> colestore::VerifyError = identity;
    let _: fn(Version) -> colestore::Version = identity;
    let _: fn(&[u8], &Digest, &[u8], Query) -> Result<Answer, VerifyError> = colestore::verify;
}
