//! The whole simulated disk: its tree of nodes, its clock, and the faults that are due.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::Location;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;
use rustix::io::Errno;

use super::contents::Contents;
use super::directory::Directory;
use super::{Fault, SyncSite};

pub(super) type NodeId = u64;

const ROOT: NodeId = 0;

#[derive(Clone)]
pub(super) enum Node {
    File(Contents),
    Directory(Directory),
}

#[derive(Clone)]
pub(super) struct State {
    pub(super) nodes: BTreeMap<NodeId, Node>,
    next_id: NodeId,
    /// How many handles each open file has.
    pub(super) handles: BTreeMap<NodeId, usize>,
    /// Each lock's directory, and whether it is exclusive.
    pub(super) locks: Vec<(NodeId, bool)>,
    /// Counts restarts. Only handles of the present generation work.
    pub(super) generation: u64,
    pub(super) down: Option<Fault>,
    pub(super) rng: Rng,
    pub(super) clock: Duration,
    pub(super) steps: u64,
    pub(super) faults: u64,
    pub(super) scheduled: Option<(u64, Fault)>,
    pub(super) reads_until_error: Option<u64>,
    pub(super) capacity: Option<u64>,
    pub(super) short_io: bool,
    pub(super) last_was_short: bool,
    pub(super) ignored_syncs: Option<SyncSite>,
    /// The line that asked for the latest sync.
    pub(super) sync_caller: Option<&'static Location<'static>>,
}

impl State {
    pub(super) fn new(seed: u64) -> State {
        State {
            nodes: BTreeMap::from([(ROOT, Node::Directory(Directory::default()))]),
            next_id: ROOT + 1,
            handles: BTreeMap::new(),
            locks: Vec::new(),
            generation: 0,
            down: None,
            rng: Rng::with_seed(seed),
            clock: Duration::ZERO,
            steps: 0,
            faults: 0,
            scheduled: None,
            reads_until_error: None,
            capacity: None,
            short_io: false,
            last_was_short: false,
            ignored_syncs: None,
            sync_caller: None,
        }
    }

    pub(super) fn fork(&self, seed: u64) -> State {
        let mut fork = State { rng: Rng::with_seed(seed), ..self.clone() };
        fork.restart();
        fork
    }

    pub(super) fn restart(&mut self) {
        if self.down.take() == Some(Fault::PowerLoss) {
            for node in self.nodes.values_mut() {
                match node {
                    Node::File(file) => file.lose_power(&mut self.rng),
                    Node::Directory(directory) => directory.lose_power(&mut self.rng),
                }
            }
        }
        self.generation += 1;
        self.scheduled = None;
        self.reads_until_error = None;
        self.handles.clear();
        self.locks.clear();
    }

    /// Counts a step, and says whether a fault hits it. Such a step reports an error, but may still have had its
    /// effect.
    pub(super) fn step(&mut self) -> bool {
        self.steps += 1;
        self.clock += Duration::from_micros(50);
        let Some((_, fault)) = self.scheduled.take_if(|(after, _)| *after < self.steps) else { return false };
        self.faults += 1;
        match fault {
            Fault::PowerLoss | Fault::Kill => self.down = Some(fault),
            Fault::NoSpace => self.capacity = Some(self.used()),
            Fault::Io => {}
        }
        fault != Fault::NoSpace
    }

    /// Runs an atomic step. If a crash hits it, the change happens either wholly or not at all.
    pub(super) fn atomic_step<T>(&mut self, change: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        if !self.step() {
            return change(self);
        }
        if self.down.is_some() && self.rng.bool() {
            change(self)?;
        }
        Err(Errno::IO.into())
    }

    /// Whether the sync that is under way is to do nothing for this path.
    pub(super) fn ignores_sync_of(&self, path: &Path) -> bool {
        let (Some(site), Some(caller)) = (&self.ignored_syncs, self.sync_caller) else { return false };
        site.file == caller.file() && site.line == caller.line() && path.to_string_lossy().ends_with(site.path_end)
    }

    pub(super) fn unsynced_bytes(&self) -> u64 {
        self.nodes.values().map(|node| if let Node::File(file) = node { file.unsynced_bytes() } else { 0 }).sum()
    }

