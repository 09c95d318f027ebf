//! SeaweedFS, a real S3 server, on loopback and with its telemetry off.

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use colestore_backup::{Environment, Target};

use super::http::Request;

pub const KEY_ID: &str = "test-key-id";
pub const SECRET: &str = "test-secret";

const PORT_FLAGS: [&str; 8] = [
    "s3.port",
    "filer.port",
    "master.port",
    "volume.port",
    "s3.port.grpc",
    "filer.port.grpc",
    "master.port.grpc",
    "volume.port.grpc",
];

/// Runs a command until the shell's input ends, so that the server ends with its test's process, however that ends.
/// It removes the sockets that SeaweedFS always makes in `/tmp`, and the data unless the input is `keep`.
const SUPERVISOR: &str = r#""$@" >log 2>&1 & word=$(cat); kill -9 $!; wait
for port in $PORTS; do rm -f /tmp/seaweedfs-*-grpc-$port.sock; done
[ "$word" = keep ] || rm -rf "$PWD""#;

/// The settings of a client whose endpoint is at this port.
pub fn variables(port: u16) -> Vec<(&'static str, String)> {
    vec![
        ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}")),
        ("AWS_ACCESS_KEY_ID", KEY_ID.to_owned()),
        ("AWS_SECRET_ACCESS_KEY", SECRET.to_owned()),
    ]
}

/// A target in the tests' bucket, reached through this port.
pub fn bucket(port: u16, prefix: &str) -> Target {
    Target::new(format!("s3://backups/{prefix}"), &Environment::from_iter(variables(port))).unwrap()
}

pub struct Seaweed {
    dir: PathBuf,
    ports: [u16; 8],
    supervisor: Option<Child>,
}

impl Seaweed {
    pub fn start() -> Self {
        let dir = tempfile::tempdir().unwrap().keep();
        let keys = serde_json::json!([{"accessKey": KEY_ID, "secretKey": SECRET}]);
        let config = serde_json::json!({"identities": [{"name": "test", "credentials": keys, "actions": ["Admin"]}]});
        fs::write(dir.join("s3.json"), config.to_string()).unwrap();
        // The kernel hands out no port this low by itself, so none is taken before the server listens.
        let mut free = (0..).filter_map(|_| TcpListener::bind(("127.0.0.1", fastrand::u16(20_000..32_000))).ok());
        let listeners = PORT_FLAGS.map(|_| free.next().unwrap());
        let ports = listeners.map(|listener| listener.local_addr().unwrap().port());
        let mut seaweed = Self { dir, ports, supervisor: None };
        seaweed.restart();
        seaweed
    }

    pub fn port(&self) -> u16 {
        self.ports[0]
    }

    /// Starts the server on the data and the ports that it had, and waits until it stores objects.
    pub fn restart(&mut self) {
        // The server's tests use this file too, from another package.
        let mut places = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().map(|dir| dir.join("target/conda/bin/weed"));
        let weed = places.find(|path| path.exists()).expect("weed is missing (run .ci/install)");
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SUPERVISOR, "sh"]).arg(weed).args(["server", "-filer", "-s3"]);
        command.args([
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-master.telemetry=false",
            "-master.peers=none",
            "-s3.port.iceberg=0",
        ]);
        command.args([
            "-s3.config=s3.json",
            "-s3.iam=false",
            "-filer.localSocket=filer.sock",
            "-s3.localSocket=s3.sock",
        ]);
        command.args(["-dir=.", "-volume.max=50", "-volume.minFreeSpace=0", "-master.volumeSizeLimitMB=1024"]);
        command.args(PORT_FLAGS.iter().zip(self.ports).map(|(flag, port)| format!("-{flag}={port}")));
        command.env_clear().env("PATH", "/usr/bin:/bin").env("HOME", &self.dir).current_dir(&self.dir);
        command.env("PORTS", self.ports.map(|port| port.to_string()).join(" "));
        self.supervisor =
            Some(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());

        let start = Instant::now();
        // It makes no volume in its first 15 seconds, and needs none for a file that is small or compresses well.
        let noise: Vec<u8> = (0..100_000).map(|_| fastrand::u8(..)).collect();
        while Request::new("GET", "/", b"").send_to(self.port()).is_empty()
            || !self.file("PUT", "ready", &noise).starts_with(b"HTTP/1.1 201")
        {
            let log = || fs::read_to_string(self.dir.join("log")).unwrap();
            assert!(start.elapsed() < Duration::from_secs(120), "SeaweedFS did not start: {}", log());
            thread::sleep(Duration::from_millis(100));
        }
    }

    /// A request for a file of the bucket, which goes round S3 and needs no signature.
    pub fn file(&self, method: &str, path: &str, body: &[u8]) -> Vec<u8> {
        Request::new(method, &format!("/buckets/backups/{path}"), body).send_to(self.ports[1])
    }

    /// Sends `SIGKILL`, and keeps the data.
    pub fn kill(&mut self) {
        self.end(b"keep");
    }

    fn end(&mut self, last_word: &[u8]) {
        if let Some(mut supervisor) = self.supervisor.take() {
            let _ = std::io::Write::write_all(&mut supervisor.stdin.take().unwrap(), last_word);
            let _ = supervisor.wait();
        }
    }
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        self.end(b"");
        let _ = fs::remove_dir_all(&self.dir);
    }
}
