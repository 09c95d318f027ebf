//! Puts off the copying of large values and histories, so that a merge is sliced by bytes as well as by keys.
//!
//! A batch of a few keys can refer to gigabytes in the inputs' version files. Once a slice has copied its share, the rest
//! of the batch's output waits here in order, as references to the inputs. Its offsets are known all the same, because
//! every length is.

use std::collections::VecDeque;

use colestore_runtime::Queue;

use super::input::Inputs;
use crate::Result;
use crate::run::format::item::Place;
use crate::run::format::stream::StreamWriter;

/// The bytes that one slice copies: under a millisecond of work.
pub(crate) const SLICE_BYTES: u64 = 512 << 10;

/// Output that belongs at the end of a version file and is not written yet.
#[derive(Default)]
pub(crate) struct Backlog {
    parts: VecDeque<Part>,
    /// The length of all the parts.
    len: u64,
    /// What the current slice has copied.
    copied: u64,
}

enum Part {
    Bytes(Vec<u8>),
    Copy(Place, u64),
}

impl Backlog {
    #[inline]
    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// Where the next byte of the output will lie.
    #[inline]
    pub(crate) fn end_of(&self, out: &StreamWriter) -> Place {
        Place { input: 0, offset: out.offset() + self.len }
    }

    pub(crate) fn start_slice(&mut self) {
        self.copied = 0;
    }

    /// Appends bytes to the output.
    #[inline]
    pub(crate) fn write(&mut self, queue: &mut Queue, bytes: &[u8], out: &mut StreamWriter) -> Result<()> {
        match self.parts.back_mut() {
            None => return out.write(queue, bytes),
            Some(Part::Bytes(last)) => last.extend_from_slice(bytes),
            Some(Part::Copy(..)) => self.parts.push_back(Part::Bytes(bytes.to_vec())),
        }
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Appends a range of an input to the output.
    #[inline]
    pub(crate) fn copy(
        &mut self,
        inputs: &mut Inputs<'_>,
        from: Place,
        len: u64,
        out: &mut StreamWriter,
    ) -> Result<()> {
        if self.parts.is_empty() && len <= SLICE_BYTES - self.copied {
            self.copied += len;
            return inputs.copy(from, len, out);
        }
        self.parts.push_back(Part::Copy(from, len));
        // The length may come from an unverified snapshot. Copying it will fail at the end of the input.
        self.len = self.len.saturating_add(len).min(u64::MAX / 2);
        Ok(())
    }

    /// Writes one slice of the backlog.
    pub(crate) fn write_slice(&mut self, inputs: &mut Inputs<'_>, out: &mut StreamWriter) -> Result<()> {
        let mut written = 0;
        while written < SLICE_BYTES
            && let Some(part) = self.parts.pop_front()
        {
            written += match part {
                Part::Bytes(bytes) => {
                    out.write(inputs.queue, &bytes)?;
                    bytes.len() as u64
                }
                Part::Copy(from, len) => {
                    let now = len.min(SLICE_BYTES - written);
                    inputs.copy(from, now, out)?;
                    if now < len {
                        self.parts.push_front(Part::Copy(Place { offset: from.offset + now, ..from }, len - now));
                    }
                    now
                }
            };
        }
        self.len -= written;
        debug_assert_eq!(self.len == 0, self.parts.is_empty());
        Ok(())
    }
}
