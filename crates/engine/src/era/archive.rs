//! The retired eras that have left the manifest: those that were deleted, and those that lie in `retired/`.
//!
//! An era is archived by hard-linking its files into a directory of its own, with a record beside them (`record.rs`).
//! The original names are then deleted, like those of any run that is no longer needed. An archived era costs no
//! memory, descriptor or start-up time until it is read.
//!
//! An `Archive` never changes. While one lives, the eras that it names stay on disk (see `sweep.rs`), so a snapshot can read
//! them whatever is pruned or rewound meanwhile.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use colestore_proof::internal::{Reader, put_varint};
use colestore_runtime::{PAGE, Queue};
use parking_lot::Mutex;

use super::record::{EraName, EraRecord, Pointer};
use super::{EndedEra, Sweeper};
use crate::context::{StoreContext, missing_is_damage};
use crate::run::Run;
use crate::{Height, Result};

/// This many archived eras stay open after a read.
const OPEN_ERAS: usize = 4;

/// What the manifest says of the archive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ArchiveSpec {
    /// Eras below `start` are deleted, those from there up to `end` are archived, and the rest are in the manifest.
    pub(crate) start: u64,
    pub(crate) end: u64,
    /// The number in the name of era `end − 1`, if that is archived.
    pub(crate) newest_number: u64,
    /// The height at which era `start` ends, and the disk space of the eras before it, if that is archived.
    oldest_end: Height,
    deleted_bytes: u64,
    /// No deep rewind goes below this, since it would need an era that is deleted or pruned.
    pub(crate) lowest_rewind: Height,
}

impl ArchiveSpec {
    /// The spec of a store that has deleted all eras below `start`, and archived none.
    pub(crate) fn deleted_below(start: u64, lowest_rewind: Height) -> Self {
        Self { start, end: start, lowest_rewind, ..Self::default() }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        for number in
            [self.start, self.end, self.newest_number, self.oldest_end, self.deleted_bytes, self.lowest_rewind]
        {
            put_varint(out, number);
        }
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let start = input.varint()?;
        Some(Self {
            start,
            end: input.varint().filter(|end| (start..1 << 62).contains(end))?,
            newest_number: input.varint()?,
            oldest_end: input.varint()?,
            deleted_bytes: input.varint()?,
            lowest_rewind: input.varint()?,
        })
    }
}

pub(crate) struct Archive {
    pub(crate) spec: ArchiveSpec,
    /// The record of era `end − 1`, unless no era is archived.
    newest: Option<Arc<EraRecord>>,
    /// The eras that were read last, the latest first.
    open_eras: Mutex<VecDeque<Arc<EndedEra>>>,
    pub(crate) sweeper: Arc<Sweeper>,
}

impl Archive {
    /// Reads one record at most.
    pub(crate) fn open(context: &Arc<StoreContext>, spec: ArchiveSpec, queue: &mut Queue) -> Result<Arc<Self>> {
        let name = (spec.start < spec.end).then(|| EraName { index: spec.end - 1, number: spec.newest_number });
        let newest = name.map(|name| EraRecord::read(context, name, queue).map(Arc::new)).transpose()?;
        Ok(Self::new(&Sweeper::new(context), spec, newest))
    }

    fn new(sweeper: &Arc<Sweeper>, spec: ArchiveSpec, newest: Option<Arc<EraRecord>>) -> Arc<Self> {
        debug_assert_eq!(
            newest.as_ref().map(|record| record.name.index + 1),
            (spec.start < spec.end).then_some(spec.end)
        );
        let archive = Arc::new(Self { spec, newest, open_eras: Mutex::default(), sweeper: sweeper.clone() });
        sweeper.protect(&archive);
        archive
    }

    fn context(&self) -> &Arc<StoreContext> {
        &self.sweeper.context
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.newest.as_ref().map_or(0, |newest| newest.bytes_after.saturating_sub(self.spec.deleted_bytes))
    }

    /// The height at which the oldest archived era ends, if there is one.
    pub(crate) fn oldest_end(&self) -> Option<Height> {
        self.newest.as_ref().map(|_| self.spec.oldest_end)
    }

    /// The record of an archived era.
    pub(crate) fn record(&self, index: u64) -> Result<Arc<EraRecord>> {
        let record = self.oldest_record(|pointer| pointer.name.index >= index)?;
        if record.name.index == index { Ok(record) } else { Err(self.not_archived()) }
    }

    /// The record of the archived era that covers a height.
    pub(crate) fn record_at(&self, height: Height) -> Result<Arc<EraRecord>> {
        let record = self.oldest_record(|pointer| pointer.end > height)?;
        if (record.plan.start..record.end).contains(&height) { Ok(record) } else { Err(self.not_archived()) }
    }

    /// The oldest archived era that is `new_enough`, which all later ones must be too.
    fn oldest_record(&self, new_enough: impl Fn(&Pointer) -> bool) -> Result<Arc<EraRecord>> {
        let mut record = self.newest.clone().ok_or_else(|| self.not_archived())?;
        let mut queue = None;
        while let Some(pointer) =
            record.pointers.iter().find(|pointer| pointer.name.index >= self.spec.start && new_enough(pointer))
        {
            let queue = queue.get_or_insert_with(|| self.context().disk.queue(&[]));
            record = Arc::new(EraRecord::read(self.context(), pointer.name, queue)?);
        }
        Ok(record)
    }

