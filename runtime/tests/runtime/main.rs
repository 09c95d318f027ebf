//! The runtime through its public interface, on every back end.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "tests look behind the door")]

mod fetcher;
mod files;
mod limits;
mod pool;
mod sim;

use std::io::ErrorKind;
use std::path::PathBuf;

use colestore_needs::needs;
use colestore_runtime::{
    AlignedBuf, Backend, Disk, Error, FileKind, PAGE, PAYLOAD, PagedFile, Pool, SimDisk, seal_page,
};

/// A disk with an empty directory on it.
struct Site {
    disk: Disk,
    dir: PathBuf,
    _temporary: Option<tempfile::TempDir>,
}

impl Site {
    fn real(backend: Backend) -> Site {
        let temporary = tempfile::tempdir().unwrap();
        Site { disk: Disk::real(backend, None), dir: temporary.path().into(), _temporary: Some(temporary) }
    }

    fn simulated(sim: &SimDisk) -> Site {
        let site = Site { disk: Disk::simulated(sim), dir: "/a/b".into(), _temporary: None };
        site.disk.create_dir_all(&site.dir).unwrap();
        site
    }

    /// One of each back end; the simulated one with short I/O.
    fn all() -> [Site; 3] {
        let sim = SimDisk::new(1);
        sim.set_short_io(true);
        [Site::real(Backend::Uring), Site::real(Backend::Sync), Site::simulated(&sim)]
    }

    /// A synced file whose pages hold `payload(salt, number)`.
    fn paged_file(&self, salt: u64, pages: u64) -> PagedFile {
        let mut buffer = AlignedBuf::zeroed(pages as usize * PAGE);
        for (page, number) in buffer.chunks_mut(PAGE).zip(0..) {
            page[..PAYLOAD].copy_from_slice(&payload(salt, number));
            seal_page(page, salt, number);
        }
        let file = self.disk.create(&self.dir.join(salt.to_string()), FileKind::State).unwrap();
        self.disk.queue(&[]).write_durable(&file, 0, &buffer, || ()).0.unwrap();
        PagedFile::new(file, salt)
    }
}

fn payload(salt: u64, number: u64) -> Vec<u8> {
    let mut payload = (salt << 32 | number).to_le_bytes().repeat(PAYLOAD / 8);
    payload[PAYLOAD - 1] = 0xee;
    payload
}

/// Reads pages as one batch and checks them. Returns how many attempts missed.
fn read_batch(pool: &Pool, wanted: &[(&PagedFile, u64)]) -> Result<usize, Error> {
    let (mut misses, mut answers) = (0, vec![0; wanted.len()]);
    pool.batch(wanted.len(), |pages, at| {
        let (file, number) = wanted[at];
        match pages.page(file, number) {
            Err(Error::Miss) => misses += 1,
            page => {
                assert_eq!(page?, payload(file.salt(), number));
                answers[at] += 1;
            }
        }
        Ok::<_, Error>(answers[at] > 0)
    })?;
    assert!(answers.iter().all(|&count| count == 1));
    Ok(misses)
}

fn filled(pages: usize, byte: u8) -> AlignedBuf {
    let mut buffer = AlignedBuf::zeroed(pages * PAGE);
    buffer.fill(byte);
    buffer
}

#[track_caller]
fn kind<T: std::fmt::Debug>(result: Result<T, Error>) -> ErrorKind {
    match result {
        Err(Error::Io { source, .. }) => source.kind(),
        other => panic!("expected an I/O error, got {other:?}"),
    }
}

/// Where the kernel refuses io_uring, the tests that ask for it run on the fallback. This one then shows as ignored.
#[needs("io_uring")]
#[test]
fn the_tests_that_ask_for_io_uring_get_it() {
    let site = Site::real(Backend::Uring);
    assert_eq!(site.disk.backend(), Backend::Uring, "{:?}", site.disk.notices());
}
