//! The systemd unit, and the system calls that it and the seccomp profile allow.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use colestore_needs::needs;

use crate::support::{COLESTORE, Server, eventually, json, outcome, path, succeeds, text, tool};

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

/// The system calls that a name or an `@set` of systemd stands for.
fn expand(name: &str) -> BTreeSet<String> {
    if !name.starts_with('@') {
        return [name.to_owned()].into();
    }
    let listing = succeeds(Command::new("systemd-analyze").args(["syscall-filter", name]));
    let members = listing.lines().filter(|line| line.starts_with(' ')).map(str::trim);
    members.filter(|member| !member.starts_with('#')).flat_map(expand).collect()
}

fn allowed_by_the_unit() -> BTreeSet<String> {
    let mut allowed = BTreeSet::new();
    for filter in text("deploy/colestore.service").lines().filter_map(|line| line.strip_prefix("SystemCallFilter=")) {
        let calls = filter.trim_start_matches('~').split(' ').flat_map(expand).collect();
        allowed = if filter.starts_with('~') { &allowed - &calls } else { &allowed | &calls };
    }
    allowed
}

fn allowed_by_the_profile() -> BTreeSet<String> {
    let profile = json("deploy/seccomp.json");
    let rules = profile["syscalls"].as_array().unwrap().iter().filter(|rule| rule["action"] == "SCMP_ACT_ALLOW");
    rules.flat_map(|rule| rule["names"].as_array().unwrap()).map(|name| name.as_str().unwrap().to_owned()).collect()
}

#[needs("strace", "systemd-analyze")]
#[test]
fn the_unit_and_the_profile_allow_every_system_call_of_a_loaded_server() {
    let mut strace = tool("strace");
    let dir = tempfile::tempdir().unwrap();
    let summary = dir.path().join("summary");
    // With --daemonize the server, not strace, is this test's child.
    strace.args(["--daemonize", "--follow-forks", "--summary-only", "--summary-columns=name,calls", "--output"]);
    strace.arg(&summary).arg(COLESTORE);
    let mut server = Server::start(strace, dir.path());
    server.wait_for_load();
    succeeds(Command::new(COLESTORE).args(["snapshot", "create", &server.grpc_url]).arg(dir.path().join("snapshot")));
    succeeds(Command::new("sh").args(["-c", "kill $0", &server.process.0.id().to_string()]));
    assert!(server.process.0.wait().unwrap().success());

    let summary = eventually(|| {
        Some(fs::read_to_string(&summary).unwrap()).filter(|text| text.contains("total")).ok_or("no summary".into())
    });
    let rows = summary.lines().skip(2).take_while(|line| !line.starts_with('-'));
    let mut used: BTreeSet<String> = rows.map(|row| row.split_whitespace().next().unwrap().to_owned()).collect();
    assert!(used.contains("io_uring_setup") && used.contains("accept4"), "{summary}");
    assert_eq!(&used - &allowed_by_the_unit(), BTreeSet::new(), "the unit forbids these");
    // The profile answers clone3 with ENOSYS, on which the C library calls clone.
    assert_eq!(json("deploy/seccomp.json")["defaultErrnoRet"], 38);
    if used.remove("clone3") {
        used.insert("clone".into());
    }
    assert_eq!(&used - &allowed_by_the_profile(), BTreeSet::new(), "the profile forbids these");
}
