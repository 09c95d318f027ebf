//! Two devices, mounted as `disk0` and `disk1`, and the programs that run on them. Every wait here has an end.
//!
//! This process serves the devices, so it must never wait for a file system on them: killed in that wait, it could never
//! end. The mounts are therefore in a namespace that only its children enter. That namespace, with its mounts and loop
//! devices, goes when they do.

use std::fs::{self, File};
use std::io::Read;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::BackgroundSession;
use parking_lot::Mutex;
use rustix::fs::{SeekFrom, seek};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::device::{self, Devices};
use crate::harness::{BINARY, Ran};
use crate::image::{DEVICE_BYTES, DEVICES, Image, PAGE};
use crate::record::{Call, Event, Record};

/// Only keeps a broken run from hanging.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Tries until there is a result.
pub fn eventually<T>(what: &str, attempt: impl FnMut() -> Option<T>) -> T {
    patiently(attempt).unwrap_or_else(|| panic!("gave up waiting until {what}"))
}

fn patiently<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        if let Some(result) = attempt() {
            return Some(result);
        }
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
    None
}

/// A directory in memory, which `.ci/power-loss` has mounted. Commands run in it.
pub fn work_dir() -> PathBuf {
    std::env::var_os("COLESTORE_POWER_LOSS_DIR").expect("run this through .ci/power-loss").into()
}

/// A sync that `strace` answers in the kernel's place.
#[derive(Clone, Copy, Debug)]
pub struct LeftOutSync {
    /// The command of `colestore` that makes it.
    pub command: &'static str,
    /// The flags that pick the call. `WORK` stands for the directory that commands run in.
    pub strace_flags: &'static str,
}

pub struct Machine {
    devices: Arc<Mutex<Devices>>,
    session: Option<BackgroundSession>,
    /// Holds the namespace until its input is closed.
    holder: Child,
    left_out: Option<LeftOutSync>,
}

impl Machine {
    /// A machine with new file systems.
    pub fn formatted(file_system: &str, left_out: Option<LeftOutSync>) -> Machine {
        let mut devices = Devices::default();
        (0..DEVICES).for_each(|device| format(&mut devices, device, file_system));
        let machine = Machine::boot(devices, file_system, left_out);
        machine.allow_cuts_from_here();
        machine
    }

    pub fn after_power_cut(file_system: &str, images: [Image; DEVICES]) -> Machine {
        Machine::boot(Devices { images, ..Devices::default() }, file_system, None)
    }

