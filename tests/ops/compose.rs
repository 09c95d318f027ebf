//! The Compose file, its secrets and its image, as far as they can be checked without a container engine.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Command;

use colestore_needs::needs;
use serde_json::Value;

use crate::process;
use crate::support::{outcome, path, succeeds, text, tool};

fn compose_config(file: &Path) -> Command {
    let mut compose = tool(path("target/conda/bin/docker-compose"));
    compose.arg("--file").arg(file).args(["config", "--format", "json"]);
    compose
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// Runs a copy of `make-secrets` in `dir`.
fn make_secrets(dir: &Path) {
    fs::write(dir.join("make-secrets"), text("deploy/make-secrets")).unwrap();
    succeeds(process::command("sh").current_dir(dir).args(["-c", "umask 077; sh make-secrets"]));
}

#[needs("docker-compose")]
#[test]
fn compose_accepts_the_file_and_all_that_it_names_exists() {
    let config: Value = serde_json::from_str(&succeeds(&mut compose_config(&path("deploy/compose.yaml")))).unwrap();
    for service in config["services"].as_object().unwrap().values() {
        assert!(list(&service["ports"]).all(|port| port["host_ip"] == "127.0.0.1"), "{service}");
        for mount in list(&service["volumes"]).filter(|mount| mount["type"] == "bind") {
            assert!(Path::new(mount["source"].as_str().unwrap()).exists(), "{mount}");
        }
    }
    let server = &config["services"]["colestore"];
    let context = Path::new(server["build"]["context"].as_str().unwrap());
    let dockerfile = fs::read_to_string(context.join(server["build"]["dockerfile"].as_str().unwrap())).unwrap();
    let mounted: Vec<_> = list(&server["secrets"]).map(|secret| secret["target"].as_str().unwrap()).collect();
    assert!(dockerfile.split('"').filter(|word| word.starts_with("/run/secrets/")).eq(mounted));
    let profile = list(&server["security_opt"]).find_map(|option| option.as_str()?.strip_prefix("seccomp="));
    assert!(path("deploy").join(profile.unwrap()).is_file());

    let dir = tempfile::tempdir().unwrap();
    make_secrets(dir.path());
    for secret in config["secrets"].as_object().unwrap().values() {
        let file = Path::new(secret["file"].as_str().unwrap()).strip_prefix(path("deploy")).unwrap();
        assert!(dir.path().join(file).is_file(), "{secret}");
    }

    let misspelt = dir.path().join("compose.yaml");
    fs::write(&misspelt, text("deploy/compose.yaml").replace("cap_drop", "cap_dorp")).unwrap();
    let (is_accepted, printed) = outcome(&mut compose_config(&misspelt));
    assert!(!is_accepted && printed.contains("cap_dorp"), "{printed}");
}

#[test]
fn new_secrets_are_closed_to_other_users_and_old_ones_are_left_as_they_are() {
    let dir = tempfile::tempdir().unwrap();
    let mode = |name| dir.path().join(name).metadata().unwrap().mode() & 0o777;
    make_secrets(dir.path());
    assert_eq!([mode("secrets"), mode("secrets/read.token")], [0o700, 0o644]);

    let token = dir.path().join("secrets/write.token");
    let before = fs::read(&token).unwrap();
    fs::set_permissions(&token, Permissions::from_mode(0o640)).unwrap();
    fs::set_permissions(dir.path().join("secrets"), Permissions::from_mode(0o750)).unwrap();
    make_secrets(dir.path());
    assert_eq!([mode("secrets"), mode("secrets/write.token")], [0o750, 0o640]);
    assert_eq!(fs::read(&token).unwrap(), before);
}

/// Without `--ca-file`, a follower trusts the system's certificates, and Debian's slim image has none.
#[test]
fn the_image_installs_the_systems_certificates() {
    let dockerfile = text("deploy/Dockerfile");
    let last_stage = dockerfile.rsplit("\nFROM ").next().unwrap();
    assert!(last_stage.lines().any(|line| line.contains("apt-get install") && line.contains(" ca-certificates ")));
}