    pub(super) fn free_space(&self) -> u64 {
        self.capacity.map_or(1 << 50, |capacity| capacity.saturating_sub(self.used()))
    }

    pub(super) fn need_space(&mut self, bytes: u64) -> io::Result<()> {
        if bytes > 0 && bytes > self.free_space() {
            self.faults += 1;
            return Err(Errno::NOSPC.into());
        }
        Ok(())
    }

    /// The bytes in files that have a name or a handle.
    fn used(&self) -> u64 {
        let mut ids: BTreeSet<NodeId> = self.handles.keys().copied().collect();
        for node in self.nodes.values() {
            if let Node::Directory(directory) = node {
                ids.extend(directory.visible.values());
            }
        }
        ids.iter().map(|id| if let Some(Node::File(file)) = self.nodes.get(id) { file.len() } else { 0 }).sum()
    }

    /// How many hard links a file has.
    pub(super) fn count_names(&mut self, path: &Path) -> io::Result<usize> {
        let id = self.resolve(path)?;
        let names_in = |node: &Node| match node {
            Node::Directory(directory) => directory.visible.values().filter(|&&named| named == id).count(),
            Node::File(_) => 0,
        };
        Ok(self.nodes.values().map(names_in).sum())
    }

    /// Drops the nodes that have no handle, and no name that could survive a power loss.
    pub(super) fn collect_garbage(&mut self) {
        let mut live: Vec<NodeId> = self.handles.keys().copied().chain([ROOT]).collect();
        for node in self.nodes.values() {
            if let Node::Directory(directory) = node {
                live.extend(directory.reachable());
            }
        }
        live.sort_unstable();
        self.nodes.retain(|id, _| live.binary_search(id).is_ok());
    }

    pub(super) fn create(&mut self, path: &Path, node: Node) -> io::Result<NodeId> {
        let (parent, name) = self.parent(path)?;
        if self.directory(parent)?.visible.contains_key(name) {
            return Err(Errno::EXIST.into());
        }
        self.need_space(1)?;
        let id = self.next_id;
        self.next_id += 1;
        self.nodes.insert(id, node);
        self.directory(parent)?.change(None, Some((name, id)));
        Ok(id)
    }

    /// Relative paths start at the root too.
    pub(super) fn resolve(&mut self, path: &Path) -> io::Result<NodeId> {
        path.components().try_fold(ROOT, |id, component| match component {
            Component::RootDir | Component::CurDir => Ok(id),
            name => {
                let name = name.as_os_str().to_str().ok_or(Errno::INVAL)?;
                Ok(*self.directory(id)?.visible.get(name).ok_or(Errno::NOENT)?)
            }
        })
    }

    pub(super) fn parent<'a>(&mut self, path: &'a Path) -> io::Result<(NodeId, &'a str)> {
        let name = path.file_name().and_then(|name| name.to_str()).ok_or(Errno::INVAL)?;
        let parent = self.resolve(path.parent().ok_or(Errno::INVAL)?)?;
        self.directory(parent)?;
        Ok((parent, name))
    }

    pub(super) fn directory(&mut self, id: NodeId) -> io::Result<&mut Directory> {
        match self.nodes.get_mut(&id) {
            Some(Node::Directory(directory)) => Ok(directory),
            _ => Err(Errno::NOTDIR.into()),
        }
    }

    pub(super) fn file(&mut self, id: NodeId) -> io::Result<&mut Contents> {
        match self.nodes.get_mut(&id) {
            Some(Node::File(file)) => Ok(file),
            _ => Err(Errno::ISDIR.into()),
        }
    }

    pub(super) fn files(&self) -> Vec<(PathBuf, u64)> {
        let mut files = Vec::new();
        let mut stack = vec![(PathBuf::from("/"), ROOT)];
        while let Some((path, id)) = stack.pop() {
            match &self.nodes[&id] {
                Node::File(file) => files.push((path, file.len())),
                Node::Directory(directory) => {
                    stack.extend(directory.visible.iter().rev().map(|(name, &id)| (path.join(&**name), id)));
                }
            }
        }
        files
    }
}
