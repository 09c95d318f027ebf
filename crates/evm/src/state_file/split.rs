//! Cuts a state of any size into blocks, in the order of its keys.
//!
//! Where the cuts fall enters the digest. They depend only on the state, never on the order of the file's lines.
//!
//! If there is more than one block, the first also writes the layout's mark of an incomplete state, and the last deletes
//! it. So a load that is interrupted leaves nothing that looks whole.

use std::ops::RangeInclusive;

use colestore_engine::{Block, Height};
use colestore_text::Sorted;

use crate::error::sort_error;
use crate::layout::{self, CODE, INCOMPLETE_KEY};
use crate::{Error, Result};

/// A block ends once it has this many bytes. Changing either constant would change digests.
const BLOCK_BYTES: usize = 8 << 20;
const BYTES_PER_WRITE: usize = 16;

/// The number of blocks. Fails if an account is listed twice.
pub(super) fn count_blocks(state: &mut Sorted) -> Result<u64> {
    let mut count = 1;
    visit_writes(state, |index, _, _| {
        count = index + 1;
        Ok::<_, Error>(())
    })?;
    Ok(count)
}

/// Visits the blocks in order. `heights` has one height for each.
pub(super) fn visit_blocks<E: From<Error>>(
    state: &mut Sorted,
    heights: RangeInclusive<Height>,
    incomplete_mark: Option<&[u8]>,
    mut visit: impl FnMut(&Block) -> Result<(), E>,
) -> Result<(), E> {
    let mut block = Block::new(*heights.start());
    if let Some(mark) = incomplete_mark {
        block.put(INCOMPLETE_KEY, mark);
    }
    visit_writes(state, |index, key, value| {
        let height = heights.start() + index;
        if height > block.height() {
            visit(&std::mem::replace(&mut block, Block::new(height)))?;
        }
        block.put(key, value);
        Ok::<_, E>(())
    })?;
    debug_assert_eq!(block.height(), *heights.end());
    if incomplete_mark.is_some() {
        block.delete(INCOMPLETE_KEY);
    }
    visit(&block)
}

/// Visits each key once, with its value and the index of its block.
fn visit_writes<E: From<Error>>(
    state: &mut Sorted,
    mut visit: impl FnMut(u64, &[u8], &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    state.rewind().map_err(sort_error)?;
    let mut previous = Vec::new();
    let mut index = 0;
    let mut bytes = 0;
    while let Some((key, value)) = state.next_record().map_err(sort_error)? {
        if key == previous {
            if key[0] == CODE {
                continue;
            }
            let (address, _) = layout::split_key(key)?;
            return Err(Error::InvalidFile(format!("the address {address:#x} is listed twice; keep one")).into());
        }
        key.clone_into(&mut previous);
        if bytes >= BLOCK_BYTES {
            index += 1;
            bytes = 0;
        }
        bytes += key.len() + value.len() + BYTES_PER_WRITE;
        visit(index, key, value)?;
    }
    Ok(())
}
