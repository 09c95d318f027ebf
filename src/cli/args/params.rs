//! The consensus parameters, as flags and as output.

use colestore_engine::internal::ParamChoices;
use serde_json::{Value, json};

use crate::cli::Result;
use crate::{EraParams, HashFunction, Options, Params, Preset};
use colestore_text::parse_size;

/// The consensus parameters.
#[derive(clap::Args)]
pub(in crate::cli) struct ParamArgs {
    #[arg(long, value_name = "classic|compact", help_heading = CONSENSUS)]
    #[arg(help = with_default("With compact, pruning frees more and proofs are smaller", Preset::default()))]
    preset: Option<Preset>,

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

    #[arg(long, value_name = "R", help_heading = ERAS)]
    #[arg(help = with_default("Leaves that a compaction may read for each write", EraParams::default().ratio))]
    era_ratio: Option<u32>,

    #[arg(long, value_name = "N", help_heading = ERAS)]
    #[arg(help = with_default("The fewest groups planned for an era", EraParams::default().min_length))]
    min_era_length: Option<u32>,

    #[arg(long, value_name = "B", help_heading = ERAS)]
    #[arg(help = with_default("Keys that a bucket of the key directory is sized for", EraParams::default().bucket_size))]
    bucket_size: Option<u32>,

    #[arg(long, value_name = "N", help_heading = ERAS)]
    #[arg(help = with_default("Bits of a key's fingerprint in the directory", EraParams::default().fingerprint_bits))]
    fingerprint_bits: Option<u32>,
}

const CONSENSUS: &str = "Consensus parameters (fixed when the store is created)";
const ERAS: &str = "Consensus parameters of --preset compact";

fn with_default(help: &str, default: impl std::fmt::Display) -> String {
    format!("{help} [default: {default}]")
}

fn group_bytes(text: &str) -> Result<u32, String> {
    parse_size(text)?.try_into().map_err(|_| "the limit is 1GiB".to_owned())
}

impl ParamArgs {
    /// Options that create a store with the preset and the parameters that were given.
    pub(in crate::cli) fn apply(&self, options: Options) -> Result<Options> {
        Ok(options.params(self.choices().for_new_store()?))
    }

    pub(in crate::cli) fn choices(&self) -> ParamChoices {
        self.over(ParamChoices::default())
    }

    /// The choices of a configuration file, which the flags override.
    pub(in crate::cli) fn over(&self, file: ParamChoices) -> ParamChoices {
        ParamChoices {
            preset: self.preset.or(file.preset),
            hash: self.hash.or(file.hash),
            group_size: self.group_size.or(file.group_size),
            group_bytes: self.group_bytes.or(file.group_bytes),
            size_ratio: self.size_ratio.or(file.size_ratio),
            merge_delay: self.merge_delay.or(file.merge_delay),
            fanout: self.fanout.or(file.fanout),
            chunk_fanout: self.chunk_fanout.or(file.chunk_fanout),
            max_chunk_fanout: self.max_chunk_fanout.or(file.max_chunk_fanout),
            era_ratio: self.era_ratio.or(file.era_ratio),
            min_era_length: self.min_era_length.or(file.min_era_length),
            bucket_size: self.bucket_size.or(file.bucket_size),
            fingerprint_bits: self.fingerprint_bits.or(file.fingerprint_bits),
        }
    }
}

pub(in crate::cli) fn params_rows(params: &Params) -> Vec<(&'static str, String)> {
    let mut rows = vec![
        ("hash", params.hash.to_string()),
        ("group size", params.group_size.to_string()),
        ("group bytes", params.group_bytes.to_string()),
        ("size ratio", params.size_ratio.to_string()),
        ("merge delay", params.merge_delay.to_string()),
        ("fanout", params.fanout.to_string()),
        ("chunk fanout", params.chunk_fanout.to_string()),
        ("max chunk fanout", params.max_chunk_fanout.to_string()),
        ("preset", params.preset().to_string()),
    ];
    if let Some(eras) = params.eras {
        rows.extend([
            ("era ratio", eras.ratio.to_string()),
            ("min era length", eras.min_length.to_string()),
            ("bucket size", eras.bucket_size.to_string()),
            ("fingerprint bits", eras.fingerprint_bits.to_string()),
        ]);
    }
    rows
}

pub(in crate::cli) fn params_json(params: &Params) -> Value {
    json!({
        "hash": params.hash.to_string(),
        "group_size": params.group_size,
        "group_bytes": params.group_bytes,
        "size_ratio": params.size_ratio,
        "merge_delay": params.merge_delay,
        "fanout": params.fanout,
        "chunk_fanout": params.chunk_fanout,
        "max_chunk_fanout": params.max_chunk_fanout,
        "preset": params.preset().to_string(),
        "eras": params.eras.map(|eras| json!({
            "ratio": eras.ratio,
            "min_length": eras.min_length,
            "bucket_size": eras.bucket_size,
            "fingerprint_bits": eras.fingerprint_bits,
        })),
    })
}
