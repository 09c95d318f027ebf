//! The retired eras that have left the manifest: those that were deleted, and those that lie in `retired/`.
//!
//! An era is archived by hard-linking its files into a directory of its own, with a record beside them (`record.rs`).
//! The original names are then deleted, like those of any run that is no longer needed. An archived era costs no
//! memory, descriptor or start-up time until it is read.
//!
//! An `Archive` never changes. While one lives, the eras that it names stay on disk (see `sweep.rs`), so a snapshot can read
//! them whatever is pruned or rewound meanwhile.

use std::cmp::Reverse;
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
use crate::{Error, Height, Result};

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
    /// The record of era `end − 1`, unless no era is archived or that record is damaged.
    newest: Option<Arc<EraRecord>>,
    /// The eras that were read last, the latest first.
    open_eras: Mutex<VecDeque<Arc<EndedEra>>>,
    pub(crate) sweeper: Arc<Sweeper>,
}

impl Archive {
    /// Reads one record at most.
    pub(crate) fn open(context: &Arc<StoreContext>, spec: ArchiveSpec, queue: &mut Queue) -> Result<Arc<Self>> {
        let name = (spec.start < spec.end).then(|| EraName { index: spec.end - 1, number: spec.newest_number });
        let newest = name.map(|name| unless_damaged(context, EraRecord::read(context, name, queue))).transpose()?;
        Ok(Self::new(&Sweeper::new(context), spec, newest.flatten().map(Arc::new)))
    }

    fn new(sweeper: &Arc<Sweeper>, spec: ArchiveSpec, newest: Option<Arc<EraRecord>>) -> Arc<Self> {
        debug_assert!(newest.as_ref().is_none_or(|record| spec.start < spec.end && record.name.index + 1 == spec.end));
        let archive = Arc::new(Self { spec, newest, open_eras: Mutex::default(), sweeper: sweeper.clone() });
        sweeper.protect(&archive);
        archive
    }

    fn context(&self) -> &Arc<StoreContext> {
        &self.sweeper.context
    }

    fn is_empty(&self) -> bool {
        self.spec.start == self.spec.end
    }

    /// It is given as 0 while the newest record is damaged.
    pub(crate) fn disk_bytes(&self) -> u64 {
        self.newest.as_ref().map_or(0, |newest| newest.bytes_after.saturating_sub(self.spec.deleted_bytes))
    }

    /// The height at which the oldest archived era ends, if there is one.
    pub(crate) fn oldest_end(&self) -> Option<Height> {
        (!self.is_empty()).then_some(self.spec.oldest_end)
    }

    /// The record of an archived era.
    pub(crate) fn record(&self, index: u64) -> Result<Arc<EraRecord>> {
        let found = self.follow_pointers(|pointer| pointer.name.index >= index)?;
        if let Some(record) = found.filter(|record| record.name.index == index) {
            return Ok(record);
        }
        let name = self.names()?.into_iter().find(|name| name.index == index).ok_or_else(|| self.not_archived())?;
        EraRecord::read(self.context(), name, &mut self.context().disk.queue(&[])).map(Arc::new)
    }

    /// Like `record`, but from the disk even if it is in memory.
    pub(crate) fn read_record(&self, index: u64, queue: &mut Queue) -> Result<EraRecord> {
        EraRecord::read(self.context(), self.record(index)?.name, queue)
    }

    /// The record of the archived era that covers a height.
    pub(crate) fn record_at(&self, height: Height) -> Result<Arc<EraRecord>> {
        let found = self.follow_pointers(|pointer| pointer.end > height)?;
        if let Some(record) = found.filter(|record| (record.plan.start..record.end).contains(&height)) {
            return Ok(record);
        }
        self.search_names(height)
    }

    /// The oldest archived era that is `new_enough`, which all later ones must be too. Gives `None` if a record on the way
    /// is damaged.
    fn follow_pointers(&self, new_enough: impl Fn(&Pointer) -> bool) -> Result<Option<Arc<EraRecord>>> {
        let context = self.context();
        let mut found = self.newest.clone();
        let mut queue = None;
        let is_wanted = |pointer: &&Pointer| pointer.name.index >= self.spec.start && new_enough(pointer);
        while let Some(pointer) = found.as_ref().and_then(|record| record.pointers.iter().find(is_wanted)) {
            let queue = queue.get_or_insert_with(|| context.disk.queue(&[]));
            found = unless_damaged(context, EraRecord::read(context, pointer.name, queue))?.map(Arc::new);
        }
        Ok(found)
    }

    /// The names of its eras, oldest first, from a listing of the directory.
    ///
    /// Forks can leave several at one index. Numbers rise with time, so ours has the highest that is not above our newest.
    fn names(&self) -> Result<Vec<EraName>> {
        let mut names = self.sweeper.list_eras()?;
        let indexes = self.spec.start..self.spec.end;
        names.retain(|name| indexes.contains(&name.index) && name.number <= self.spec.newest_number);
        names.sort_unstable_by_key(|name| (name.index, Reverse(name.number)));
        names.dedup_by_key(|name| name.index);
        Ok(names)
    }

    /// A binary search that needs no pointers. It leaves out each damaged record that it meets.
    fn search_names(&self, height: Height) -> Result<Arc<EraRecord>> {
        let mut names = self.names()?;
        let mut queue = self.context().disk.queue(&[]);
        let mut failure = self.not_archived();
        while !names.is_empty() {
            let middle = names.len() / 2;
            match EraRecord::read(self.context(), names.remove(middle), &mut queue) {
                Ok(record) if height < record.plan.start => names.truncate(middle),
                Ok(record) if height >= record.end => drop(names.drain(..middle)),
                Ok(record) => return Ok(Arc::new(record)),
                Err(error @ Error::Damaged { .. }) => failure = error,
                Err(error) => return Err(error),
            }
        }
        Err(failure)
    }

    /// Fails if a file of an archived era is missing.
    pub(crate) fn check_files(&self, index: u64) -> Result<()> {
        let context = self.context();
        let record = self.record(index)?;
        let mut paths = record.paths(context);
        paths.try_for_each(|path| context.disk.size(&path).map(drop).map_err(|error| missing_is_damage(error.into())))
    }

    fn not_archived(&self) -> Error {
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
        let era = EndedEra::from_runs(context, record.plan, record.earlier.clone(), &runs)?;
        match era.hash == record.hash {
            true => Ok(Arc::new(era)),
            false => Err(Error::damaged(&dir, 0, "the era's runs do not have the hash that its record states")),
        }
    }

    /// The archive with era `end` too, whose files are durable there when this returns.
    ///
    /// The sweeper must have nothing left to delete, since an earlier process may have left a directory of the same name.
    pub(crate) fn with_era(&self, ended: &EndedEra, lowest_rewind: Height, queue: &mut Queue) -> Result<Arc<Self>> {
        debug_assert_eq!(ended.era.plan.index, self.spec.end);
        let context = self.context();
        let name = EraName { index: self.spec.end, number: context.next_run_id.fetch_add(1, Relaxed) };
        let bytes_before = self.newest.as_ref().map_or(self.spec.deleted_bytes, |newest| newest.bytes_after);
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
        if end <= self.spec.start || self.is_empty() {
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
        if !self.is_empty() {
            self.sweeper.request_sweep();
        }
    }
}

/// Gives `None` for damage, which is noted for the store's status.
fn unless_damaged<T>(context: &StoreContext, result: Result<T>) -> Result<Option<T>> {
    match context.noting_damage(result) {
        Err(Error::Damaged { .. }) => Ok(None),
        result => result.map(Some),
    }
}
