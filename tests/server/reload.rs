//! `SIGHUP` reads the tokens and the certificate again.

use colestore_needs::needs;
use rustix::process::Signal;

use crate::access::{READ, WRITE, home_with_tokens, make_certificate};
use crate::harness::*;

/// Sends the signal, and waits for one more line of the log with `outcome`.
async fn hang_up(server: &Served, outcome: &str) {
    let count = || server.home.log().matches(outcome).count();
    let before = count();
    server.signal(Signal::HUP);
    eventually(outcome, async || count() > before).await;
}

#[tokio::test]
async fn a_server_without_credentials_survives_it() {
    let server = Home::new("").serve();
    hang_up(&server, "reloaded").await;
    server.run("status URL").ok();
}

#[tokio::test]
async fn new_tokens_replace_the_old_ones_on_open_connections_too() {
    let server = home_with_tokens().serve();
    let mut client = server.client().await;
    let mut is_let_in = async |token: &str| {
        let mut request = tonic::Request::new(pb::StatusRequest {});
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
        client.status(request).await.is_ok()
    };
    assert!(is_let_in(READ).await);
    server.home.write("read", "another-read-token");
    hang_up(&server, "reloaded").await;
    assert!(!is_let_in(READ).await && is_let_in("another-read-token").await && is_let_in(WRITE).await);

    for unusable in ["short", WRITE] {
        server.home.write("read", unusable);
        hang_up(&server, "reload failed").await;
        assert!(is_let_in("another-read-token").await);
    }
    std::fs::remove_file(server.home.path("read")).unwrap();
    hang_up(&server, "reload failed").await;
    assert!(is_let_in("another-read-token").await && !is_let_in("").await);
}

#[needs("openssl")]
#[tokio::test]
async fn a_new_certificate_is_taken_only_with_all_else() {
    let home = home_with_tokens();
    for name in ["old", "new"] {
        make_certificate(&home, name);
    }
    let install = |home: &Home, from: &str, to: &str| std::fs::copy(home.path(from), home.path(to)).unwrap();
    install(&home, "old.crt", "live.crt");
    install(&home, "old.key", "live.key");
    let server = home.serve_with(&["--tls-cert-file", "live.crt", "--tls-key-file", "live.key"]);
    let answers =
        |name, token| server.run(&format!("status URL --ca-file {name}.crt --token-file {token}")).code == Some(0);

    // The new certificate is in place, but its key is not yet.
    install(&server.home, "read", "old-read");
    server.home.write("read", "another-read-token");
    install(&server.home, "new.crt", "live.crt");
    hang_up(&server, "reload failed").await;
    assert!(answers("old", "old-read") && !answers("old", "read"));

    install(&server.home, "new.key", "live.key");
    hang_up(&server, "reloaded").await;
    assert!(answers("new", "read") && !answers("old", "read") && !answers("new", "old-read"));
}
