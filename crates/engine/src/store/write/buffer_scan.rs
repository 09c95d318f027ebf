//! A scan of a write buffer: its parent's scan and its own writes, merged by key from either end.

use std::collections::btree_map::Range;
use std::fmt;

use bytes::Bytes;

use crate::Result;
use crate::store::Scan;

/// The value that a write gives its key. `None` is a delete.
pub(super) type Write = Option<Bytes>;

type Item = Result<(Bytes, Bytes)>;

/// A scan of a [`WriteBuffer`](crate::WriteBuffer): its parent's keys and values, with the buffered writes laid over them.
pub struct BufferScan<'a> {
    stored: PeekableEnds<Scan>,
    buffered: PeekableEnds<Range<'a, Bytes, Write>>,
    failed: bool,
}

/// What one step of the merge finds.
enum Step {
    Found(Item),
    Deleted,
    Ended,
}

impl<'a> BufferScan<'a> {
    pub(super) fn new(stored: Scan, buffered: Range<'a, Bytes, Write>) -> Self {
        Self { stored: PeekableEnds::new(stored), buffered: PeekableEnds::new(buffered), failed: false }
    }

    /// Like [`next`](Iterator::next), without blocking the thread. Dropping the future skips no key.
    pub async fn next_async(&mut self) -> Option<Result<(Bytes, Bytes)>> {
        self.take_async(End::Front).await
    }

    /// Like [`next_async`](Self::next_async), from the upper end of the range.
    pub async fn next_back_async(&mut self) -> Option<Result<(Bytes, Bytes)>> {
        self.take_async(End::Back).await
    }

    fn take_from(&mut self, end: End) -> Option<Item> {
        while !self.failed {
            self.stored.fill(end);
            match self.step(end) {
                Step::Found(item) => return Some(item),
                Step::Deleted => {}
                Step::Ended => break,
            }
        }
        None
    }

    async fn take_async(&mut self, end: End) -> Option<Item> {
        while !self.failed {
            self.stored.fill_async(end).await;
            match self.step(end) {
                Step::Found(item) => return Some(item),
                Step::Deleted => {}
                Step::Ended => break,
            }
        }
        None
    }

    /// Takes the nearer of the next stored key and the next buffered one. The stored one has been read already.
    fn step(&mut self, end: End) -> Step {
        self.buffered.fill(end);
        let stored = self.stored.at(end);
        let buffered = self.buffered.at(end);
        let stored_comes_first = match (&*stored, *buffered, end) {
            (Some(Ok((stored_key, _))), Some((buffered_key, _)), End::Front) => stored_key < buffered_key,
            (Some(Ok((stored_key, _))), Some((buffered_key, _)), End::Back) => stored_key > buffered_key,
            _ => true,
        };
        if let Some(item) = stored.take_if(|_| stored_comes_first) {
            self.failed = item.is_err();
            return Step::Found(item);
        }
        let Some((key, write)) = buffered.take() else { return Step::Ended };
        stored.take_if(|item| item.as_ref().is_ok_and(|(stored_key, _)| stored_key == key));
        write.as_ref().map_or(Step::Deleted, |value| Step::Found(Ok((key.clone(), value.clone()))))
    }
}

impl Iterator for BufferScan<'_> {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.take_from(End::Front)
    }
}

impl DoubleEndedIterator for BufferScan<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.take_from(End::Back)
    }
}

impl fmt::Debug for BufferScan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufferScan").finish_non_exhaustive()
    }
}

#[derive(Clone, Copy)]
enum End {
    Front,
    Back,
}

/// An iterator whose next item can be looked at from either end.
struct PeekableEnds<I: Iterator> {
    front: Option<I::Item>,
    middle: I,
    back: Option<I::Item>,
}

impl<I: DoubleEndedIterator> PeekableEnds<I> {
    fn new(items: I) -> Self {
        Self { front: None, middle: items, back: None }
    }

    /// The next item at this end, after `fill`. It stays the next until the caller takes it out.
    fn at(&mut self, end: End) -> &mut Option<I::Item> {
        match end {
            End::Front => &mut self.front,
            End::Back => &mut self.back,
        }
    }

    fn fill(&mut self, end: End) {
        if self.at(end).is_none() {
            let next = match end {
                End::Front => self.middle.next(),
                End::Back => self.middle.next_back(),
            };
            self.put(end, next);
        }
    }

    /// When the middle has no more, the last item may wait at the other end.
    fn put(&mut self, end: End, next: Option<I::Item>) {
        match end {
            End::Front => self.front = next.or_else(|| self.back.take()),
            End::Back => self.back = next.or_else(|| self.front.take()),
        }
    }
}

impl PeekableEnds<Scan> {
    async fn fill_async(&mut self, end: End) {
        if self.at(end).is_none() {
            let next = match end {
                End::Front => self.middle.next_async().await,
                End::Back => self.middle.next_back_async().await,
            };
            self.put(end, next);
        }
    }
}
