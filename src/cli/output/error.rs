//! Why a command stops, and the exit code that scripts see.

use std::fmt::{self, Display};
use std::io;

use colestore_text::InputError;

use crate::{Error, ErrorKind};

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

/// The exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    /// Success. A command also ends with this when the reader of its output has gone.
    Done = 0,
    /// Key absent, proof or snapshot rejected, damage found, test failed.
    No = 1,
    /// Bad arguments or input.
    BadInput = 2,
    /// That height is pruned or not committed yet.
    NoSuchHeight = 3,
    /// The store or the server failed.
    Failed = 4,
}

/// An exit code, and one line for stderr, where it is escaped. An empty message prints nothing.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) exit: Exit,
    pub(crate) message: String,
    /// Whether the height was pruned. `Exit::NoSuchHeight` alone may also mean one that was never committed.
    pub(crate) pruned: bool,
}

impl Failure {
    pub(crate) fn new(exit: Exit, message: impl Display) -> Self {
        Self { exit, message: message.to_string(), pruned: false }
    }

    pub(crate) fn no(message: impl Display) -> Self {
        Self::new(Exit::No, message)
    }

    pub(crate) fn bad_input(message: impl Display) -> Self {
        Self::new(Exit::BadInput, message)
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self::new(Exit::Failed, message)
    }

    /// Writing to stdout failed. A closed pipe ends the command quietly.
    pub(crate) fn of_stdout(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Exit::Done, ""),
            _ => Self::failed(format_args!("cannot write the output: {error}")),
        }
    }

    /// Puts a file, line or field in front of the message.
    pub(crate) fn at(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match error.kind() {
            _ if matches!(error, Error::BadSnapshot(_)) => Exit::No,
            ErrorKind::InvalidInput | ErrorKind::Conflict => Exit::BadInput,
            ErrorKind::Pruned | ErrorKind::NotCommitted => Exit::NoSuchHeight,
            // Damage is not `No`: a script must never take a damaged page for an absent key.
            _ => Exit::Failed,
        };
        Self { pruned: matches!(error, Error::Pruned { .. }), ..Self::new(exit, error) }
    }
}

impl From<InputError> for Failure {
    fn from(error: InputError) -> Self {
        Self::bad_input(error)
    }
}
