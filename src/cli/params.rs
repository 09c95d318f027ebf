//! The consensus parameters, as flags and as output.

use serde_json::{Value, json};

use super::{Failure, Result};
use crate::{HashFunction, Options, Params};
use colestore_text::parse_size;

/// The consensus parameters.
#[derive(clap::Args, Default, PartialEq)]
pub(super) struct ParamArgs {
    #[arg(long, value_name = "blake3|sha256", help_heading = CONSENSUS)]
    #[arg(help = with_default("The hash function", Params::default().hash))]
    hash: Option<HashFunction>,

    #[arg(long, value_name = "N", help_heading = CONSENSUS)]
    #[arg(help = with_default("Seal a group at this many entries", Params::default().group_size))]
    group_size: Option<u32>,

    #[arg(long, value_name = "SIZE", value_parser = group_bytes, help_heading = CONSENSUS)]
    #[arg(help = with_default("Also seal it at this many bytes of keys and values", Params::default().group_bytes))]
    group_bytes: Option<u32>,

    #[arg(long, value_name = "T", help_heading = CONSENSUS)]
    #[arg(help = with_default("Runs that merge into one of the next level", Params::default().size_ratio))]
    size_ratio: Option<u32>,

    #[arg(long, value_name = "D", help_heading = CONSENSUS)]
    #[arg(help = with_default("Runs that arrive before a merge takes effect", Params::default().merge_delay))]
    merge_delay: Option<u32>,

    #[arg(long, value_name = "M", help_heading = CONSENSUS)]
    #[arg(help = with_default("Children per node in a run's hash tree", Params::default().fanout))]
    fanout: Option<u32>,

    #[arg(long, value_name = "N", help_heading = CONSENSUS)]
    #[arg(help = with_default("Expected children per node in chunked trees", Params::default().chunk_fanout))]
    chunk_fanout: Option<u32>,

    #[arg(long, value_name = "N", help_heading = CONSENSUS)]
    #[arg(help = with_default("Most children per node in chunked trees", Params::default().max_chunk_fanout))]
    max_chunk_fanout: Option<u32>,
}

const CONSENSUS: &str = "Consensus parameters (fixed when the store is created)";

fn with_default(help: &str, default: impl std::fmt::Display) -> String {
    format!("{help} [default: {default}]")
}

fn group_bytes(text: &str) -> Result<u32, String> {
    parse_size(text)?.try_into().map_err(|_| "the limit is 1GiB".to_owned())
}

impl ParamArgs {
    /// The defaults, with what was given.
    pub(super) fn params(&self) -> Result<Params> {
        let params = self.over(Params::default());
        params.validate().map(|()| params).map_err(Failure::bad_input)
    }

    /// With no parameter given, an existing store keeps its own.
    pub(super) fn apply(&self, options: Options) -> Result<Options> {
        Ok(if *self == Self::default() { options } else { options.params(self.params()?) })
    }

    /// `params`, with what was given.
    pub(super) fn over(&self, mut params: Params) -> Params {
        params.hash = self.hash.unwrap_or(params.hash);
        params.group_size = self.group_size.unwrap_or(params.group_size);
        params.group_bytes = self.group_bytes.unwrap_or(params.group_bytes);
        params = params.with_size_ratio(self.size_ratio.unwrap_or(params.size_ratio));
        params.merge_delay = self.merge_delay.unwrap_or(params.merge_delay);
        params.fanout = self.fanout.unwrap_or(params.fanout);
        params.chunk_fanout = self.chunk_fanout.unwrap_or(params.chunk_fanout);
        params.max_chunk_fanout = self.max_chunk_fanout.unwrap_or(params.max_chunk_fanout);
        params
    }
}

pub(super) fn params_rows(params: &Params) -> [(&'static str, String); 8] {
    [
        ("hash", params.hash.to_string()),
        ("group size", params.group_size.to_string()),
        ("group bytes", params.group_bytes.to_string()),
        ("size ratio", params.size_ratio.to_string()),
        ("merge delay", params.merge_delay.to_string()),
        ("fanout", params.fanout.to_string()),
        ("chunk fanout", params.chunk_fanout.to_string()),
        ("max chunk fanout", params.max_chunk_fanout.to_string()),
    ]
}

pub(super) fn params_json(params: &Params) -> Value {
    json!({
        "hash": params.hash.to_string(),
        "group_size": params.group_size,
        "group_bytes": params.group_bytes,
        "size_ratio": params.size_ratio,
        "merge_delay": params.merge_delay,
        "fanout": params.fanout,
        "chunk_fanout": params.chunk_fanout,
        "max_chunk_fanout": params.max_chunk_fanout,
    })
}
