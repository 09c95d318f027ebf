//! The manifest: the one file that says which runs and which log make up the store.
//!
//! It names the *base*, which is the runs of the oldest layout in the reorg window, and the first log record that those
//! runs do not cover. That is enough to recover. It also lists the runs finished since, which only saves recovery from
//! making them again.

pub(crate) mod durable;
pub(crate) mod eras;
mod extras;

use std::path::Path;
use std::sync::Arc;

use colestore_proof::internal::{Reader, decode_params, encode_params, put_varint};
use colestore_runtime::{AlignedBuf, Disk, FileKind, PAGE, Queue};
use xxhash_rust::xxh3::xxh3_64;

use self::eras::EraList;
use self::extras::Extras;
use crate::block::record::{put_list, take_list, take_optional};
use crate::context::{COMPACT_VERSION, FORMAT_VERSION, StoreContext, check_version};
use crate::era::Archive;
use crate::log::LogEnd;
use crate::reorg::Tip;
use crate::run::{Position, Run, RunId};
use crate::settings::Settings;
use crate::state::schedule::positions;
use crate::state::{RunProvider, Runs, empty_digest};
use crate::{Digest, Error, Height, Params, Preset, Result, Retention};

pub(crate) const NAME: &str = "MANIFEST";
pub(crate) const DRAFT_NAME: &str = "MANIFEST.new";
const MAGIC: [u8; 4] = *b"CSMF";
const MAX_LEN: u64 = 64 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub(crate) params: Params,
    pub(crate) seed: u64,
    pub(crate) settings: Settings,
    /// The height of the first block, if there was one yet.
    pub(crate) first: Option<Height>,
    pub(crate) floor: Height,
    /// The seals before the oldest seal interval, and its runs, as `Runs::stored` lists them.
    pub(crate) seals: u64,
    pub(crate) base: Vec<RunId>,
    pub(crate) others: Vec<RunId>,
    pub(crate) log_start: u64,
    /// The log reaches at least this far.
    pub(crate) log_end: LogEnd,
    /// Only the manifest's file holds these, and a snapshot does not.
    pub(crate) extras: Extras,
    /// `None` under `classic`.
    pub(crate) eras: Option<EraList>,
}

impl Manifest {
    /// The manifest of a store without blocks.
    pub(crate) fn new(params: Params, settings: Settings, disk: &Disk) -> Self {
        Self {
            params,
            seed: disk.entropy(),
            settings,
            first: None,
            floor: 0,
            seals: 0,
            base: Vec::new(),
            others: Vec::new(),
            log_start: 0,
            log_end: LogEnd { salt: disk.entropy(), next: 0 },
            extras: Default::default(),
            eras: params.eras.map(|_| EraList::first(&params)),
        }
    }

