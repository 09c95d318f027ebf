//! The system calls of one simulated process. All of them fail once it has crashed.

use std::io;
use std::panic::Location;
use std::path::Path;
use std::time::Duration;

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::SimDisk;
use super::contents::{Contents, SECTOR};
use super::directory::Directory;
use super::state::{Node, NodeId, State};
use crate::file_kind::{Access, Naming};

#[derive(Clone)]
pub(crate) struct Process {
    disk: SimDisk,
    generation: u64,
}

impl SimDisk {
    pub(crate) fn process(&self) -> Process {
        Process { disk: self.clone(), generation: self.0.lock().generation }
    }
}

impl Process {
    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.disk.0.lock();
        if state.down.is_some() || state.generation != self.generation {
            return Err(Errno::IO.into());
        }
        Ok(state)
    }

    pub(crate) fn entropy(&self) -> u64 {
        self.disk.0.lock().rng.u64(..)
    }

    pub(crate) fn now(&self) -> Duration {
        let mut state = self.disk.0.lock();
        state.clock += Duration::from_micros(1);
        state.clock
    }

    pub(crate) fn set_sync_caller(&self, caller: &'static Location<'static>) {
        self.disk.0.lock().sync_caller = Some(caller);
    }

    pub(crate) fn is_linked(&self, path: &Path) -> io::Result<bool> {
        Ok(self.state()?.count_names(path)? > 1)
    }

    pub(crate) fn is_dir(&self, path: &Path) -> io::Result<bool> {
        let mut state = self.state()?;
        Ok(state.resolve(path).is_ok_and(|id| state.directory(id).is_ok()))
    }

    pub(crate) fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.state()?.atomic_step(|state| state.create(path, Node::Directory(Directory::default())).map(drop))
    }

    pub(crate) fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let mut state = self.state()?;
        let id = state.resolve(dir)?;
        Ok(state.directory(id)?.visible.keys().map(|name| String::from(&**name)).collect())
    }

    pub(crate) fn remove(&self, path: &Path) -> io::Result<()> {
        self.state()?.atomic_step(|state| {
            let id = state.resolve(path)?;
            let (parent, name) = state.parent(path)?;
            refuse_full_directory(state, id)?;
            state.directory(parent)?.change(Some(name), None);
            Ok(())
        })
    }

    pub(crate) fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.state()?.atomic_step(|state| {
            let id = state.resolve(from)?;
            if state.resolve(to).is_ok() {
                return Err(Errno::EXIST.into());
            }
            state.need_space(1)?;
            let (parent, name) = state.parent(to)?;
            state.directory(parent)?.change(None, Some((name, id)));
            Ok(())
        })
    }

    pub(crate) fn shorten(&self, path: &Path, bytes: u64) -> io::Result<bool> {
        let Some(len) = self.size(path)?.checked_sub(bytes).filter(|&len| len > 0) else { return Ok(false) };
        if self.is_linked(path)? {
            return Ok(false);
        }
        self.state()?.atomic_step(|state| {
            let id = state.resolve(path)?;
            state.file(id).map(|file| file.shorten(len))
        })?;
        Ok(true)
    }

    pub(crate) fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.state()?.atomic_step(|state| {
            let id = state.resolve(from)?;
            let (source, old) = state.parent(from)?;
            let (target, new) = state.parent(to)?;
            if let Ok(replaced) = state.resolve(to) {
                refuse_full_directory(state, replaced)?;
            }
            if source != target {
                state.directory(source)?.change(Some(old), None);
            }
            state.directory(target)?.change((source == target).then_some(old), Some((new, id)));
            Ok(())
        })
    }

    pub(crate) fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let mut state = self.state()?;
        // A sync that a fault hits has no effect. One that got through is no different from a fault at the next step.
        if state.step() {
            return Err(Errno::IO.into());
        }
        let id = state.resolve(dir)?;
        if !state.ignores_sync_of(dir) && state.directory(id)?.sync() {
            state.collect_garbage();
        }
        Ok(())
    }

    pub(crate) fn size(&self, path: &Path) -> io::Result<u64> {
        let mut state = self.state()?;
        let id = state.resolve(path)?;
        Ok(state.file(id).map_or(0, |file| file.len()))
    }

    pub(crate) fn free_space(&self) -> io::Result<u64> {
        Ok(self.state()?.free_space())
    }

    pub(crate) fn lock(&self, dir: &Path, exclusive: bool) -> io::Result<SimLock> {
        let mut state = self.state()?;
        let id = state.resolve(dir)?;
        if state.locks.iter().any(|&(locked, alone)| locked == id && (alone || exclusive)) {
            return Err(Errno::AGAIN.into());
        }
        state.locks.push((id, exclusive));
        Ok(SimLock { process: self.clone(), id })
    }

    pub(crate) fn open(&self, path: &Path, access: Access) -> io::Result<SimFile> {
        let mut state = self.state()?;
        let id = match access {
            Access::Create => state.atomic_step(|state| match state.resolve(path) {
                Ok(id) => state.file(id).map(Contents::truncate).map(|()| id),
                Err(_) => state.create(path, Node::File(Contents::default())),
            })?,
            Access::Read | Access::Write => state.resolve(path)?,
        };
        state.file(id)?;
        *state.handles.entry(id).or_default() += 1;
        Ok(SimFile { process: self.clone(), id, writable: access != Access::Read })
    }
}

