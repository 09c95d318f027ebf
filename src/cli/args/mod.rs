//! The values of arguments that several commands share.

pub(super) mod params;

use crate::{Bytes, Height};
use colestore_engine::internal::validate_key;
use colestore_text::{parse_bytes, parse_u64};

pub(super) fn height(text: &str) -> Result<Height, String> {
    parse_u64(text)
}

pub(super) fn bytes(text: &str) -> Result<Bytes, String> {
    parse_bytes(text).map(Bytes::from)
}

pub(super) fn key(text: &str) -> Result<Bytes, String> {
    let key = bytes(text)?;
    validate_key(&key).map(|()| key).map_err(|error| error.to_string())
}