    /// `runs` are all the runs of `tip`.
    pub(crate) fn of(tip: &Tip, runs: &[Arc<Run>]) -> Self {
        let state = &tip.state;
        let oldest = &tip.intervals[0];
        let base: Vec<_> = oldest.layout.runs.stored().map(|run| run.id()).collect();
        Self {
            params: state.context.params,
            seed: state.context.seed,
            settings: tip.settings,
            first: state.heights.map(|(first, _)| first),
            floor: state.floor,
            seals: oldest.layout.seals,
            others: runs.iter().map(|run| run.id()).filter(|id| !base.contains(id)).collect(),
            base,
            log_start: oldest.log_start,
            log_end: tip.log,
            extras: Extras::of(state),
            eras: oldest.layout.runs.eras().map(EraList::of),
        }
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = RunId> {
        self.base.iter().chain(&self.others).copied()
    }

    /// The highest number that it gives to a run or to an archived era.
    pub(crate) fn highest_number(&self) -> Option<RunId> {
        self.runs().chain(self.eras.iter().map(|eras| RunId(eras.archive.newest_number))).max()
    }

    pub(crate) fn open_archive(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> Result<Option<Arc<Archive>>> {
        self.eras.as_ref().map(|eras| Archive::open(context, eras.archive, queue)).transpose()
    }

    /// The runs of the oldest seal interval. Checks that they are the ones that the schedule lists, and that each follows
    /// from the one before.
    pub(crate) fn base_runs(&self, provider: RunProvider<'_>) -> Result<Vec<Arc<Run>>> {
        let find = |id| provider.existing.iter().find(|run| run.id() == id).cloned();
        let runs: Vec<_> = self.base.iter().copied().filter_map(find).collect();
        let with_blocks: Vec<_> = runs.iter().filter(|run| run.position().holds_blocks()).collect();
        let follows = |run: &Run, before: Digest| run.spec().floor > 0 || run.body.meta.table.parent == before;
        // A block table may start with empty blocks, below the run's first entry.
        let lowest = |run: &Run| run.body.meta.table.first_height().min(Some(run.spec().first));
        let are_in_order = with_blocks
            .windows(2)
            .all(|pair| Some(pair[0].last()) < lowest(pair[1]) && follows(pair[1], pair[0].spec().key.digest));
        let oldest_era = self.eras.as_ref().map(|eras| eras.plans[0]).filter(|plan| plan.index > 0);
        let starts_right = with_blocks.first().is_none_or(|run| match oldest_era {
            Some(plan) => Some(plan.start) <= lowest(run),
            None => follows(run, empty_digest(&self.params)),
        });
        match with_blocks.iter().map(|run| run.position()).eq(self.positions()) && are_in_order && starts_right {
            true => Ok(runs),
            false => Err(provider.context.inconsistent("the runs do not form the layout that the manifest states")),
        }
    }

    /// The runs of the oldest layout, from `base_runs` and `open_archive`.
    pub(crate) fn arrange(
        &self,
        base: Vec<Arc<Run>>,
        archive: Option<Arc<Archive>>,
        provider: RunProvider<'_>,
    ) -> Result<Runs> {
        Ok(match self.eras.as_ref().zip(archive) {
            Some((list, archive)) => Runs::compact(provider.context, list.assemble(&base, archive, provider)?),
            None => Runs::classic(provider.context, base),
        })
    }

    /// The positions of those of `base` that hold blocks, as the schedule lists them for each era.
    fn positions(&self) -> Vec<Position> {
        let first_groups =
            self.eras.as_ref().map_or(vec![0], |eras| eras.plans.iter().map(|plan| plan.first_group).collect());
        // An era's last group arrives at the seal that ends the next era's first.
        let last_seals = first_groups[1..].iter().map(|next| next + 1).chain([self.seals]);
        first_groups.iter().zip(last_seals).flat_map(|(&first, seals)| positions(first, seals, &self.params)).collect()
    }

    /// The fields, as the manifest's file and a snapshot hold them.
    pub(crate) fn encode_fields(&self, out: &mut Vec<u8>) {
        encode_params(&self.params, out);
        out.extend_from_slice([self.seed, self.log_end.salt].map(u64::to_le_bytes).as_flattened());
        let keep = match self.settings.retention {
            Retention::Archive => 0,
            Retention::Blocks(keep) => keep,
        };
        for number in [keep, self.settings.window, self.floor, self.seals, self.log_start, self.log_end.next] {
            put_varint(out, number);
        }
        put_list(out, self.first.as_slice(), |out, &first| put_varint(out, first));
        for runs in [&self.base, &self.others] {
            put_list(out, runs, |out, id| put_varint(out, id.0));
        }
        self.eras.iter().for_each(|eras| eras.encode(out));
    }

    fn decode_fields(input: &mut Reader<'_>, preset: Preset) -> Option<Self> {
        let mut manifest = Self::decode_without_eras(input, preset)?;
        if manifest.params.eras.is_some() {
            let eras = EraList::decode(input, &manifest.params)?;
            // The open era opened at the seal of its first group.
            eras.plans.last().filter(|open| open.index == 0 || manifest.seals > open.first_group)?;
            manifest.eras = Some(eras);
        }
        Some(manifest)
    }

    /// The fields that a snapshot file holds too. It describes the eras in its own way.
    pub(crate) fn decode_without_eras(input: &mut Reader<'_>, preset: Preset) -> Option<Self> {
        let params = decode_params(input, preset)?;
        let seed = input.u64()?;
        let salt = input.u64()?;
        let retention = Some(input.varint()?).filter(|&keep| keep > 0).map_or(Retention::Archive, Retention::Blocks);
        let settings = Settings { retention, window: input.varint()? };
        let floor = input.varint()?;
        let count = |input: &mut Reader<'_>| input.varint().filter(|&count| count < 1 << 62);
        let seals = count(input)?;
        let log_start = count(input)?;
        let log_end = LogEnd { salt, next: count(input)? };
        let first = take_optional(input, Reader::varint)?;
        let base = take_list(input, |input| count(input).map(RunId))?;
        let others = take_list(input, |input| count(input).map(RunId))?;
        Some(Self {
            params,
            seed,
            settings,
            first,
            floor,
            seals,
            base,
            others,
            log_start,
            log_end,
            extras: Extras::default(),
            eras: None,
        })
    }

    /// The whole file.
    pub(crate) fn encode(&self) -> AlignedBuf {
        let version = match self.eras {
            Some(_) => COMPACT_VERSION,
            None if self.extras.is_empty() => FORMAT_VERSION,
            None => extras::VERSION,
        };
        let mut bytes = [MAGIC, version.to_le_bytes()].concat();
        self.encode_fields(&mut bytes);
        if version != FORMAT_VERSION {
            self.extras.encode(&mut bytes);
        }
        let mut file = AlignedBuf::zeroed((bytes.len() + 8).next_multiple_of(PAGE));
        file[..bytes.len()].copy_from_slice(&bytes);
        let end = file.len() - 8;
        let checksum = xxh3_64(&file[..end]);
        file[end..].copy_from_slice(&checksum.to_le_bytes());
        file
    }

    pub(crate) fn read(disk: &Disk, dir: &Path, queue: &mut Queue) -> Result<Self> {
        let path = dir.join(NAME);
        let file = disk.open(&path, FileKind::Manifest, false)?;
        let mut bytes = AlignedBuf::zeroed(file.len()?.min(MAX_LEN) as usize / PAGE * PAGE);
        queue.read(&file, 0, &mut bytes)?;
        let intact = |bytes: &[u8]| {
            bytes
                .split_last_chunk()
                .is_some_and(|(content, &checksum)| xxh3_64(content) == u64::from_le_bytes(checksum))
        };
        let mut input = Reader(&bytes);
        let version = input.array().filter(|magic| *magic == MAGIC).and(input.array()).map(u32::from_le_bytes);
        let known = [FORMAT_VERSION, extras::VERSION, COMPACT_VERSION];
        // A flipped bit in the version must not pass for a newer format. So if the checksum is right for a version that
        // this release knows, the file is damaged.
        if let Some(version) = version.filter(|version| !known.contains(version))
            && !known.iter().any(|known| intact(&[&MAGIC, &known.to_le_bytes(), input.0].concat()))
        {
            check_version(&path, version)?;
        }
        if !intact(&bytes) {
            return Err(Error::damaged(&path, 0, "it fails its checksum"));
        }
        let preset = if version == Some(COMPACT_VERSION) { Preset::Compact } else { Preset::Classic };
        let manifest = Self::decode_fields(&mut input, preset).and_then(|fields| match version {
            Some(extras::VERSION | COMPACT_VERSION) => Some(Self { extras: Extras::decode(&mut input)?, ..fields }),
            _ => Some(fields),
        });
        manifest.ok_or_else(|| Error::damaged(&path, 0, "its fields are malformed"))
    }
}
