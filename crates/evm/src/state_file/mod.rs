//! Reads a chain's first state from a genesis file, a chainspec or a state dump, as the blocks that write it.
//!
//! The whole file is read and checked before any block is handed out, so a faulty file changes no store.

mod genesis_checks;
mod lines;
mod object;
mod settings;
mod split;

use std::io::Read;
use std::ops::RangeInclusive;

use colestore_engine::{Block, Height};
use colestore_text::{Input, InputError, Sorted, too_large};

pub use self::settings::ChainSettings;
use crate::error::sort_error;
use crate::json::{Json, MAX_FILE_BYTES};
use crate::root::Summary;
use crate::source::Source;
use crate::{Error, Result, layout};

/// Enough text to tell a file's form.
const HEAD_LEN: usize = 4 << 10;

/// A state that was read and checked.
pub struct StateFile {
    pub summary: Summary,
    /// Reasons to think that this is not the state that the file's author meant.
    pub warnings: Vec<String>,
    /// How a root that the file states contradicts its accounts, if one does.
    root_conflict: Option<String>,
    /// The heights of its blocks.
    pub heights: RangeInclusive<Height>,
    /// The state does not depend on the settings, so a fault in them is kept for whoever asks for them.
    pub(super) settings: Result<ChainSettings, String>,
    contents: Contents,
}

enum Contents {
    OneBlock(Block),
    /// The store's keys and values, in memory or in a temporary file.
    Sorted(Sorted),
}

impl StateFile {
    /// Reads a file of any form. Errors and warnings start with its `name`.
    ///
    /// `len` is its size on disk, if that is known. `last_height` is the height at which the state is to be whole, in
    /// place of the one that the file gives.
    pub fn read(name: &str, source: impl Read + Send, len: Option<u64>, last_height: Option<Height>) -> Result<Self> {
        Self::read_named(name, source, len, last_height)?.refuse_root_conflict()
    }

    /// Like [`read`](Self::read), but a state root that contradicts the accounts is only a warning.
    pub fn read_ignoring_root(
        name: &str,
        source: impl Read + Send,
        len: Option<u64>,
        last_height: Option<Height>,
    ) -> Result<Self> {
        let mut file = Self::read_named(name, source, len, last_height)?;
        let conflict = file.root_conflict.take();
        file.warnings.extend(conflict.map(|conflict| format!("{conflict}; the accounts were loaded as they are")));
        Ok(file)
    }

    fn refuse_root_conflict(self) -> Result<Self> {
        let Some(conflict) = &self.root_conflict else { return Ok(self) };
        Err(Error::InvalidFile(format!(
            "{conflict}; to load the accounts as they are, remove that root or use `eth genesis --ignore-root`"
        )))
    }

    fn read_named(name: &str, source: impl Read + Send, len: Option<u64>, last_height: Option<Height>) -> Result<Self> {
        let mut file = Self::read_unnamed(source, len, last_height).map_err(|error| match error {
            Error::InvalidFile(cause) => Error::InvalidFile(format!("{name}: {cause}")),
            other => other,
        })?;
        for message in file.warnings.iter_mut().chain(&mut file.root_conflict) {
            *message = format!("{name}: {message}");
        }
        file.settings = file.settings.map_err(|cause| format!("{name}: {cause}"));
        Ok(file)
    }

    fn read_unnamed(source: impl Read + Send, len: Option<u64>, last_height: Option<Height>) -> Result<Self> {
        let over_limit = || format!("it is no dump with one account a line, and {}", too_large(MAX_FILE_BYTES));
        let is_large = len > Some(MAX_FILE_BYTES);
        let mut input = Input::new(source)
            .map_err(|error| if is_large { InputError(format!("{error}; {}", over_limit())) } else { error })?;
        if lines::recognise(input.look_ahead(HEAD_LEN)) {
            return Self::from_lines(input, last_height);
        }
        let text = if is_large { None } else { input.into_string(MAX_FILE_BYTES as usize)? };
        Self::from_object(&text.ok_or_else(|| Error::InvalidFile(over_limit()))?, last_height)
    }

