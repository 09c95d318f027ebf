//! The pieces of a snapshot as one file.

use std::io::{self, Read};

use bytes::{Buf, Bytes};

use crate::error::{Error, Result};

pub(super) struct Input<I> {
    pieces: I,
    unread: Bytes,
    /// Why a read failed.
    pub(super) failure: Option<Error>,
    /// What has been read during a [`peek`](Self::peek).
    peeked: Option<Vec<u8>>,
}

impl<I> Input<I> {
    pub(super) fn new(pieces: I) -> Self {
        Self { pieces, unread: Bytes::new(), failure: None, peeked: None }
    }

    /// Whatever `look` reads is kept in memory, and is read again afterwards.
    pub(super) fn peek<T>(&mut self, look: impl FnOnce(&mut Self) -> T) -> T {
        self.peeked = Some(Vec::new());
        let seen = look(self);
        self.unread = [&self.peeked.take().unwrap_or_default()[..], &self.unread].concat().into();
        seen
    }
}

impl<I: Iterator<Item = Result<Bytes>>> Read for Input<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let Some(piece) = self.pieces.next() else { break };
            self.unread = piece.map_err(|error| io::Error::other(self.failure.insert(error).to_string()))?;
        }
        let len = self.unread.len().min(buffer.len());
        self.unread.copy_to_slice(&mut buffer[..len]);
        if let Some(peeked) = &mut self.peeked {
            peeked.extend_from_slice(&buffer[..len]);
        }
        Ok(len)
    }
}
