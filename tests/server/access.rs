//! Tokens and TLS.

use colestore_needs::needs;
use tonic::Code;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::harness::*;
use crate::limits::announce;

pub const READ: &str = "read-0123456789abcdef";
pub const WRITE: &str = "write-0123456789abcdef";

pub fn home_with_tokens() -> Home {
    let home = Home::new("access = { read_token_file = 'read', write_token_file = 'write' }");
    home.write("read", format!("\u{feff}{READ}\r\n"));
    home.write("write", WRITE);
    home.write("block.jsonl", r#"{"height": 1, "writes": {"alice": "100"}}"#);
    home
}

/// Writes `NAME.crt`, a certificate for 127.0.0.1 that signs itself, and `NAME.key`.
pub fn make_certificate(home: &Home, name: &str) {
    let line = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN={name} \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout {name}.key -out {name}.crt"
    );
    Ran::from(home.command("openssl").args(line.split_whitespace()).output().expect("this test needs openssl")).ok();
}

#[tokio::test]
async fn every_call_in_the_proto_needs_the_token_that_it_says() {
    let server = home_with_tokens().serve_with(&["--log-level", "trace"]);
    let (writes, reads) = include_str!("../../proto/colestore/v1/store.proto").split_once("read token allows").unwrap();
    let calls =
        |text: &'static str| text.lines().filter_map(|line| line.trim().strip_prefix("rpc ")?.split('(').next());
    assert_eq!((calls(writes).count(), calls(reads).count()), (10, 18));

    // A call that gets past the tokens is refused for its size, which leaves the store alone.
    let admitted = Code::ResourceExhausted;
    let rules =
        calls(writes).map(|call| (call, Code::PermissionDenied)).chain(calls(reads).map(|call| (call, admitted)));
    for (call, with_read_token) in rules {
        let unknown = Code::Unauthenticated;
        let tokens = [None, Some(""), Some(&WRITE[1..]), Some(READ), Some(WRITE)];
        for (token, code) in tokens.into_iter().zip([unknown, unknown, unknown, with_read_token, admitted]) {
            let status = announce(&server, call, u32::MAX as usize, token).await.unwrap_err();
            assert_eq!(status.code(), code, "{call} with {token:?}");
        }
    }
    HealthClient::new(server.channel().await).check(HealthCheckRequest::default()).await.unwrap();
    let metrics = server.page("/metrics");
    let shown = server.stop().await.log() + &metrics;
    assert!(!shown.contains("0123456789abcdef"), "{shown}");
}

#[test]
fn a_read_token_cannot_write() {
    let server = home_with_tokens().serve();
    server.run("status URL").fails(2, "--token-file");
    server.run("import URL block.jsonl --token-file read").fails(2, "needs the write token");
    assert_eq!(server.run("get URL alice --token-file read").code, Some(1));
    server.run("import URL block.jsonl --token-file write").ok();
    let mut get = server.home.command(BINARY);
    get.args(["get", &server.url, "alice", "--text"]).env("COLESTORE_TOKEN_FILE", "read");
    assert_eq!(Ran::from(get.output().unwrap()).ok(), "100");
}

#[test]
fn unsafe_access_settings_are_refused_before_anything_is_made() {
    let home = Home::without_store("");
    home.write("read", READ);
    home.write("short", "hunter2");
    for (flags, cause) in [
        ("--listen 0.0.0.0:0", "--allow-unauthenticated"),
        ("--http 0.0.0.0:0", "--allow-unauthenticated"),
        ("--read-token-file read", "both"),
        ("--read-token-file read --write-token-file read", "equals"),
        ("--read-token-file read --write-token-file short", "16 to 1,024"),
        ("--read-token-file read --write-token-file missing", "missing"),
        ("--tls-cert-file read", "both"),
        ("--tls-cert-file read --tls-key-file read", "no certificate"),
    ] {
        let ran = home.fail_to_serve(flags);
        ran.fails(2, cause);
        assert!(!ran.stderr.contains(READ) && !ran.stderr.contains("hunter2") && !home.path("store").exists());
    }
}

#[needs("openssl")]
#[test]
fn tls_serves_only_clients_that_trust_the_certificate() {
    let home = home_with_tokens();
    for name in ["server", "other"] {
        make_certificate(&home, name);
    }
    home.fail_to_serve("--tls-cert-file server.crt --tls-key-file other.key").fails(2, "does not suit");

    let server = home.serve_with(&["--tls-cert-file", "server.crt", "--tls-key-file", "server.key"]);
    assert!(server.url.starts_with("https://"));
    server.run("status URL --token-file read --ca-file other.crt").fails(4, "certificate");
    server.run(&format!("status http://{} --token-file read", server.address())).fails(4, "");
    server.run("import URL block.jsonl --token-file write --ca-file server.crt").ok();
    assert_eq!(server.run("get URL alice --text --token-file read --ca-file server.crt").ok(), "100");
}