    /// Reads text of any form.
    pub(super) fn parse(text: &str) -> Result<Self> {
        let file = if lines::recognise(&text.as_bytes()[..text.floor_char_boundary(HEAD_LEN)]) {
            Self::from_lines(Input::new(text.as_bytes())?, None)?
        } else {
            Self::from_object(text, None)?
        };
        file.refuse_root_conflict()
    }

    fn from_object(text: &str, height: Option<Height>) -> Result<Self> {
        let object::Loaded { block, summary, warnings, root_conflict, settings } =
            object::read(Json::parse(text)?, height)?;
        let heights = block.height()..=block.height();
        Ok(Self { summary, warnings, root_conflict, heights, settings, contents: Contents::OneBlock(block) })
    }

    fn from_lines(input: Input<'_>, last_height: Option<Height>) -> Result<Self> {
        let mut lines = lines::read(input)?;
        let mut state = lines.state.finish().map_err(sort_error)?;
        let count = split::count_blocks(&mut state)?;
        let summary = Summary { root: lines.accounts.take_root()?, ..lines.summary };
        let mut warnings = Vec::new();
        let mut root_conflict = None;
        match lines.root {
            Some((stated, line)) if stated != summary.root && !stated.is_zero() => {
                let Summary { root, accounts, .. } = summary;
                let cause = format!(
                    "root: {stated} contradicts the file's {accounts} accounts, whose root is {root}; the dump is cut \
                     short, leaves accounts out, or was changed"
                );
                root_conflict = Some(InputError::at_line(line, cause).0);
            }
            Some((stated, _)) if !stated.is_zero() => {}
            _ => warnings.push("the dump states no root, so nothing shows whether it has all its accounts".to_owned()),
        }
        let last = last_height.unwrap_or(count - 1);
        let first = last.checked_sub(count - 1).ok_or_else(|| {
            Error::InvalidFile(format!("the state takes {count} blocks, so it cannot be whole at height {last}"))
        })?;
        let settings = Ok(ChainSettings::default());
        Ok(Self {
            summary,
            warnings,
            root_conflict,
            heights: first..=last,
            settings,
            contents: Contents::Sorted(state),
        })
    }

    /// Visits the blocks in order. It can be called again.
    pub fn visit_blocks<E: From<Error>>(&mut self, mut visit: impl FnMut(&Block) -> Result<(), E>) -> Result<(), E> {
        let mark = self.incomplete_mark();
        match &mut self.contents {
            Contents::OneBlock(block) => visit(block),
            Contents::Sorted(state) => split::visit_blocks(state, self.heights.clone(), mark.as_deref(), visit),
        }
    }

    /// Whether `state` is what an interrupted load of this very state leaves.
    pub fn is_partly_loaded_in(&self, state: &dyn Source) -> Result<bool> {
        let Some(mark) = self.incomplete_mark() else { return Ok(false) };
        Ok(state.value(&layout::INCOMPLETE_KEY)?.is_some_and(|found| found == mark))
    }

    /// The block, if there is only one.
    pub(super) fn into_only_block(mut self) -> Result<Option<Block>> {
        if let Contents::OneBlock(block) = self.contents {
            return Ok(Some(block));
        }
        let mut only = None;
        if self.incomplete_mark().is_none() {
            self.visit_blocks(|block| {
                only = Some(block.clone());
                Ok::<_, Error>(())
            })?;
        }
        Ok(only)
    }

    /// The value that marks the state as incomplete, if it takes several blocks.
    fn incomplete_mark(&self) -> Option<Vec<u8>> {
        let last = *self.heights.end();
        (*self.heights.start() < last).then(|| layout::encode_incomplete(self.summary.root, last))
    }
}
