//! Kills, tight limits, a kernel that refuses io_uring, and damaged files.

use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::{fs, thread};

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use serde_json::Value;

use crate::sandbox::{Outcome, SMALL, Sandbox, chain};

/// The same on every architecture.
const IO_URING_SETUP: i64 = 425;
const EPERM: u32 = 1;
const NOBODY: u32 = 65_534;

/// A sandbox with the file `blocks`, and the digest that they lead to.
fn with_chain(blocks: u64) -> (Sandbox, String) {
    let (sandbox, (lines, model)) = (Sandbox::new(), chain(blocks));
    sandbox.write("blocks", lines.concat());
    (sandbox, model.digest_at(blocks).to_string())
}

#[test]
fn the_digest_is_the_same_for_any_cores_back_end_cache_and_retention() {
    let (sandbox, digest) = with_chain(60);
    let settings =
        ["--cores 1", "--cores 2 --io sync", "--cores 64 --io uring --cache 1MiB", "--keep 3 --reorg-window 2"];
    for (number, flags) in settings.into_iter().enumerate() {
        assert_eq!(sandbox.json(&format!("import s{number} blocks {SMALL} {flags}"))["digest"], digest, "{flags}");
    }
    assert_eq!(sandbox.json("status s3")["lowest_read"], 58);
}

#[test]
fn a_killed_import_loses_no_committed_block_and_resumes() {
    // The pipe and the reader's buffers hold 19 of these blocks, and the queue and its two ends 18.
    const IN_FLIGHT: u64 = 40;
    let (sandbox, (lines, model)) = (Sandbox::new(), chain(200));
    for sent in [70, 131, 192] {
        let mut import = sandbox.spawn(&format!("import s - {SMALL}"));
        import.stdin.as_ref().unwrap().write_all(lines[..sent as usize].concat().as_bytes()).unwrap();
        import.kill().unwrap();
        assert_eq!(import.wait().unwrap().code(), None);
        let status = sandbox.json("status s");
        let height = status["height"].as_u64().unwrap();
        assert!((sent - IN_FLIGHT..=sent).contains(&height), "height {height} after {sent} blocks");
        assert_eq!(status["digest"], model.digest_at(height).to_string());
        sandbox.ok("check s");
    }
    sandbox.write("blocks", lines.concat());
    sandbox.run("import s blocks").exits(0).says("already committed");
    assert_eq!(sandbox.ok("digest s"), model.digest_at(200).to_string());
    assert_eq!(sandbox.json("import s blocks")["blocks"], 0);
}

#[test]
fn few_file_descriptors_are_enough() {
    drop(import_with_64_descriptors(""));
}

#[test]
fn few_file_descriptors_are_enough_for_a_compaction_of_many_runs() {
    // A block has about 50 entries, so an era has about 30 runs.
    let sandbox = import_with_64_descriptors("--preset compact --min-era-length 1450");
    let store = colestore::Options::new().open(sandbox.path("s")).unwrap();
    assert_eq!(store.status().eras.unwrap().retired_eras, 2);
}

/// Makes the store `s`, which must equal one that was made without a limit.
fn import_with_64_descriptors(preset: &str) -> Sandbox {
    let (sandbox, _) = with_chain(100);
    // A run for each block, few merges and a long window: far more than 64 files.
    let flags = format!("--group-size 1 --size-ratio 30 --merge-delay 30 {preset}");
    let digest = sandbox.json(&format!("import free blocks {flags}"))["digest"].clone();
    assert!(fs::read_dir(sandbox.path("free")).unwrap().count() > 64);
    let script = format!("ulimit -n 64 && $0 import s blocks {flags} >&2 && $0 check s >&2 && $0 scan s");
    let limited = Outcome::from(sandbox.shell(&script).output().unwrap()).exits(0);
    assert_eq!(limited.stdout.trim_end(), sandbox.ok("scan free"));
    assert_eq!(sandbox.ok("digest s"), digest);
    sandbox
}

#[test]
fn refused_io_uring_falls_back_and_says_so() {
    let (sandbox, digest) = with_chain(40);
    let filtered = || {
        let rules = [(IO_URING_SETUP, vec![])].into();
        let arch = std::env::consts::ARCH.try_into().unwrap();
        let filter = SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Errno(EPERM), arch).unwrap();
        // The filter covers this thread and the processes that it starts, and no other test.
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        sandbox.run(&format!("import s blocks {SMALL}")).exits(0).says("io_uring");
        sandbox.json("status s")
    };
    let status = thread::scope(|scope| scope.spawn(filtered).join().unwrap());
    assert_eq!([&status["io_backend"], &status["digest"]], ["sync", &digest]);
}

#[test]
fn an_unprivileged_user_with_the_default_memlock_limit_gets_the_same_back_end() {
    let (sandbox, digest) = with_chain(60);
    // The build directory may be closed to other users.
    assert!(sandbox.shell("cp $0 colestore && chmod a+rx colestore blocks").status().unwrap().success());
    fs::set_permissions(sandbox.root(), fs::Permissions::from_mode(0o777)).unwrap();
    let mut command = sandbox.shell(&format!(
        "test $(id -u) != 0 && {{ ulimit -l 8192 || test $(ulimit -l) -lt 8192; }} && \
         ./colestore import s blocks {SMALL} >&2 && ./colestore scan s > scan && ./colestore status s --json"
    ));
    if sandbox.root().metadata().unwrap().uid() == 0 {
        command.uid(NOBODY).gid(NOBODY);
    }
    let status: Value = serde_json::from_str(&Outcome::from(command.output().unwrap()).exits(0).stdout).unwrap();
    assert_eq!(status["digest"], digest);
    assert_eq!(status["io_backend"], sandbox.json("status s")["io_backend"]);
    assert_eq!(fs::read_to_string(sandbox.path("scan")).unwrap().trim_end(), sandbox.ok("scan s"));
}

#[test]
fn a_damaged_page_is_named_by_file_and_offset_and_gives_no_wrong_value() {
    let (sandbox, _) = with_chain(60);
    sandbox.ok(&format!("import s blocks {SMALL} --reorg-window 0"));
    let intact = sandbox.ok("scan s");
    let files = fs::read_dir(sandbox.path("s")).unwrap().map(|entry| entry.unwrap().path());
    let states = files.filter(|path| path.extension().is_some_and(|extension| extension == "state"));
    // Every run, since a scan reads none that a finished merge has replaced.
    let mut names = Vec::new();
    for path in states.filter(|path| path.metadata().unwrap().len() > 4 * 4096) {
        let mut bytes = fs::read(&path).unwrap();
        bytes[8192 + 100] ^= 1;
        fs::write(&path, bytes).unwrap();
        names.push(path.file_name().unwrap().to_str().unwrap().to_owned());
    }

    let scan = sandbox.run("scan s").exits(4).says("offset 8192");
    assert!(names.iter().any(|name| scan.stderr.contains(name)), "{}", scan.stderr);
    assert!(intact.starts_with(&scan.stdout));
    let check = sandbox.run("check s").exits(1);
    assert!(names.iter().all(|name| check.stdout.contains(&format!("{name} at offset 8192"))), "{}", check.stdout);
    let report: Value = serde_json::from_str(&sandbox.run("check s --json").exits(1).stdout).unwrap();
    assert_eq!(report["damage"][0]["offset"], 8192);
}
