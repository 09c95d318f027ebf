//! The systemd unit, and colestore at work under its filter and under the seccomp profile.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use colestore_needs::needs;

use crate::filters::Filter;
use crate::process;
use crate::support::{COLESTORE, Server, eventually, outcome, path, succeeds, text, tool};
use crate::tasks::{self, Confinement};

#[needs("systemd-analyze")]
#[test]
fn systemd_accepts_the_unit() {
    let dir = tempfile::tempdir().unwrap();
    let unit = text("deploy/colestore.service").replace("/usr/local/bin/colestore", COLESTORE);
    let complaints = |unit: &str| {
        let file = dir.path().join("colestore.service");
        fs::write(&file, unit).unwrap();
        let (success, printed) = outcome(tool("systemd-analyze").arg("verify").arg(file));
        // It only warns of a setting that it does not know.
        if success && !printed.contains("colestore") { String::new() } else { format!("refused: {printed}") }
    };
    assert_eq!(complaints(&unit), "");
    assert!(complaints(&unit.replace("ProtectHome", "ProtectHouse")).contains("ProtectHouse"));
}

#[needs("systemd-analyze")]
#[test]
fn systemd_rates_the_unit_as_hardened() {
    let mut analyze = tool("systemd-analyze");
    // An exposure of at most 2 in 10. A unit with no sandbox has more than 9.
    succeeds(analyze.args(["security", "--offline=true", "--threshold=20"]).arg(path("deploy/colestore.service")));
}

#[needs("io_uring")]
#[test]
fn an_operators_tasks_work_under_the_profile() {
    tasks::run_all(&Filter::of_the_profile().compile());
}

#[needs("io_uring", "systemd-analyze")]
#[test]
fn an_operators_tasks_work_under_the_units_filter() {
    tasks::run_all(&Filter::of_the_unit().compile());
}

#[needs("io_uring")]
#[test]
#[should_panic(expected = "Function not implemented")]
fn the_tasks_fail_under_a_profile_that_lacks_a_call() {
    tasks::run_all(&Filter::of_the_profile().without("linkat").compile());
}

#[needs("curl")]
#[test]
fn the_images_health_check_works_under_the_profile() {
    let dir = tempfile::tempdir().unwrap();
    let mut serve = process::command(COLESTORE);
    serve.arg("serve").arg(dir.path());
    let server = Server::spawn(serve);

    let dockerfile = text("deploy/Dockerfile").replace("127.0.0.1:7601", &server.http);
    let line = dockerfile.lines().find(|line| line.starts_with("HEALTHCHECK")).unwrap();
    let words: Vec<String> = serde_json::from_str(line.split_once(" CMD ").unwrap().1).unwrap();
    let mut check = tool(&words[0]);
    check.args(&words[1..]).env_clear().stdout(Stdio::piped());
    let output = Filter::of_the_profile().compile().start(|| check.spawn().unwrap()).wait_with_output().unwrap();
    assert!(output.status.success() && output.stdout == b"ok\n", "{output:?}");
}

/// Has strace write a summary of each process's system calls into a directory.
struct Traced<'a> {
    dir: &'a Path,
    processes: Cell<usize>,
}

impl Confinement for Traced<'_> {
    fn command(&self) -> Command {
        let mut strace = tool("strace");
        // With --daemonize, colestore and not strace is this test's child.
        strace.args(["--daemonize", "--follow-forks", "--summary-only", "--summary-columns=name,calls", "--output"]);
        strace.arg(self.dir.join(self.processes.get().to_string())).arg(COLESTORE);
        self.processes.update(|count| count + 1);
        strace
    }
}

impl Traced<'_> {
    /// The calls of all the processes, which must have ended.
    fn calls(&self) -> BTreeSet<String> {
        let mut calls = BTreeSet::new();
        for process in 0..self.processes.get() {
            let summary = eventually(|| {
                let summary = fs::read_to_string(self.dir.join(process.to_string())).unwrap();
                summary.contains("total").then_some(summary).ok_or("no summary".into())
            });
            let rows = summary.lines().skip(2).take_while(|line| !line.starts_with('-'));
            calls.extend(rows.map(|row| row.split_whitespace().next().unwrap().to_owned()));
        }
        calls
    }
}

/// A refused call may only cost speed or a check, which the runs under the filters would not show.
#[needs("io_uring", "strace", "systemd-analyze")]
#[test]
fn neither_filter_refuses_any_call_of_those_tasks_or_of_a_loaded_server() {
    let summaries = tempfile::tempdir().unwrap();
    let traced = Traced { dir: summaries.path(), processes: Cell::new(0) };
    tasks::run_all(&traced);
    let dir = tempfile::tempdir().unwrap();
    Server::start(traced.command(), dir.path()).wait_for_load();

    let mut used = traced.calls();
    let rare = ["io_uring_setup", "accept4", "linkat", "memfd_create", "fchmod"];
    assert!(rare.iter().all(|call| used.contains(*call)), "{used:?}");
    assert_eq!(&used - &Filter::of_the_unit().names(), BTreeSet::new(), "the unit forbids these");
    // The profile answers clone3 with ENOSYS, on which the C library calls clone.
    let profile = Filter::of_the_profile();
    assert_eq!(profile.errno, 38);
    if used.remove("clone3") {
        used.insert("clone".into());
    }
    assert_eq!(&used - &profile.names(), BTreeSet::new(), "the profile forbids these");
}