fn refuse_full_directory(state: &mut State, id: NodeId) -> io::Result<()> {
    match state.directory(id) {
        Ok(directory) if !directory.visible.is_empty() => Err(Errno::NOTEMPTY.into()),
        _ => Ok(()),
    }
}

/// How many of `len` bytes a read or write transfers. It is never short twice in a row, so that a caller who retries
/// gets to the end.
fn transferred_len(state: &mut State, len: usize) -> io::Result<usize> {
    state.last_was_short = state.short_io && !state.last_was_short && state.rng.u8(..4) == 0;
    match state.last_was_short.then(|| state.rng.u8(..4)) {
        None => Ok(len),
        Some(0) => Err(Errno::INTR.into()),
        Some(1) => Err(Errno::AGAIN.into()),
        Some(_) => Ok(state.rng.usize(1..=len / SECTOR) * SECTOR),
    }
}

pub(crate) struct SimLock {
    process: Process,
    id: NodeId,
}

impl Drop for SimLock {
    fn drop(&mut self) {
        if let Ok(mut state) = self.process.state()
            && let Some(index) = state.locks.iter().position(|&(id, _)| id == self.id)
        {
            state.locks.remove(index);
        }
    }
}

pub(crate) struct SimFile {
    process: Process,
    id: NodeId,
    writable: bool,
}

impl SimFile {
    fn state_for_writing(&self) -> io::Result<MutexGuard<'_, State>> {
        if self.writable { self.process.state() } else { Err(Errno::BADF.into()) }
    }

    pub(crate) fn len(&self) -> io::Result<u64> {
        Ok(self.process.state()?.file(self.id)?.len())
    }

    /// A second hard link is not looked for, since that would take a pass over the whole disk.
    pub(crate) fn naming(&self, path: &Path, len: u64) -> io::Result<Naming> {
        let mut state = self.process.state()?;
        Ok(match state.resolve(path) {
            Err(_) => Naming::Lost,
            Ok(id) if id != self.id => Naming::Replaced,
            Ok(id) if state.file(id)?.len() < len => Naming::Shortened,
            Ok(_) => Naming::Sole,
        })
    }

    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.process.state()?;
        if let Some(reads) = state.reads_until_error {
            state.reads_until_error = reads.checked_sub(1);
            if reads == 0 {
                state.faults += 1;
                return Err(Errno::IO.into());
            }
        }
        let len = transferred_len(&mut state, buffer.len())?;
        Ok(state.file(self.id)?.read(offset, &mut buffer[..len]))
    }

    pub(crate) fn write(&self, offset: u64, buffer: &[u8]) -> io::Result<usize> {
        let mut state = self.state_for_writing()?;
        let mut len = transferred_len(&mut state, buffer.len())?;
        let faulted = state.step();
        if faulted && state.rng.bool() {
            len = state.rng.usize(..=len / SECTOR) * SECTOR;
        }
        // What fits is written, and the next attempt gets the error.
        let room = (state.file(self.id)?.len() + state.free_space()).saturating_sub(offset) as usize;
        len = len.min(room - room % crate::PAGE);
        state.file(self.id)?.write(offset, &buffer[..len]);
        match (faulted, len) {
            (true, _) => Err(Errno::IO.into()),
            (false, 0) => state.need_space(u64::MAX).map(|()| 0),
            (false, _) => Ok(len),
        }
    }

    pub(crate) fn allocate(&self, len: u64) -> io::Result<()> {
        self.state_for_writing()?.atomic_step(|state| {
            let growth = len.saturating_sub(state.file(self.id)?.len());
            state.need_space(growth)?;
            state.file(self.id).map(|file| file.grow(len))
        })
    }

    pub(crate) fn sync(&self, path: &Path) -> io::Result<()> {
        let mut state = self.process.state()?;
        if state.step() {
            if state.down.is_none() {
                let mut rng = state.rng.fork();
                state.file(self.id)?.fail_sync(&mut rng);
            }
            return Err(Errno::IO.into());
        }
        if !state.ignores_sync_of(path) {
            state.file(self.id)?.sync();
        }
        Ok(())
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        if let Ok(mut state) = self.process.state()
            && let Some(count) = state.handles.remove(&self.id).filter(|&count| count > 1)
        {
            state.handles.insert(self.id, count - 1);
        }
    }
}
