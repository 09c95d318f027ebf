//! The fields that version 2 of the manifest adds.
//!
//! A store that needs none of them writes version 1, which earlier releases open. Those releases refuse version 2, since
//! they would delete the files that it names.

use colestore_proof::internal::Reader;

use crate::block::record::{put_list, take_list};
use crate::run::TableSpec;
use crate::state::State;

pub(super) const VERSION: u32 = 2;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Extras {
    /// The metadata tables, in order of height.
    pub(super) tables: Vec<TableSpec>,
}

impl Extras {
    pub(super) fn of(state: &State) -> Self {
        Self { tables: state.metadata.specs() }
    }

    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_list(out, &self.tables, |out, table| table.encode(out));
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let tables =
            take_list(input, TableSpec::decode).filter(|tables| tables.is_sorted_by(|a, b| a.last < b.first))?;
        Some(Self { tables })
    }
}
