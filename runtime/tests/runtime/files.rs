//! Files, directories, locks and queues behave alike on every back end.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use colestore_runtime::{Backend, Disk, Error, FileKind, Op, PAGE, cores};

use crate::{Site, filled, kind};

const P: u64 = PAGE as u64;

#[test]
fn what_is_written_is_read_back() {
    for Site { disk, dir, .. } in &Site::all() {
        let file = disk.create(&dir.join("log"), FileKind::Log).unwrap();
        let mut queue = disk.queue(&cores::allowed());
        file.allocate(400 * P).unwrap();
        queue.write(&file, P, &filled(300, 1)).unwrap();
        queue.sync(&[&file; 20]).unwrap();
        // A queue may change threads.
        let write = || queue.write_durable(&file, 2 * P, &filled(1, 2), || 7);
        assert!(matches!(std::thread::scope(|scope| scope.spawn(write).join().unwrap()), (Ok(()), 7)));

        let mut buffer = filled(400, 9);
        queue.read(&disk.open(file.path(), FileKind::Log, true).unwrap(), 0, &mut buffer).unwrap();
        let expected = [(1, 0), (1, 1), (1, 2), (298, 1), (99, 0)].map(|(pages, byte)| vec![byte; pages * PAGE]);
        assert!(*buffer == expected.concat());
        assert_eq!((file.len().unwrap(), disk.size(file.path()).unwrap()), (400 * P, 400 * P));
        assert_eq!(kind(queue.read(&file, P, &mut buffer)), ErrorKind::UnexpectedEof);
        assert_eq!(kind(queue.write(&file, 1, &buffer)), ErrorKind::InvalidInput);
        assert!(queue.write(&disk.open(file.path(), FileKind::Log, false).unwrap(), 0, &buffer).is_err());
        assert_eq!(disk.create(file.path(), FileKind::Log).unwrap().len().unwrap(), 0);
    }
}

#[test]
fn a_file_that_ends_inside_a_page_is_too_short() {
    for Site { disk, dir, .. } in &Site::all()[..2] {
        std::fs::write(dir.join("cut"), vec![1; PAGE + 100]).unwrap();
        let file = disk.open(&dir.join("cut"), FileKind::State, false).unwrap();
        assert_eq!(kind(disk.queue(&[]).read(&file, 0, &mut filled(2, 0))), ErrorKind::UnexpectedEof);
    }
}

#[test]
fn a_panic_during_a_durable_write_waits_for_it() {
    for Site { disk, dir, .. } in &Site::all() {
        let (file, mut queue) = (disk.create(&dir.join("log"), FileKind::Log).unwrap(), disk.queue(&[]));
        let write = || queue.write_durable(&file, 0, &filled(64, 5), || panic!("while hashing"));
        assert!(catch_unwind(AssertUnwindSafe(write)).is_err());
        let mut buffer = filled(64, 0);
        queue.read(&file, 0, &mut buffer).unwrap();
        assert!(*buffer == *filled(64, 5));
    }
}

#[test]
fn transfers_end_in_any_order_and_on_any_thread() {
    for Site { disk, dir, .. } in &Site::all() {
        let (file, mut queue) = (disk.create(&dir.join("run"), FileKind::State).unwrap(), disk.queue(&[]));
        // Some come from a thread that is gone before they end, and the rest are more than a ring has room for.
        let start = || (0..2).map(|at| disk.queue(&[]).start_write(&file, at * P, filled(1, at as u8))).collect();
        let mut writes: Vec<_> = std::thread::scope(|scope| scope.spawn(start).join().unwrap());
        writes.extend((2..200).map(|at| queue.start_write(&file, at * P, filled(1, at as u8))));
        writes.into_iter().rev().for_each(|write| assert_eq!(write.finish(&mut queue).unwrap().len(), PAGE));

        let reads: Vec<_> = (0..200).map(|at| queue.start_read(&file, at * P, filled(1, 255))).collect();
        drop(queue.start_read(&file, 0, filled(200, 0)));
        let too_long = queue.start_read(&file, P, filled(200, 0));
        let read_only = queue.start_write(&disk.open(file.path(), FileKind::State, false).unwrap(), 0, filled(1, 9));
        drop(queue);
        let mut queue = disk.queue(&[]);
        for (at, read) in reads.into_iter().enumerate().rev() {
            assert!(*read.finish(&mut queue).unwrap() == *filled(1, at as u8), "page {at}");
        }
        assert_eq!(kind(too_long.finish(&mut queue)), ErrorKind::UnexpectedEof);
        assert!(read_only.finish(&mut queue).is_err());
    }
}

