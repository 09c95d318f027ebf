//! The table `[consensus]`: the parameters of a store that the server creates, which an existing one must agree with.

use colestore_engine::internal::ParamChoices;
use colestore_engine::{HashFunction, Preset};
use serde::Deserialize;

use super::values;

/// Tells serde how to read a [`ParamChoices`].
#[derive(Deserialize)]
#[serde(remote = "ParamChoices", default = "ParamChoices::default", deny_unknown_fields, expecting = "a table")]
pub(super) struct ConsensusTable {
    #[serde(deserialize_with = "values::name")]
    preset: Option<Preset>,
    #[serde(deserialize_with = "values::name")]
    hash: Option<HashFunction>,
    #[serde(deserialize_with = "values::parameter")]
    group_size: Option<u32>,
    #[serde(deserialize_with = "values::size_parameter")]
    group_bytes: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    size_ratio: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    merge_delay: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    fanout: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    chunk_fanout: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    max_chunk_fanout: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    era_ratio: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    min_era_length: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    bucket_size: Option<u32>,
    #[serde(deserialize_with = "values::parameter")]
    fingerprint_bits: Option<u32>,
}
