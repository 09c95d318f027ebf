//! A store's status, to and from its message. A follower compares the decoded parameters with its own, so none may be lost.

use colestore_engine::internal::replies;
use colestore_engine::{Damage, EraParams, EraStatus, LevelStatus, Params, Preset, RunsStatus, Status};

use super::{decode_digest, decode_retention, encode_digest, encode_retention, pb};

pub(crate) fn encode_status(status: Status) -> pb::StatusResponse {
    let cache = status.cache;
    pb::StatusResponse {
        height: status.height,
        digest: encode_digest(status.digest),
        lowest_read: status.lowest_read,
        lowest_rewind: status.lowest_rewind,
        lowest_proof: status.lowest_proof,
        params: Some(encode_params(&status.params)),
        keep_blocks: encode_retention(status.retention),
        reorg_window: status.reorg_window,
        disk_bytes: status.disk_bytes,
        disk_free_bytes: status.disk_free_bytes,
        io_backend: status.io_backend.to_string(),
        log_dir: status.log_dir.map(|dir| dir.display().to_string()),
        notices: status.notices,
        failure: status.failure,
        damage: status.damage.into_iter().map(encode_damage).collect(),
        group_memory_bytes: status.group_memory_bytes,
        pending_merges: status.pending_merges,
        levels: (status.levels.iter())
            .map(|level| pb::LevelStatus {
                level: level.level.into(),
                runs: level.runs,
                keys: level.keys,
                bytes: level.bytes,
            })
            .collect(),
        cache: Some(pb::CacheStatus {
            budget_bytes: cache.budget_bytes,
            resident_bytes: cache.resident_bytes,
            hits: cache.hits,
            misses: cache.misses,
            evictions: cache.evictions,
            page_reads: cache.page_reads,
            value_keys: cache.value_keys,
            value_bytes: cache.value_bytes,
            value_hits: cache.value_hits,
            value_misses: cache.value_misses,
            warming: cache.warming,
        }),
        eras: status.eras.map(encode_eras),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        follower: None,
    }
}

/// `None` if a part is missing, or names something that this release does not know.
pub fn decode_status(message: pb::StatusResponse) -> Option<Status> {
    let cache = message.cache?;
    let mut status = replies::blank_status(decode_params(message.params?)?);
    status.height = message.height;
    status.digest = decode_digest(&message.digest).ok()?;
    status.lowest_read = message.lowest_read;
    status.lowest_rewind = message.lowest_rewind;
    status.lowest_proof = message.lowest_proof;
    status.retention = decode_retention(message.keep_blocks);
    status.reorg_window = message.reorg_window;
    status.disk_bytes = message.disk_bytes;
    status.disk_free_bytes = message.disk_free_bytes;
    status.io_backend = message.io_backend.parse().ok()?;
    status.log_dir = message.log_dir.map(Into::into);
    status.notices = message.notices;
    status.failure = message.failure;
    status.damage = message.damage.into_iter().map(decode_damage).collect();
    status.group_memory_bytes = message.group_memory_bytes;
    status.pending_merges = message.pending_merges;
    for sent in message.levels {
        let mut level = LevelStatus::default();
        level.level = sent.level.try_into().ok()?;
        level.runs = sent.runs;
        level.keys = sent.keys;
        level.bytes = sent.bytes;
        status.levels.push(level);
    }
    if let Some(eras) = message.eras {
        status.eras = Some(decode_eras(eras)?);
    }
    status.cache.budget_bytes = cache.budget_bytes;
    status.cache.resident_bytes = cache.resident_bytes;
    status.cache.hits = cache.hits;
    status.cache.misses = cache.misses;
    status.cache.evictions = cache.evictions;
    status.cache.page_reads = cache.page_reads;
    status.cache.value_keys = cache.value_keys;
    status.cache.value_bytes = cache.value_bytes;
    status.cache.value_hits = cache.value_hits;
    status.cache.value_misses = cache.value_misses;
    status.cache.warming = cache.warming;
    Some(status)
}

pub(super) fn encode_damage(damage: Damage) -> pb::Damage {
    pb::Damage { file: damage.path.display().to_string(), offset: damage.offset, cause: damage.cause }
}

pub(super) fn decode_damage(sent: pb::Damage) -> Damage {
    replies::damage(sent.file.into(), sent.offset, sent.cause)
}

fn encode_params(params: &Params) -> pb::Params {
    pb::Params {
        hash: params.hash.to_string(),
        group_size: params.group_size,
        group_bytes: params.group_bytes,
        size_ratio: params.size_ratio,
        merge_delay: params.merge_delay,
        fanout: params.fanout,
        chunk_fanout: params.chunk_fanout,
        max_chunk_fanout: params.max_chunk_fanout,
        preset: params.preset().to_string(),
        eras: params.eras.map(|eras| pb::EraParams {
            ratio: eras.ratio,
            min_length: eras.min_length,
            bucket_size: eras.bucket_size,
            fingerprint_bits: eras.fingerprint_bits,
        }),
    }
}

fn decode_params(sent: pb::Params) -> Option<Params> {
    let mut params = Params::default();
    params.hash = sent.hash.parse().ok()?;
    params.group_size = sent.group_size;
    params.group_bytes = sent.group_bytes;
    params.size_ratio = sent.size_ratio;
    params.merge_delay = sent.merge_delay;
    params.fanout = sent.fanout;
    params.chunk_fanout = sent.chunk_fanout;
    params.max_chunk_fanout = sent.max_chunk_fanout;
    if let Some(sent) = sent.eras {
        let eras = params.eras.insert(EraParams::default());
        eras.ratio = sent.ratio;
        eras.min_length = sent.min_length;
        eras.bucket_size = sent.bucket_size;
        eras.fingerprint_bits = sent.fingerprint_bits;
    }
    // A server of the first release names no preset.
    let preset = if sent.preset.is_empty() { Preset::Classic } else { sent.preset.parse().ok()? };
    (preset == params.preset()).then_some(params)
}

fn encode_eras(eras: EraStatus) -> pb::EraStatus {
    let runs = |part: RunsStatus| Some(pb::RunsStatus { runs: part.runs, keys: part.keys, bytes: part.bytes });
    pb::EraStatus {
        open_index: eras.open_index,
        open_groups: eras.open_groups,
        expected_groups: eras.expected_groups,
        open: runs(eras.open),
        closed: runs(eras.closed),
        bottom: runs(eras.bottom),
        retired_eras: eras.retired_eras,
        kept_eras: eras.kept_eras,
        kept_bytes: eras.kept_bytes,
        directory_memory_bytes: eras.directory_memory_bytes,
    }
}

fn decode_eras(sent: pb::EraStatus) -> Option<EraStatus> {
    let mut eras = EraStatus::default();
    eras.open_index = sent.open_index;
    eras.open_groups = sent.open_groups;
    eras.expected_groups = sent.expected_groups;
    eras.open = decode_runs(sent.open?);
    eras.closed = decode_runs(sent.closed?);
    eras.bottom = decode_runs(sent.bottom?);
    eras.retired_eras = sent.retired_eras;
    eras.kept_eras = sent.kept_eras;
    eras.kept_bytes = sent.kept_bytes;
    eras.directory_memory_bytes = sent.directory_memory_bytes;
    Some(eras)
}

fn decode_runs(sent: pb::RunsStatus) -> RunsStatus {
    let mut part = RunsStatus::default();
    part.runs = sent.runs;
    part.keys = sent.keys;
    part.bytes = sent.bytes;
    part
}