    fn not_archived(&self) -> crate::Error {
        self.context().inconsistent("a retired era is missing from the archive")
    }

    pub(crate) fn era(&self, index: u64) -> Result<Arc<EndedEra>> {
        self.open_era(|era| era.era.plan.index == index, || self.record(index))
    }

    /// The archived era that covers a height.
    pub(crate) fn era_at(&self, height: Height) -> Result<Arc<EndedEra>> {
        self.open_era(|era| (era.era.plan.start..era.era.end()).contains(&height), || self.record_at(height))
    }

    fn open_era(
        &self,
        is_wanted: impl Fn(&Arc<EndedEra>) -> bool,
        find_record: impl FnOnce() -> Result<Arc<EraRecord>>,
    ) -> Result<Arc<EndedEra>> {
        let known = self.open_eras.lock().iter().find(|era| is_wanted(era)).cloned();
        let era = known.map_or_else(|| self.read_era(&*find_record()?), Ok)?;
        let mut open_eras = self.open_eras.lock();
        open_eras.retain(|other| !is_wanted(other));
        open_eras.push_front(era.clone());
        open_eras.truncate(OPEN_ERAS);
        Ok(era)
    }

    fn read_era(&self, record: &EraRecord) -> Result<Arc<EndedEra>> {
        let context = self.context();
        let mut queue = context.disk.queue(&[]);
        let dir = record.name.dir(context);
        let runs = record.runs.iter().map(|&id| Run::open_archived(context, &dir, id, &mut queue).map(Arc::new));
        let runs = runs.collect::<Result<Vec<_>>>().map_err(missing_is_damage)?;
        let era = EndedEra::from_runs(context, record.plan, record.earlier.clone(), &runs, &mut queue)?;
        match era.hash == record.hash {
            true => Ok(Arc::new(era)),
            false => Err(crate::Error::damaged(&dir, 0, "the era's runs do not have the hash that its record states")),
        }
    }

    /// The archive with era `end` too, whose files are durable there when this returns.
    ///
    /// The sweeper must have nothing left to delete, since an earlier process may have left a directory of the same name.
    pub(crate) fn with_era(&self, ended: &EndedEra, lowest_rewind: Height, queue: &mut Queue) -> Result<Arc<Self>> {
        debug_assert_eq!(ended.era.plan.index, self.spec.end);
        let context = self.context();
        let name = EraName { index: self.spec.end, number: context.next_run_id.fetch_add(1, Relaxed) };
        let bytes_before = self.newest.as_ref().map_or(0, |newest| newest.bytes_after);
        let record = Arc::new(EraRecord {
            name,
            plan: ended.era.plan,
            end: ended.era.end(),
            first_seal: ended.era.runs[0].spec().seals[0],
            hash: ended.hash,
            earlier: ended.earlier.clone(),
            pointers: self.newest.as_ref().map(|newest| newest.next_pointers()).unwrap_or_default(),
            runs: ended.stored_runs().map(|run| run.id()).collect(),
            bytes_before,
            bytes_after: bytes_before + ended.stored_runs().map(|run| run.disk_bytes()).sum::<u64>() + PAGE as u64,
        });
        let spec = ArchiveSpec {
            end: name.index + 1,
            newest_number: name.number,
            oldest_end: self.oldest_end().unwrap_or(record.end),
            lowest_rewind: lowest_rewind.max(self.spec.lowest_rewind),
            ..self.spec
        };
        // Made first, so that dropping it after a failure has the sweeper clear the directory.
        let archive = Self::new(&self.sweeper, spec, Some(record.clone()));
        let dir = name.dir(context);
        context.disk.create_dir_all(&dir)?;
        ended.stored_runs().try_for_each(|run| run.link_into(&dir))?;
        record.write(context, queue)?;
        context.synced(context.disk.sync_dir(&dir))?;
        Ok(archive)
    }

    /// The archive after all eras below `start` are deleted. Some of them may not be archived yet.
    pub(crate) fn without_eras_below(&self, start: u64, lowest_rewind: Height) -> Result<Arc<Self>> {
        let lowest_rewind = lowest_rewind.max(self.spec.lowest_rewind);
        if start >= self.spec.end {
            return Ok(Self::new(&self.sweeper, ArchiveSpec::deleted_below(start, lowest_rewind), None));
        }
        let oldest = self.record(start)?;
        let spec = ArchiveSpec {
            start,
            oldest_end: oldest.end,
            deleted_bytes: oldest.bytes_before,
            lowest_rewind,
            ..self.spec
        };
        Ok(Self::new(&self.sweeper, spec, self.newest.clone()))
    }

    /// The archive without the eras from `end` up, as a deep rewind leaves it.
    pub(crate) fn without_eras_from(&self, end: u64) -> Result<Arc<Self>> {
        if end <= self.spec.start || self.newest.is_none() {
            let spec = ArchiveSpec::deleted_below(self.spec.start, self.spec.lowest_rewind);
            return Ok(Self::new(&self.sweeper, spec, None));
        }
        let newest = self.record(end.min(self.spec.end) - 1)?;
        let spec = ArchiveSpec { end: newest.name.index + 1, newest_number: newest.name.number, ..self.spec };
        Ok(Self::new(&self.sweeper, spec, Some(newest)))
    }
}

impl Drop for Archive {
    fn drop(&mut self) {
        if self.newest.is_some() {
            self.sweeper.request_sweep();
        }
    }
}
