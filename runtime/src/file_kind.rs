//! What a file is for, how it is opened, and whether it still has its name. The real and the simulated disk share these.

/// What a file is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileKind {
    /// A segment of the log.
    Log,
    /// A run's latest values.
    State,
    /// A run's learned index.
    Index,
    /// A run's version trees.
    Version,
    /// A run's Merkle tree.
    Hash,
    /// The list of live files.
    Manifest,
}

impl FileKind {
    /// Every kind, in the order of declaration.
    pub const ALL: [FileKind; 6] = [Self::Log, Self::State, Self::Index, Self::Version, Self::Hash, Self::Manifest];

    /// The kind in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::State => "state",
            Self::Index => "index",
            Self::Version => "version",
            Self::Hash => "hash",
            Self::Manifest => "manifest",
        }
    }
}

/// How a file is opened. `Create` also empties a file that exists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    Create,
}

/// What has become of an open file's name. Other programs can change that at any time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    /// It leads to the file, which has no other.
    Sole,
    /// It leads to the file, which also has another hard link.
    Shared,
    /// It leads to the file, but the file is shorter than it should be.
    Shortened,
    /// It leads nowhere: the file was deleted or moved.
    Lost,
    /// It leads to another file.
    Replaced,
}

impl Naming {
    /// Whether the next process will find the whole file under its name.
    pub fn is_in_place(self) -> bool {
        matches!(self, Self::Sole | Self::Shared)
    }
}
