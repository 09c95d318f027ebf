//! An operator's tasks, chosen to make every kind of system call that colestore has. They run under each confinement.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::process;
use crate::support::{COLESTORE, Server, eventually, http_get, succeeds};

/// Runs a closure, which starts a process, so that the process is confined.
pub trait Confinement {
    /// A command for the `colestore` binary.
    fn command(&self) -> Command {
        process::command(COLESTORE)
    }

    fn start<T: Send>(&self, start: impl FnOnce() -> T + Send) -> T {
        start()
    }
}

struct Operator<'a, C> {
    confinement: &'a C,
    dir: &'a Path,
}

pub fn run_all(confinement: &impl Confinement) {
    for preset in ["compact --min-era-length 2", "classic"] {
        let dir = tempfile::tempdir().unwrap();
        let operator = Operator { confinement, dir: dir.path() };
        operator.run(&format!("init leader --group-size 50 --size-ratio 3 --log-dir log --preset {preset}"));
        operator.serve_and_follow();
        operator.restore();
        if cfg!(feature = "backup") {
            operator.back_up_and_bootstrap();
        }
        operator.read_after_a_kill(preset);
    }
}

impl<C: Confinement> Operator<'_, C> {
    fn command(&self, line: &str) -> Command {
        let mut command = self.confinement.command();
        // Under Compose the root is read-only, so there is no temporary directory.
        command.current_dir(self.dir).env("TMPDIR", "absent").args(line.split(' '));
        command
    }

    fn run(&self, line: &str) -> String {
        let mut command = self.command(line);
        command.stdout(fs::File::create(self.dir.join("stdout")).unwrap());
        command.stderr(fs::File::create(self.dir.join("stderr")).unwrap());
        let status = self.confinement.start(|| command.spawn().unwrap()).wait().unwrap();
        let read = |name| fs::read_to_string(self.dir.join(name)).unwrap();
        assert!(status.success() && !read("stderr").contains("cannot"), "{line}: {status}: {}", read("stderr"));
        read("stdout").trim_end().to_owned()
    }

    fn serve(&self, line: &str) -> Server {
        let command = Server::on_free_ports(self.command(&format!("serve {line} --log-level error")));
        Server::announced(self.confinement.start(move || { command }.spawn().unwrap()))
    }

    fn status(&self, store: &str) -> Value {
        serde_json::from_str(&self.run(&format!("status {store} --json"))).unwrap()
    }

    /// Each block seals a group.
    fn import(&self, store: &str, heights: std::ops::RangeInclusive<u64>, flags: &str) {
        let block = |height: u64| {
            let writes: serde_json::Map<_, _> =
                (0..50).map(|key| (format!("key{}", (height * 7 + key) % 200), height.to_string().into())).collect();
            format!("{}\n", serde_json::json!({"height": height, "writes": writes}))
        };
        fs::write(self.dir.join("blocks"), heights.map(block).collect::<String>()).unwrap();
        self.run(format!("import {store} blocks {flags}").trim_end());
    }

    /// The follower starts from a snapshot, fetches a gap, follows, and is replaced by another snapshot.
    fn serve_and_follow(&self) {
        self.import("leader", 1..=20, "--reorg-window 2");
        let leader = self.serve("leader");
        let url = &leader.grpc_url;
        for round in 0..3 {
            let follower = self.serve(&format!("follower --follow {url}"));
            eventually(|| http_get(&follower.http, "/readyz"));
            let next = 21 + 20 * round;
            self.import(url, next..=next, "");
            let digest = self.run(&format!("digest {url}"));
            eventually(|| {
                http_get(&follower.http, "/status.json")?.contains(&digest).then_some(()).ok_or("behind".into())
            });
            self.assert_sound(follower);

            self.import(url, next + 1..=next + 19, "");
            if round == 1 {
                self.run(&format!("prune {url} --keep 10"));
                fs::set_permissions(self.dir.join("follower/MANIFEST"), Permissions::from_mode(0o660)).unwrap();
            }
        }
        self.run(&format!("rewind {url} --to 79"));
        self.run(&format!("snapshot create {url} snapshot"));
        self.run(&format!("snapshot restore {url} fetched --digest {}", self.run(&format!("digest {url}"))));
        self.assert_sound(leader);
        self.run("check follower");
    }

    fn restore(&self) {
        let digest = self.run("digest leader");
        self.run("snapshot create leader snapshot");
        self.run(&format!("snapshot restore snapshot restored --digest {digest}"));
        self.run("check restored");
    }

    fn back_up_and_bootstrap(&self) {
        self.run("backup create leader backups");
        let leader = self.serve("leader --backup backups");
        self.import(&leader.grpc_url, 80..=82, "");
        let follower = self.serve(&format!("bootstrapped --follow {} --bootstrap backups", leader.grpc_url));
        eventually(|| http_get(&follower.http, "/readyz"));
        self.assert_sound(follower);
        self.assert_sound(leader);
        self.run(&format!("backup restore backups from-backups --digest {}", self.run("digest leader")));
        self.run("backup prune backups --keep 1");
    }

    /// A kill can leave a manifest that lacks the newest runs. A reader must then build them, here in memory.
    fn read_after_a_kill(&self, preset: &str) {
        self.run(&format!("init killed --group-size 50 --preset {preset}"));
        let manifest = self.dir.join("killed/MANIFEST");
        let without_runs = fs::read(&manifest).unwrap();
        self.import("killed", 1..=3, "");
        let digest = self.run("digest killed");
        fs::write(manifest, without_runs).unwrap();

        let reader = self.serve("killed --read-only");
        assert_eq!(self.status(&reader.grpc_url)["digest"], digest);
        self.run(&format!("prove {} key1 --out proof", reader.grpc_url));
        self.assert_sound(reader);
    }

    /// Checks that no refused call has led to a failure or a fallback, and stops the server.
    fn assert_sound(&self, mut server: Server) {
        let status = self.status(&server.grpc_url);
        assert_eq!((&status["failure"], &status["io_backend"]), (&Value::Null, &"uring".into()), "{status}");
        http_get(&server.http, "/healthz").unwrap();
        assert!(http_get(&server.http, "/metrics").unwrap().contains("\ncolestore_background_errors_total 0\n"));
        succeeds(process::command("sh").args(["-c", "kill -HUP $0 && kill $0", &server.process.0.id().to_string()]));
        assert!(server.process.0.wait().unwrap().success());
    }
}
