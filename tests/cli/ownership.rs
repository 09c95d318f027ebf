//! The owner and the permissions of the files that commands write outside a store.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;

use colestore_needs::needs;

use crate::sandbox::{Outcome, Sandbox};

const NOBODY: u32 = 65534;

/// Each writes the file `out`.
const WRITERS: [&str; 2] = ["snapshot create s out", "prove s alice --out out"];

fn access(path: &Path) -> (u32, u32, u32) {
    let metadata = path.metadata().unwrap();
    (metadata.uid(), metadata.gid(), metadata.mode() & 0o7777)
}

fn with_old_file(mode: u32) -> Sandbox {
    let sandbox = Sandbox::with_sample();
    sandbox.write("out", "old");
    fs::set_permissions(sandbox.path("out"), Permissions::from_mode(mode)).unwrap();
    sandbox
}

fn script(sandbox: &Sandbox, script: &str) -> Outcome {
    Outcome::from(sandbox.shell(script).output().unwrap()).exits(0)
}

#[test]
fn a_new_file_follows_the_umask_and_a_replaced_one_keeps_its_permissions() {
    for command in WRITERS {
        let sandbox = Sandbox::with_sample();
        script(&sandbox, &format!("umask 027; $0 {command}"));
        assert_eq!(access(&sandbox.path("out")).2, 0o640);
        for (mode, umask) in [(0o600, "022"), (0o664, "077"), (0o440, "022")] {
            let sandbox = with_old_file(mode);
            script(&sandbox, &format!("umask {umask}; $0 {command}"));
            assert_eq!(access(&sandbox.path("out")).2, mode, "{command}");
            assert_ne!(fs::read(sandbox.path("out")).unwrap(), b"old");
        }
    }
}

#[test]
fn a_link_stays_and_its_target_is_written_even_if_that_is_missing() {
    let sandbox = Sandbox::with_sample();
    fs::create_dir(sandbox.path("backups")).unwrap();
    sandbox.link("out", Path::new("backups/latest"));
    sandbox.link("backups/latest", Path::new("monday"));
    for command in WRITERS {
        sandbox.ok(command);
        assert!(sandbox.path("out").is_symlink() && sandbox.path("backups/latest").is_symlink());
        assert!(sandbox.path("backups/monday").is_file());
    }
    sandbox.link("circle", Path::new("circle"));
    sandbox.run("snapshot create s circle").exits(4).says("cannot write circle");
}

#[needs("setfacl")]
#[test]
fn a_replaced_file_keeps_its_access_control_list_and_gains_none() {
    for grant in ["setfacl -m user:65534:rw out", "setfacl -d -m user:65534:rw ."] {
        let sandbox = with_old_file(0o640);
        let before = script(&sandbox, &format!("{grant} && getfacl out")).stdout;
        sandbox.ok(WRITERS[0]);
        assert_eq!(script(&sandbox, "getfacl out").stdout, before);
    }
}

#[needs("root")]
#[test]
fn a_file_that_root_replaces_stays_its_owners() {
    for command in WRITERS {
        let sandbox = with_old_file(0o640);
        chown(sandbox.path("out"), Some(NOBODY), Some(NOBODY)).unwrap();
        sandbox.ok(command);
        assert_eq!(access(&sandbox.path("out")), (NOBODY, NOBODY, 0o640), "{command}");
    }
}

#[needs("root")]
#[test]
fn a_user_who_cannot_keep_the_group_is_warned_and_gives_their_own_group_no_rights() {
    let sandbox = with_old_file(0o660);
    // The build directory may be closed to other users.
    script(&sandbox, "cp $0 colestore && chmod -R a+rX colestore s && chmod 777 .");
    let output = sandbox.shell("./colestore snapshot create s out").uid(NOBODY).gid(NOBODY).output().unwrap();
    Outcome::from(output).exits(0).says("cannot keep its owner and group");
    assert_eq!(access(&sandbox.path("out")), (NOBODY, NOBODY, 0o600));
}
