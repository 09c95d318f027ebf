//! The syncs of a file that the command line writes itself, which the simulator does not see.

use std::fs;

use colestore_needs::needs;

use crate::process;
use crate::support::{COLESTORE, path, succeeds, tool};

#[needs("strace")]
#[test]
fn a_snapshot_file_is_synced_before_it_gets_its_name_and_its_directory_after() {
    let dir = tempfile::tempdir().unwrap();
    succeeds(
        process::command(COLESTORE).current_dir(&dir).args(["import", "store"]).arg(path("examples/blocks.jsonl")),
    );
    let mut strace = tool("strace");
    strace.current_dir(&dir).args(["--follow-forks", "--decode-fds=path", "--output=calls", "--trace=fsync,/^rename"]);
    succeeds(strace.args([COLESTORE, "snapshot", "create", "store", "snapshot"]));

    let calls = fs::read_to_string(dir.path().join("calls")).unwrap();
    let directory = format!("{}>", dir.path().canonicalize().unwrap().display());
    let describe = |line: &str| match line {
        _ if line.contains("rename") => Some("rename"),
        _ if line.contains(".partial>") => Some("sync the file"),
        _ if line.contains(&directory) => Some("sync the directory"),
        _ => None,
    };
    let steps: Vec<_> = calls.lines().filter_map(describe).collect();
    assert_eq!(steps, ["sync the file", "rename", "sync the directory"], "{calls}");
}
