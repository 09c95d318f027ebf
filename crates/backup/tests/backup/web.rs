//! Restores from a plain web server, which has no listings, ranges or ETags.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use colestore_backup::{Environment, Target, list, prune};

use crate::support::http::{Request, reply, serve};
use crate::support::{Chain, Shelf, assert_fails, assert_whole, eventually, keep, settings};

pub fn web_target(port: u16) -> Target {
    Target::new(format!("http://127.0.0.1:{port}/chain/"), &Environment::default()).unwrap()
}

pub fn file_reply(dir: &Path, request: &Request) -> Vec<u8> {
    let file = request.path.strip_prefix("/chain/").and_then(|path| fs::read(dir.join(path)).ok());
    file.map_or_else(|| reply("404 Not Found", b"<html>"), |file| reply("200 OK", &file))
}

/// A snapshot of block 60, and the blocks up to 120.
pub fn backed_up() -> (Chain, Shelf) {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 60);
    chain.back_up(&shelf.target);
    chain.grow(60);
    chain.back_up(&shelf.target);
    (chain, shelf)
}

#[test]
fn a_web_server_is_enough_to_list_verify_and_restore_and_pieces_come_in_parallel() {
    let (chain, shelf) = backed_up();
    let dir = shelf.path("");
    let pieces = AtomicUsize::new(0);
    let target = web_target(serve(move |request| {
        // No piece is sent until four are asked for.
        if ["/1-0-", "/1-1-", "/1-2-", "/1-3-"].iter().any(|piece| request.is("GET", piece)) {
            pieces.fetch_add(1, Ordering::SeqCst);
            eventually(|| pieces.load(Ordering::SeqCst) >= 4);
        }
        file_reply(&dir, request)
    }));
    chain.assert_restores(&target, 100);
    assert_eq!(list(&target).unwrap().covered, [60..=120]);
    assert_whole(&target);
    assert_fails(chain.try_back_up(&target, &settings()), "InvalidInput", "can only be read");
    assert_fails(prune(&target, keep(1)), "InvalidInput", "can only be read");
}

#[test]
fn a_reply_that_is_cut_or_stalls_is_asked_for_again() {
    let (chain, shelf) = backed_up();
    let dir = shelf.path("");
    let seen = Mutex::new(HashSet::new());
    let port = serve(move |request| {
        let mut whole = file_reply(&dir, request);
        if seen.lock().unwrap().insert(request.path.clone()) {
            if request.is("GET", "/1-0-") {
                std::thread::sleep(Duration::from_secs(60));
            }
            whole.truncate(whole.len() - 5);
        }
        whole
    });
    chain.assert_restores(&web_target(port).patience(Duration::from_secs(2)), 120);
}

#[test]
fn a_server_that_redirects_fails_or_sends_too_much_gets_a_clear_error() {
    let followed = Arc::new(AtomicUsize::new(0));
    let count = followed.clone();
    let elsewhere = serve(move |_| reply("200 OK", &count.fetch_add(1, Ordering::SeqCst).to_le_bytes()));
    let cases = [
        (reply(&format!("302 Found\r\nlocation: http://127.0.0.1:{elsewhere}/"), b""), "redirects are not followed"),
        (reply("503 Service Unavailable", b""), "answered 503"),
        (reply("404 Not Found", b""), "holds no backup"),
        (reply("200 OK", b"<html>Welcome</html>\n"), "does not start like the index"),
        (b"HTTP/1.1 200 OK\r\ncontent-length: 99999999999\r\n\r\n".to_vec(), "may have only"),
        (Vec::new(), "/chain/index: "),
    ];
    for (answer, cause) in cases {
        let target = web_target(serve(move |_| answer.clone())).patience(Duration::from_secs(1));
        assert_fails(list(&target), "", cause);
    }
    assert_eq!(followed.load(Ordering::SeqCst), 0);
}
