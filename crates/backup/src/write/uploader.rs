//! Compresses, numbers and stores a writer's objects.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;

use crate::error::{Error, Result};
use crate::jobs::Jobs;
use crate::layout::{MAX_LIST_LEN, ObjectRef, Serial, compress};
use crate::objects::path_of;
use crate::target::{Event, Target};

/// The uploads of a snapshot hold at most this many bytes before compression, and so do those of block files.
const MAX_UPLOAD_BYTES: u64 = 32 << 20;

/// One for a term. Its threads share it.
pub(super) struct Uploader {
    term: u64,
    next_number: AtomicU64,
    stored_bytes: AtomicU64,
}

impl Uploader {
    pub(super) fn new(term: u64) -> Arc<Self> {
        Arc::new(Self { term, next_number: AtomicU64::new(0), stored_bytes: AtomicU64::new(0) })
    }

    /// No object that is begun from now on comes before this one.
    pub(super) fn next_serial(&self) -> Serial {
        Serial(self.term, self.next_number.load(Ordering::SeqCst))
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Ordering::Relaxed)
    }

    fn take_serial(&self) -> Serial {
        Serial(self.term, self.next_number.fetch_add(1, Ordering::SeqCst))
    }

    fn put(&self, target: &Target, serial: Serial, contents: Vec<u8>) -> Result<ObjectRef> {
        let stored =
            compress(&contents).map_err(|error| Error::io("compress an object of", target.to_string(), error))?;
        drop(contents);
        let object = ObjectRef::of(serial, &stored);
        target.put(&path_of(&object), stored.into())?;
        let done = self.stored_bytes.fetch_add(object.bytes, Ordering::Relaxed) + object.bytes;
        target.tell(Event::Progress { done, total: None });
        Ok(object)
    }

    pub(super) fn put_list(&self, target: &Target, list: &(impl Serialize + ?Sized)) -> Result<ObjectRef> {
        let contents = serde_json::to_vec(list).ok().filter(|contents| contents.len() <= MAX_LIST_LEN);
        self.put(
            target,
            self.take_serial(),
            contents.ok_or_else(|| Error::invalid("the snapshot has too many pieces for one backup"))?,
        )
    }
}

/// Uploads that run beside their caller, who waits when they hold too much.
pub(super) struct Uploads {
    uploader: Arc<Uploader>,
    jobs: Jobs<ObjectRef>,
    done: Vec<ObjectRef>,
}

impl Uploads {
    pub(super) fn new(uploader: &Arc<Uploader>, target: &Target) -> Self {
        Self { uploader: uploader.clone(), jobs: Jobs::new(target, MAX_UPLOAD_BYTES), done: Vec::new() }
    }

    pub(super) fn start(&mut self, contents: Vec<u8>) -> Result<()> {
        let bytes = contents.len() as u64;
        while self.jobs.is_oldest_done() || !self.jobs.has_room(bytes) {
            self.done.extend(self.jobs.finish_oldest().transpose()?);
        }
        let uploader = self.uploader.clone();
        let serial = uploader.take_serial();
        self.jobs.start(bytes, move |target| uploader.put(target, serial, contents))
    }

    /// Waits for all that were started since the last call, and returns them in that order.
    pub(super) fn finish(&mut self) -> Result<Vec<ObjectRef>> {
        while let Some(object) = self.jobs.finish_oldest() {
            self.done.push(object?);
        }
        Ok(std::mem::take(&mut self.done))
    }
}