#[test]
fn a_file_is_shortened_from_its_end_but_never_emptied() {
    for site in &Site::all() {
        let (disk, path) = (&site.disk, site.paged_file(1, 5).file().path().to_owned());
        let steps = [(); 3].map(|()| (disk.shorten(&path, 2 * P).unwrap(), disk.size(&path).unwrap() / P));
        assert_eq!(steps, [(true, 3), (true, 1), (false, 1)]);
    }
}

#[test]
fn a_file_with_another_name_is_not_shortened() {
    let site = &Site::real(Backend::Sync);
    let (path, link) = (site.paged_file(1, 5).file().path().to_owned(), site.dir.join("link"));
    std::os::unix::fs::symlink(&path, &link).unwrap();
    assert!(!site.disk.shorten(&link, P).unwrap());
    std::fs::hard_link(&path, site.dir.join("backup")).unwrap();
    assert!(!site.disk.shorten(&path, P).unwrap());
    assert_eq!(site.disk.size(&path).unwrap(), 5 * P);
}

#[test]
fn directories_list_rename_and_remove() {
    for Site { disk, dir, .. } in &Site::all() {
        let dir = dir.join("x/y");
        assert_eq!(kind(disk.list(&dir)), ErrorKind::NotFound);
        disk.create_dir_all(&dir).unwrap();
        disk.create_dir_all(&dir).unwrap();
        for name in ["c", "a", "b"] {
            disk.create(&dir.join(name), FileKind::Hash).unwrap();
        }
        assert!(disk.create_dir_all(&dir.join("a")).is_err() && disk.remove_dir(&dir).is_err());
        disk.rename(&dir.join("a"), &dir.join("c")).unwrap();
        disk.sync_dir(&dir).unwrap();
        assert_eq!(disk.list(&dir).unwrap(), ["b", "c"]);
        assert_eq!(kind(disk.open(&dir.join("a"), FileKind::Hash, false)), ErrorKind::NotFound);
        assert!(disk.free_space(&dir).unwrap() > 0);
        disk.remove(&dir.join("b")).and(disk.remove(&dir.join("c"))).and(disk.remove_dir(&dir)).unwrap();
        assert_eq!(kind(disk.size(&dir)), ErrorKind::NotFound);
    }
}

#[test]
fn a_writer_excludes_everyone_and_readers_exclude_writers() {
    for Site { disk, dir, .. } in &Site::all()[1..] {
        let writer = disk.lock(dir, true).unwrap();
        assert!(matches!(disk.lock(dir, false), Err(Error::Locked { path }) if path == *dir));
        drop(writer);
        let readers = [disk.lock(dir, false).unwrap(), disk.lock(dir, false).unwrap()];
        assert!(matches!(disk.lock(dir, true), Err(Error::Locked { .. })));
        drop(readers);
        disk.lock(dir, true).unwrap();
    }
}

#[test]
fn a_log_opens_only_once_its_last_owner_is_gone() {
    let Site { disk, dir, .. } = &Site::real(Backend::Uring);
    let path = dir.join("log");
    let mut last_owner = std::fs::File::create(&path).unwrap();
    last_owner.lock_shared().unwrap();
    let late_write = std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        std::io::Write::write_all(&mut last_owner, &[1; PAGE]).unwrap();
    });
    assert_eq!(disk.open(&path, FileKind::Log, false).unwrap().len().unwrap(), P);
    let _log = disk.open(&path, FileKind::Log, true).unwrap();
    assert!(std::fs::File::open(&path).unwrap().try_lock().is_err(), "the new owner holds the lock in turn");
    late_write.join().unwrap();
}

#[test]
fn the_observer_sees_each_transfer_and_sync() {
    static SEEN: Mutex<Vec<(FileKind, Op, u64)>> = Mutex::new(Vec::new());
    let dir = tempfile::tempdir().unwrap();
    let disk = Disk::real(Backend::Uring, Some(|kind, op, bytes, _| SEEN.lock().unwrap().push((kind, op, bytes))));
    let (file, mut queue) = (disk.create(&dir.path().join("f"), FileKind::Index).unwrap(), disk.queue(&[]));
    queue.write_durable(&file, 0, &filled(2, 1), || ()).0.unwrap();
    queue.read(&file, 0, &mut filled(1, 0)).unwrap();
    let expected = [(Op::Write, 2 * P), (Op::Sync, 0), (Op::Read, P)].map(|(op, bytes)| (FileKind::Index, op, bytes));
    assert_eq!(*SEEN.lock().unwrap(), expected);
}
