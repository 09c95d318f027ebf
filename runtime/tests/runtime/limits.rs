//! Low limits and refused system calls. A limit binds the whole process, so its test runs again in a new one.

use std::process::Command;

use colestore_runtime::{Backend, Disk, File, FileKind, PAGE, Pages, Pool, Queue};
use rustix::process::{Resource, Rlimit, Uid, getrlimit, getuid, setrlimit};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities, set_thread_res_uid};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::{Site, filled, payload, read_batch};

/// Whether this is the new process, which then has the limit.
fn limit_in_child(test: &str, resource: Resource, limit: u64) -> bool {
    if std::env::var_os("COLESTORE_TEST_CHILD").is_some() {
        setrlimit(resource, Rlimit { current: Some(limit), maximum: getrlimit(resource).maximum }).unwrap();
        return true;
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    let output = child.args(["--exact", test]).env("COLESTORE_TEST_CHILD", "1").output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && stdout.contains("1 passed"), "{stdout}");
    false
}

#[test]
fn more_files_than_descriptors() {
    if !limit_in_child("limits::more_files_than_descriptors", Resource::Nofile, 32) {
        return;
    }
    for backend in [Backend::Uring, Backend::Sync] {
        let site = Site::real(backend);
        let files: Vec<_> = (0..200).map(|salt| site.paged_file(salt, 1)).collect();
        // These three have long been closed, and lose the names that they would reopen by.
        site.disk.remove(files[0].file().path()).unwrap();
        site.disk.rename(files[1].file().path(), files[2].file().path()).unwrap();
        let pool = Pool::new(&site.disk, 0);
        for _ in 0..2 {
            let wanted: Vec<_> = files.iter().map(|file| (file, 0)).collect();
            assert_eq!(read_batch(&pool, &wanted).unwrap(), 200);
        }
    }
}

#[test]
fn unsynced_files_stay_open_and_the_error_names_the_limit() {
    if !limit_in_child("limits::unsynced_files_stay_open_and_the_error_names_the_limit", Resource::Nofile, 32) {
        return;
    }
    let Site { disk, dir, .. } = &Site::real(Backend::Uring);
    let (mut queue, mut files) = (disk.queue(&[]), Vec::new());
    let error = loop {
        match disk.create(&dir.join(files.len().to_string()), FileKind::State) {
            Ok(file) => queue.write(files.push_mut(file), 0, &filled(1, 1)).unwrap(),
            Err(error) => break error,
        }
        assert!(files.len() < 32, "a file with unsynced writes was closed");
    };
    assert!(error.to_string().contains("ulimit -n"), "{error}");
    queue.sync(&files.iter().collect::<Vec<_>>()).unwrap();
    disk.create(&dir.join("more"), FileKind::State).unwrap();
}

fn write_and_read_a_batch(site: &Site, pool: &Pool, salt: u64) {
    let file = site.paged_file(salt, 1500);
    let wanted: Vec<_> = (0..1500).map(|number| (&file, number)).collect();
    assert_eq!(read_batch(pool, &wanted).unwrap(), 1500);
}

#[test]
fn reads_go_on_when_locked_memory_runs_out() {
    if !limit_in_child("limits::reads_go_on_when_locked_memory_runs_out", Resource::Memlock, 8 << 20) {
        return;
    }
    let mut sets = capabilities(None).unwrap();
    sets.effective.remove(CapabilitySet::IPC_LOCK);
    set_capabilities(None, sets).unwrap();
    let site = Site::real(Backend::Uring);
    let pool = Pool::new(&site.disk, 64 << 20);
    write_and_read_a_batch(&site, &pool, 1);
    let notices = site.disk.notices();
    assert!(matches!(&notices[..], [notice] if notice.contains("ulimit -l")), "only buffers fall back: {notices:?}");
    assert_eq!(site.disk.backend(), Backend::Uring);
    setrlimit(Resource::Memlock, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
    write_and_read_a_batch(&site, &pool, 2);
    write_and_read_a_batch(&site, &Pool::new(&site.disk, 64 << 20), 3);
}

#[test]
fn io_goes_on_and_says_so_when_no_kernel_worker_can_start() {
    if !limit_in_child("limits::io_goes_on_and_says_so_when_no_kernel_worker_can_start", Resource::Nproc, 0) {
        return;
    }
    // The limit does not bind root.
    if getuid().is_root() {
        let nobody = Uid::from_raw(65_534);
        set_thread_res_uid(nobody, nobody, nobody).unwrap();
    }
    // Each way of writing meets the failure first on a disk of its own. A sync always needs a worker.
    let writers: [fn(&mut Queue, &File); 4] = [
        |queue, file| queue.write_durable(file, 0, &filled(2, 7), || ()).0.unwrap(),
        |queue, file| queue.write(file, 0, &filled(2, 7)).unwrap(),
        |queue, file| drop(queue.start_write(file, 0, filled(2, 7)).finish(queue).unwrap()),
        |queue, file| {
            queue.sync(&[file, file]).unwrap();
            queue.write(file, 0, &filled(2, 7)).unwrap();
        },
    ];
    for write in writers {
        let site = Site::real(Backend::Uring);
        let pool = Pool::new(&site.disk, 1 << 20);
        let file = site.disk.create(&site.dir.join("file"), FileKind::Log).unwrap();
        let mut queue = site.disk.queue(&[]);
        write(&mut queue, &file);
        queue.sync(&[&file]).unwrap();
        assert_eq!(std::fs::read(file.path()).unwrap(), [7; 2 * PAGE]);
        assert_eq!(site.disk.backend(), Backend::Sync);
        assert!(matches!(&site.disk.notices()[..], [notice] if notice.contains("limit on tasks")));
        write_and_read_a_batch(&site, &pool, 1);
    }
}

/// Makes a system call fail with `EPERM` in this thread, as a container's profile would.
fn refuse(call: i64) {
    let (rules, arch) = ([(call, Vec::new())].into(), std::env::consts::ARCH.try_into().unwrap());
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Errno(libc::EPERM as u32), arch);
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

#[test]
fn a_refused_io_uring_falls_back_and_says_so() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        let confined = move || {
            let earlier = Site::real(Backend::Uring);
            refuse(call);
            let site = Site::real(Backend::Uring);
            assert_eq!(site.disk.backend(), Backend::Sync);
            assert!(site.disk.notices()[0].contains("falling back to pread"));
            write_and_read_a_batch(&site, &Pool::new(&site.disk, 1 << 20), 1);

            // A disk that already counted on rings reads on without them.
            let (file, pool) = (site.paged_file(2, 1), Pool::new(&earlier.disk, 1 << 20));
            assert_eq!(Pages::blocking(&pool).page(&file, 0).unwrap(), payload(2, 0));
        };
        std::thread::spawn(confined).join().unwrap();
    }
}

#[test]
fn a_file_system_without_direct_io_is_noticed_once() {
    let disk = Disk::real(Backend::Sync, None);
    for _ in 0..2 {
        disk.open("/proc/version".as_ref(), FileKind::State, false).unwrap();
    }
    assert!(matches!(&disk.notices()[..], [notice] if notice.contains("O_DIRECT")));
}
