//! The consensus parameters that a user has named, in flags or in a configuration file.
//!
//! A new store takes the rest from its preset. An existing store keeps its own, and must agree with those that are named.

use crate::{EraParams, Error, HashFunction, Params, Preset, Result};

/// Each field is `None` unless the user has named it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "each field has its namesake in `Params` or `EraParams`")]
pub struct ParamChoices {
    pub preset: Option<Preset>,
    pub hash: Option<HashFunction>,
    pub group_size: Option<u32>,
    pub group_bytes: Option<u32>,
    pub size_ratio: Option<u32>,
    pub merge_delay: Option<u32>,
    pub fanout: Option<u32>,
    pub chunk_fanout: Option<u32>,
    pub max_chunk_fanout: Option<u32>,
    pub era_ratio: Option<u32>,
    pub min_era_length: Option<u32>,
    pub bucket_size: Option<u32>,
    pub fingerprint_bits: Option<u32>,
}

impl ParamChoices {
    /// The parameters of a new store.
    pub fn for_new_store(&self) -> Result<Params> {
        let params = self.over(self.preset.unwrap_or_default().into());
        if let (None, Some(name)) = (params.eras, self.named_era_parameter()) {
            let cause = format!("only the compact preset has {name}; choose it with --preset compact");
            return Err(Error::InvalidInput(cause));
        }
        params.validate().map_err(|error| Error::InvalidInput(error.to_string()))?;
        Ok(params)
    }

    /// Fails if a store with these parameters contradicts a choice. `owner` names it in the message, as "the store" does.
    pub fn check(&self, params: &Params, owner: &str) -> Result<()> {
        let preset = params.preset();
        let detail = if let Some(chosen) = self.preset.filter(|&chosen| chosen != preset) {
            format!(": its preset is {preset}, not {chosen}")
        } else if let (None, Some(name)) = (params.eras, self.named_era_parameter()) {
            format!(": its preset is {preset}, and only compact has {name}")
        } else if let Some(difference) = difference(params, &self.over(*params)) {
            format!(": {difference}")
        } else {
            return Ok(());
        };
        let remedy = "they are fixed when it is created, and `status` shows them";
        Err(Error::InvalidInput(format!("{owner} has other consensus parameters{detail}; {remedy}")))
    }

    fn named_era_parameter(&self) -> Option<&'static str> {
        let choices = [
            ("an era ratio", self.era_ratio),
            ("a minimum era length", self.min_era_length),
            ("a bucket size", self.bucket_size),
            ("fingerprint bits", self.fingerprint_bits),
        ];
        choices.into_iter().find_map(|(name, choice)| choice.map(|_| name))
    }

    /// `params`, with the single parameters that were named. Its preset stays.
    fn over(&self, mut params: Params) -> Params {
        params.hash = self.hash.unwrap_or(params.hash);
        params.group_size = self.group_size.unwrap_or(params.group_size);
        params.group_bytes = self.group_bytes.unwrap_or(params.group_bytes);
        params = params.with_size_ratio(self.size_ratio.unwrap_or(params.size_ratio));
        params.merge_delay = self.merge_delay.unwrap_or(params.merge_delay);
        params.fanout = self.fanout.unwrap_or(params.fanout);
        params.chunk_fanout = self.chunk_fanout.unwrap_or(params.chunk_fanout);
        params.max_chunk_fanout = self.max_chunk_fanout.unwrap_or(params.max_chunk_fanout);
        params.eras = params.eras.map(|eras| self.over_eras(eras));
        params
    }

    fn over_eras(&self, mut eras: EraParams) -> EraParams {
        eras.ratio = self.era_ratio.unwrap_or(eras.ratio);
        eras.min_length = self.min_era_length.unwrap_or(eras.min_length);
        eras.bucket_size = self.bucket_size.unwrap_or(eras.bucket_size);
        eras.fingerprint_bits = self.fingerprint_bits.unwrap_or(eras.fingerprint_bits);
        eras
    }
}

/// Names each parameter in which `asked` differs from `actual`. Gives `None` if the two are equal.
pub fn difference(actual: &Params, asked: &Params) -> Option<String> {
    if actual.preset() != asked.preset() {
        return Some(format!("its preset is {}, not {}", actual.preset(), asked.preset()));
    }
    let differing = named_values(actual).into_iter().zip(named_values(asked)).filter(|(actual, asked)| actual != asked);
    let phrases: Vec<_> =
        differing.map(|((name, actual), (_, asked))| format!("its {name} is {actual}, not {asked}")).collect();
    (!phrases.is_empty()).then(|| phrases.join(", and "))
}

fn named_values(params: &Params) -> Vec<(&'static str, String)> {
    let eras = params.eras.unwrap_or_default();
    let numbers = [
        ("group size", params.group_size),
        ("limit on a group's bytes", params.group_bytes),
        ("size ratio", params.size_ratio),
        ("merge delay", params.merge_delay),
        ("fanout", params.fanout),
        ("chunk fanout", params.chunk_fanout),
        ("maximum chunk fanout", params.max_chunk_fanout),
        ("era ratio", eras.ratio),
        ("minimum era length", eras.min_length),
        ("bucket size", eras.bucket_size),
        ("number of fingerprint bits", eras.fingerprint_bits),
    ];
    let numbers = numbers.map(|(name, number)| (name, number.to_string()));
    [("hash function", params.hash.to_string())].into_iter().chain(numbers).collect()
}
