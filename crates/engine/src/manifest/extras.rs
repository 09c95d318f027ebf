//! The fields that version 2 of the manifest adds.
//!
//! A store that needs none of them writes version 1, which earlier releases open. Those releases refuse version 2, since
//! they would delete the tables that it names, or miss its log.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use colestore_proof::internal::Reader;

use crate::block::record::{put_list, put_sized, take_list, take_optional};
use crate::context::LogLocation;
use crate::run::TableSpec;
use crate::state::State;

pub(crate) const VERSION: u32 = 2;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extras {
    /// The metadata tables, in order of height.
    pub(crate) tables: Vec<TableSpec>,
    /// `None` if the log lies in the store's directory.
    pub(crate) log_location: Option<LogLocation>,
}

impl Extras {
    pub(crate) fn of(state: &State) -> Self {
        Self { tables: state.metadata.specs(), log_location: state.context.log_location().cloned() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_list(out, &self.tables, |out, table| table.encode(out));
        put_list(out, self.log_location.as_slice(), |out, location| {
            out.extend_from_slice(&location.id.to_le_bytes());
            put_sized(out, location.dir.as_os_str().as_bytes());
        });
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let tables =
            take_list(input, TableSpec::decode).filter(|tables| tables.is_sorted_by(|a, b| a.last < b.first))?;
        let log_location = take_optional(input, |input| {
            Some(LogLocation { id: input.u64()?, dir: OsStr::from_bytes(input.sized_bytes()?).into() })
        })?;
        Some(Self { tables, log_location })
    }
}