    fn boot(devices: Devices, file_system: &str, left_out: Option<LeftOutSync>) -> Machine {
        for dir in ["devices", "disk0", "disk1"] {
            fs::create_dir_all(work_dir().join(dir)).unwrap();
        }
        let devices = Arc::new(Mutex::new(devices));
        let session = Some(device::serve(&devices, &work_dir().join("devices")));
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "sh", "-c", "echo; exec cat"]).current_dir(work_dir());
        let mut holder = unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        holder.stdout.as_mut().unwrap().read_exact(&mut [0]).expect("cannot make a mount namespace");
        let machine = Machine { devices, session, holder, left_out };
        for device in 0..DEVICES {
            let mounted = machine.run(&format!("mount -t {file_system} -o loop devices/{device} disk{device}"));
            assert_eq!(mounted.code, Some(0), "disk{device} does not mount: {}", mounted.stderr);
        }
        machine
    }

    /// Starts a command line of words without spaces.
    pub fn spawn(&self, line: &str) -> Process {
        let line = match (line.strip_prefix("colestore "), self.left_out) {
            (Some(arguments), Some(sync)) if arguments.starts_with(sync.command) => {
                let flags = sync.strace_flags.replace("WORK", work_dir().to_str().unwrap());
                let backend = if self.io_backend() == "sync" { "--io sync" } else { "" };
                format!("strace --daemonize --follow-forks --output=/dev/null {flags} {BINARY} {arguments} {backend}")
            }
            (Some(arguments), _) => format!("{BINARY} {arguments}"),
            (None, _) => line.to_owned(),
        };
        Process::spawn(&format!("nsenter --target {} --mount --wd {line}", self.holder.id()))
    }

    /// `strace` cannot reach into a ring, so a server that it tampers with uses plain system calls.
    pub fn io_backend(&self) -> &'static str {
        if self.left_out.is_some_and(|sync| sync.command == "serve") { "sync" } else { "uring" }
    }

    pub fn run(&self, line: &str) -> Ran {
        self.spawn(line).finish()
    }

    pub fn exists(&self, path: &str) -> bool {
        self.run(&format!("test -e {path}")).code == Some(0)
    }

    pub fn position(&self) -> usize {
        self.devices.lock().record.events.len()
    }

    /// Notes when `call` starts and when it returns. See [`Call`].
    pub fn call<T>(&self, subject: &str, outcomes: Vec<Value>, call: impl FnOnce() -> T) -> T {
        let started = self.position();
        let result = call();
        let call = Call { subject: subject.to_owned(), started, acknowledged: self.position(), outcomes };
        self.devices.lock().record.calls.push(call);
        result
    }

    pub fn allow_cuts_from_here(&self) {
        let record = &mut self.devices.lock().record;
        record.first_cut = record.events.len();
    }

    /// Aims most cuts at what `work` writes.
    pub fn focused<T>(&self, work: impl FnOnce() -> T) -> T {
        let start = self.position();
        let result = work();
        self.focus(start..=self.position());
        result
    }

    /// Aims cuts at a brief phase within a program: the `flushes` after a file's name has first been written to `disk0`.
    pub fn focus_on_name(&self, name: &str, since: usize, flushes: usize) {
        let devices = self.devices.lock();
        let record = &devices.record;
        let has_name = |event: &Event| match event {
            Event::Write { device: 0, data, .. } => memchr::memmem::find(data, name.as_bytes()).is_some(),
            _ => false,
        };
        let found = record.events[since..].iter().position(has_name);
        let start = since + found.unwrap_or_else(|| panic!("the name {name} was never written"));
        let end = record.flushes(start..=record.events.len()).get(flushes).copied().unwrap_or(record.events.len());
        drop(devices);
        self.focus(start..=end);
    }

    fn focus(&self, positions: RangeInclusive<usize>) {
        self.devices.lock().record.focus.push(positions);
    }

    /// All that has happened so far.
    pub fn into_record(self) -> Record {
        std::mem::take(&mut self.devices.lock().record)
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // After a failure one of them may not be mounted. A loop device detaches itself when it is unmounted.
        let mut unmounting = self.spawn("umount disk0 disk1");
        patiently(|| unmounting.status());
        drop(self.holder.stdin.take());
        patiently(|| self.holder.try_wait().unwrap());
        // A loop device may let go of its file only a moment later.
        let mut lazily = Process::spawn(&format!("umount --lazy {}", work_dir().join("devices").display()));
        patiently(|| lazily.status());
        drop(self.session.take());
    }
}

/// Runs `mkfs` with its defaults on a sparse file, and copies what it wrote.
fn format(devices: &mut Devices, device: usize, file_system: &str) {
    let sparse = NamedTempFile::new_in(work_dir()).unwrap();
    let file = sparse.as_file();
    file.set_len(DEVICE_BYTES).unwrap();
    // So small a device would get the settings of a floppy disk, and its first mount would zero the inode tables.
    let flags = if file_system == "ext4" { "-T default -E lazy_itable_init=0,lazy_journal_init=0" } else { "" };
    Process::spawn(&format!("mkfs.{file_system} -q {flags} {}", sparse.path().display())).finish().ok();
    let mut next = 0;
    while let Ok(offset) = seek(file, SeekFrom::Data(next)) {
        let mut data = vec![0; PAGE];
        file.read_exact_at(&mut data, offset).unwrap();
        if data != [0; PAGE] {
            devices.apply(Event::Write { device, offset, data });
        }
        next = offset + PAGE as u64;
    }
    devices.apply(Event::Flush { device });
}

/// It is killed when this is dropped.
pub struct Process {
    child: Child,
    line: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    fn spawn(line: &str) -> Process {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new_in(work_dir()).unwrap());
        let reopen = |file: &NamedTempFile| File::options().append(true).open(file).unwrap();
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        // The shell's variables could change what the programs do.
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.args(words).stdin(Stdio::null()).stdout(reopen(&stdout)).stderr(reopen(&stderr));
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {line}: {error}"));
        Process { child, line: line.to_owned(), stdout, stderr }
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(&self.stdout).unwrap()
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    /// Waits until a program that must go on running is ready for something.
    pub fn until<T>(&mut self, what: &str, mut attempt: impl FnMut(&Process) -> Option<T>) -> T {
        let result = patiently(|| {
            assert!(self.status().is_none(), "the program has ended before {what}: {}", self.stderr());
            attempt(self)
        });
        result.unwrap_or_else(|| panic!("gave up waiting until {what}: {}", self.stderr()))
    }

    pub fn finish(mut self) -> Ran {
        let status = eventually(&format!("`{}` ends", self.line), || self.status());
        Ran { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Asks for a clean stop, and checks that it was one.
    pub fn stop(self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        self.finish().ok();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        patiently(|| self.status());
    }
}
