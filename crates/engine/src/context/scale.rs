//! The sizes at which large structures are cut into pieces. No digest depends on them.

use crate::Params;

const MAX_TINY_GROUP: u32 = 500;

#[derive(Clone, Copy)]
pub(crate) struct Scale {
    /// A part of a run ends once it has this many keys.
    pub(crate) part_keys: u64,
    /// A section of a run's height index ends once it has this many bytes.
    pub(crate) section_bytes: u64,
    /// The most sections that a key directory has.
    pub(crate) sections: u64,
}

impl Scale {
    /// A part's filter and index then take about a mebibyte, and a directory keeps half of that for each seal.
    pub(crate) const NORMAL: Self = Self { part_keys: 512 << 10, section_bytes: 1 << 20, sections: 8 << 10 };

    /// Gives the simulator's tiny stores the shape of large ones. Those with realistic groups keep the normal shape.
    pub(crate) fn simulated(params: &Params) -> Self {
        match params.group_size {
            ..=MAX_TINY_GROUP => {
                let part_keys = 4 * u64::from(params.group_size);
                Self { part_keys, section_bytes: 2 * part_keys, sections: 2 }
            }
            _ => Self::NORMAL,
        }
    }
}
