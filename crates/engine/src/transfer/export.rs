//! Writes a snapshot file: the runs of the oldest seal interval in the reorg window, and the blocks since.
//!
//! Only each run's state and version files go in. A restore rebuilds the rest and replays the blocks, so the new store
//! has the reorg window that this one has.
//!
//! Under `compact` the runs come era by era, from the oldest era that has a readable height. Archived eras are opened one at
//! a time. Key directories are left out, since a restore builds them from the runs.
//!
//! An export holds one `Tip`, which keeps all that it reads. So it finishes whatever is committed, pruned or rewound
//! meanwhile, and gives the same bytes each time that it is written.

use std::fmt;
use std::io::{self, Write};
use std::sync::Arc;

use colestore_runtime::PAYLOAD;
use xxhash_rust::xxh3::Xxh3Default;

use super::snapshot_file::{
    ChunkChecksums, ChunkWriter, EraStart, Head, SnapshotInfo, era_section, file_len, metadata_sections, section_len,
};
use crate::context::snapshot_version;
use crate::hash::batch::BatchHasher;
use crate::log::{Events, LogEnd, cut_between_blocks};
use crate::manifest::Manifest;
use crate::reorg::Tip;
use crate::run::{Body, Run, StreamReader};
use crate::store::{Committed, Store};
use crate::{Error, Height, Result};

impl Store {
    /// Streams a snapshot of the newest block to `output`, for [`Options::restore`](crate::Options::restore), and returns
    /// that block. Commits, prunes and rewinds go on meanwhile, and do not affect it.
    pub fn export(&self, output: impl Write) -> Result<Committed> {
        Export::new(self, None)?.write_from(0, output)
    }

    /// Like [`export`](Self::export), for any block from [`Status::lowest_proof`](crate::Status::lowest_proof) up.
    pub fn export_at(&self, height: Height, output: impl Write) -> Result<Committed> {
        Export::new(self, Some(height))?.write_from(0, output)
    }
}

/// A snapshot file that is made as it is read, any number of times and from any offset. With it, a program can serve
/// snapshots over a network of its own.
///
/// Commits, prunes and rewinds do not affect it. It keeps its runs from being deleted, so do not hold one for ever.
pub struct Export {
    tip: Arc<Tip>,
    /// `None` under `classic`.
    eras: Option<EraStart>,
    head: Vec<u8>,
    info: SnapshotInfo,
    id: u64,
    checksums: ChunkChecksums,
    /// The bytes of contents that each group's blocks take, oldest first.
    group_lens: Vec<u64>,
}

impl Export {
    /// Prepares a snapshot of a block in the reorg window, or of the newest. This reads the window's blocks once.
    pub fn new(store: &Store, height: Option<Height>) -> Result<Self> {
        store.shared.context.noting_damage(tip_at(store, height).and_then(Self::of))
    }

    fn of(tip: Arc<Tip>) -> Result<Self> {
        let height = tip.state.height().ok_or(Error::NotCommitted { height: 0, tip: None })?;
        // The seed and the salt are this store's secrets, and the restored one draws its own.
        let no_log = LogEnd { salt: 0, next: 0 };
        let mut manifest = Manifest { seed: 0, log_start: 0, log_end: no_log, eras: None, ..Manifest::of(&tip, &[]) };
        let eras = era_start(&tip)?;
        if eras.is_some() {
            manifest.base.clear();
        }
        let last_change = tip.state.last_change();
        let head = |bytes| Head::encode(&manifest, eras.as_ref(), height, bytes, last_change.as_ref());

        let mut contents = 0;
        let mut id = Xxh3Default::new();
        let mut add_section = |section: &[u8]| {
            contents += section_len(section);
            id.update(section);
            Ok(())
        };
        add_section(&head(0))?;
        let mut pages = 0;
        visit_runs(&tip, eras.as_ref(), |section, body| {
            pages += body.map_or(0, |body| body.meta.state_pages + body.meta.version_pages - 2);
            add_section(section)
        })?;
        let group_lens = tip.log_records().map(|events| group_sections(&events?, &mut add_section));
        let group_lens = group_lens.collect::<Result<_>>()?;
        add_section(&[])?;
        metadata_sections(&tip.state, &mut tip.state.context.disk.queue(&[]), &mut add_section)?;

        let head = head(file_len(contents + pages * PAYLOAD as u64));
        let info = Head::decode(&head, manifest.params.preset())
            .and_then(|head| head.info)
            .filter(|info| info.digest == tip.state.digest());
        let info = info.ok_or_else(|| tip.state.context.inconsistent("the newest block does not have its digest"))?;
        Ok(Self { tip, eras, head, info, id: id.digest(), checksums: ChunkChecksums::default(), group_lens })
    }

    /// What the file's head states.
    pub fn info(&self) -> SnapshotInfo {
        self.info
    }

    /// Tells this file from the store's other snapshot files. It stays the same when the store is reopened.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Writes the file without its first `offset` bytes. What an earlier call has written is not read again.
    pub fn write_from(&self, offset: u64, output: impl Write) -> Result<Committed> {
        self.tip.state.context.noting_damage(self.write_chunks(offset, output))
    }

