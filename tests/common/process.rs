//! Starts a test's processes, without the variables of the shell that runs the test, and under a deadline.
//!
//! The deadline bounds every wait of the test at once: for a line of output, an exit, a reply or a condition.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::cell::Cell;
use std::ffi::OsStr;
use std::io::Write;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{env, fs, io, thread};

/// How long a test may go on after it last made a command. It is longer than the waits that have a message of their own.
const DEADLINE: Duration = Duration::from_secs(300);

/// The prefixes of the variables that are passed on. They find programs and libraries, or serve the developer's tools.
const INHERITED: [&str; 11] =
    ["PATH", "HOME", "TMPDIR", "LD_", "PYTHON", "PYENV", "VIRTUAL_ENV", "RUST_BACKTRACE", "LLVM_", "ASAN_", "TSAN_"];

thread_local! {
    /// Dropping this ends the watchdog's wait, which happens at the latest when the test's thread ends.
    static WATCHDOG: Cell<Option<Sender<()>>> = const { Cell::new(None) };
}

/// Use this in place of [`Command::new`].
pub fn command(program: impl AsRef<OsStr>) -> Command {
    restart_deadline();
    let is_inherited = |name: &OsStr| INHERITED.iter().any(|prefix| name.to_string_lossy().starts_with(prefix));
    let mut command = Command::new(program);
    command.env_clear().envs(env::vars_os().filter(|(name, _)| is_inherited(name)));
    command
}

/// Fails the whole test binary, with the calling test's name, if that test outlasts the deadline.
pub fn restart_deadline() {
    // A test's thread has the test's path as its name. Benchmarks use this module too, and take as long as they like.
    let Some(test) = thread::current().name().filter(|name| name.contains("::")).map(str::to_owned) else { return };
    let (sender, receiver) = mpsc::channel();
    WATCHDOG.set(Some(sender));
    thread::spawn(move || {
        if receiver.recv_timeout(DEADLINE) == Err(RecvTimeoutError::Timeout) {
            // The test harness would capture `eprintln!`, and never show it.
            let _ = writeln!(io::stderr(), "\ntest {test} ... FAILED: it has hung for {DEADLINE:?}");
            kill_children();
            std::process::exit(101);
        }
    });
}

/// For a test that is about to wait for other tests, which have deadlines of their own.
pub fn lift_deadline() {
    WATCHDOG.take();
}

/// An exit runs no destructors, so the tests' servers would live on.
fn kill_children() {
    let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    let children: String = threads.filter_map(|task| fs::read_to_string(task.path().join("children")).ok()).collect();
    let _ = Command::new("sh").args(["-c", "kill -KILL \"$@\"", "sh"]).args(children.split_whitespace()).output();
}