    /// The `len` bytes of the file at `offset`, or fewer where it ends.
    ///
    /// A checksum covers all before it. So a call that starts beyond what has been read so far also reads the gap.
    pub fn read_at(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let left = self.info.bytes.saturating_sub(offset);
        let mut piece = vec![0; left.min(len as u64) as usize];
        let mut room = &mut piece[..];
        match self.write_from(offset, &mut room) {
            // A slice refuses more bytes once it is full.
            Err(Error::Io { error, .. }) if error.kind() == io::ErrorKind::WriteZero && room.is_empty() => Ok(piece),
            written => written.map(|_| piece),
        }
    }

    fn write_chunks(&self, offset: u64, output: impl Write) -> Result<Committed> {
        let SnapshotInfo { height, digest, bytes, params, .. } = self.info;
        if offset > bytes {
            return Err(Error::InvalidInput(format!("offset {offset} is beyond the snapshot's {bytes} bytes")));
        }
        let mut queue = self.tip.state.context.disk.queue(&[]);
        let mut out = ChunkWriter::new(output, snapshot_version(&params), offset, &self.checksums)?;
        out.section(&self.head)?;
        visit_runs(&self.tip, self.eras.as_ref(), |section, body| {
            out.section(section)?;
            let Some(body) = body else { return Ok(()) };
            for (file, pages) in [(&body.state, body.meta.state_pages), (&body.version, body.meta.version_pages)] {
                if out.skips((pages - 1) * PAYLOAD as u64) {
                    continue;
                }
                let mut reader = StreamReader::new(file, pages);
                for page in 1..pages {
                    if !out.skips(PAYLOAD as u64) {
                        out.bytes(&reader.page(&mut queue, page)?)?;
                    }
                }
            }
            Ok(())
        })?;
        let skipped = self.group_lens.iter().take_while(|&&len| out.skips(len)).count();
        if skipped < self.group_lens.len() {
            for events in without_oldest_groups(&self.tip, skipped).log_records() {
                group_sections(&events?, |section| out.section(section))?;
            }
        }
        out.section(&[])?;
        metadata_sections(&self.tip.state, &mut queue, |section| out.section(section))?;
        out.finish()?;
        Ok(Committed::new(height, digest))
    }
}

impl fmt::Debug for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Export").field(&self.info).finish()
    }
}

/// Passes on a group's blocks as a section, and returns the bytes of contents that they take. A group can have any
/// number of empty blocks, so it is cut where it would be too long for a restore.
fn group_sections(group: &Events, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<u64> {
    let sections = cut_between_blocks(&group.0, crate::MAX_BLOCK_BYTES);
    sections.map(|section| take(section).map(|()| section_len(section))).sum()
}

/// A tip whose `log_records` leave out the first `count`. Those groups then need not be read back from their runs.
fn without_oldest_groups(tip: &Tip, count: usize) -> Tip {
    let with_groups = tip.intervals.iter().filter(|interval| interval.layout.sealed_at().is_some());
    Tip { intervals: Arc::new(with_groups.skip(count).cloned().collect()), ..tip.clone() }
}

fn tip_at(store: &Store, height: Option<Height>) -> Result<Arc<Tip>> {
    let tip = store.shared.tip.load_full();
    let Some(height) = height.filter(|&height| Some(height) != tip.state.height()) else { return Ok(tip) };
    tip.state.check_readable(height, tip.state.height())?;
    if let Some(lowest) = tip.window_start().filter(|&lowest| height < lowest) {
        return Err(Error::OutsideWindow { height, lowest });
    }
    Ok(Arc::new(tip.at(height, &mut BatchHasher::new(store.params().hash))?))
}

/// Where the eras of a `compact` file start. Retired eras below the floor are left out, even if they are not deleted yet.
fn era_start(tip: &Tip) -> Result<Option<EraStart>> {
    let base = &tip.intervals[0].layout;
    let Some(eras) = base.runs.eras() else { return Ok(None) };
    let index = eras.index_at(tip.state.floor)?.min(eras.retired_count());
    let oldest = eras.closed().map(|_| eras.ended_era(index)).transpose()?;
    let waiting = base.sealed_at().map(|height| tip.group_of(height)).transpose()?;
    Ok(Some(EraStart {
        plan: oldest.as_ref().map_or(eras.open.plan, |oldest| oldest.era.plan),
        earlier: oldest.map(|oldest| oldest.earlier.clone()).unwrap_or_default(),
        ended: eras.open.plan.index - index,
        waiting: waiting.and_then(|group| group.link()),
    }))
}

/// Passes the sections of the oldest seal interval's eras and runs to `take`, oldest first. A run's comes with its files.
fn visit_runs(
    tip: &Tip,
    start: Option<&EraStart>,
    mut take: impl FnMut(&[u8], Option<&Body>) -> Result<()>,
) -> Result<()> {
    let base = &tip.intervals[0].layout;
    let params = &tip.state.context.params;
    let description = |run: &Run| {
        let mut section = Vec::new();
        run.body.meta.encode(&mut section, params);
        section.extend(params.eras.iter().flat_map(|_| run.link().root));
        section
    };
    if let Some((eras, start)) = base.runs.eras().zip(start) {
        for index in start.plan.index..eras.open.plan.index {
            let ended = eras.ended_era(index)?;
            take(&era_section(&ended.era), None)?;
            ended.bottom.iter().chain(&ended.era.runs).try_for_each(|run| take(&description(run), Some(&run.body)))?;
        }
        take(&era_section(&eras.open), None)?;
    }
    base.runs.open().iter().try_for_each(|run| take(&description(run), Some(&run.body)))
}
