//! Backups in a real S3 server, reached directly or through a proxy that makes trouble.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::Duration;

use colestore_backup::{Environment, Error, Event, Settings, Target, list, prune, restore, verify};
use colestore_needs::needs;

use crate::support::http::{reply, serve};
use crate::support::seaweed::{KEY_ID, SECRET, bucket, variables};
use crate::support::{Chain, assert_fails, assert_whole, covered, keep, options, settings, shared_seaweed};

/// Backs up twice, forks, backs up in full, prunes, and restores.
fn run_all_commands(target: &Target) {
    let mut chain = Chain::new(1, 20);
    chain.back_up(target);
    chain.grow(20);
    chain.back_up(target);
    chain.assert_restores(target, 33);
    chain.fork(35, 10);
    chain.back_up_fully(target);
    chain.grow(5);
    assert_eq!(chain.back_up(target).blocks, 5);
    assert!(prune(target, keep(1)).unwrap().objects_deleted > 3);
    assert_eq!(covered(target), [(45, 50)]);
    assert_whole(target);
    chain.assert_restores(target, 50);
}

#[needs("weed")]
#[test]
fn all_commands_work_and_leave_a_neighbouring_prefix_alone() {
    let port = shared_seaweed().port();
    let neighbour = Chain::new(2, 5);
    neighbour.back_up(&bucket(port, "chains/main net 2"));
    run_all_commands(&bucket(port, "chains/main net/"));
    neighbour.assert_restores(&bucket(port, "chains/main net 2"), 5);
    assert_fails(neighbour.try_back_up(&bucket(port, "chains/main net"), &settings()), "OtherChain", "node-1");
    assert_fails(neighbour.try_back_up(&bucket(port, "chains"), &settings()), "InvalidInput", "holds other files");
}

#[needs("weed")]
#[test]
fn all_commands_work_through_throttling_cut_connections_and_lost_replies() {
    let s3 = shared_seaweed().port();
    let counts = Mutex::new(HashMap::new());
    let port = serve(move |request| {
        // Each kind of request meets each trouble in turn, and none twice in a row.
        let kind = (request.method.clone(), request.path.ends_with("index"));
        let count = *counts.lock().unwrap().entry(kind).and_modify(|count| *count += 1).or_insert(0);
        match count % 10 {
            0 => reply("503 Slow Down", b"<Error><Code>SlowDown</Code></Error>"),
            2 => Vec::new(),
            4 => request.send_to(s3)[..0].to_vec(),
            6 => request.send_to(s3).split_last().unwrap().1.to_vec(),
            8 if request.is("PUT", "index") => reply("409 Conflict", b"<Code>ConditionalRequestConflict</Code>"),
            _ => request.send_to(s3),
        }
    });
    run_all_commands(&bucket(port, "trouble"));
}

#[needs("weed")]
#[test]
fn of_writers_that_start_at_once_only_one_chain_gets_the_target() {
    let port = shared_seaweed().port();
    let chains: Vec<Chain> = (0..4).map(|seed| Chain::new(seed, 10)).collect();
    let barrier = Barrier::new(chains.len());
    let back_up = |(number, chain): (usize, &Chain)| {
        let target = bucket(port, "race");
        barrier.wait();
        chain.try_back_up(&target, &Settings { name: format!("node-{number}"), ..settings() })
    };
    let outcomes: Vec<_> = thread::scope(|scope| {
        let writers: Vec<_> = chains.iter().enumerate().map(|writer| scope.spawn(move || back_up(writer))).collect();
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });
    let winner = outcomes.iter().position(Result::is_ok).unwrap();
    for (_, outcome) in outcomes.into_iter().enumerate().filter(|(number, _)| *number != winner) {
        assert!(matches!(outcome, Err(Error::InUse(_) | Error::OtherChain(_))), "{outcome:?}");
    }
    chains[winner].assert_restores(&bucket(port, "race"), 10);
}

#[needs("weed")]
#[test]
fn a_server_that_ignores_conditions_is_refused() {
    let s3 = shared_seaweed().port();
    let port = serve(move |request| match request.send_to(s3) {
        refusal if refusal.starts_with(b"HTTP/1.1 412") => reply("200 OK\r\netag: \"1\"", b""),
        other => other,
    });
    let outcome = Chain::new(1, 5).try_back_up(&bucket(port, "careless"), &settings());
    assert_fails(outcome, "InvalidInput", "ignores the If-Match");
}

#[needs("weed")]
#[test]
fn a_prune_sees_every_page_of_a_long_listing() {
    let seaweed = shared_seaweed();
    let target = bucket(seaweed.port(), "long");
    Chain::new(1, 5).back_up(&target);
    for number in 0..1_100 {
        seaweed.file("PUT", &format!("long/objects/0-{number}-0123456789abcdef"), b"x");
    }
    assert_eq!(prune(&target, keep(1)).unwrap().objects_deleted, 1_100);
    assert_eq!(prune(&target, keep(1)).unwrap().objects_deleted, 0);
    assert_whole(&target);
}

#[needs("weed")]
#[test]
fn objects_that_are_missing_damaged_or_swapped_in_the_bucket_are_named() {
    let seaweed = shared_seaweed();
    let s3 = seaweed.port();
    let puts = Arc::new(Mutex::new(HashMap::new()));
    let recorded = puts.clone();
    let port = serve(move |request| {
        recorded.lock().unwrap().insert(request.path.replace("/backups/", ""), request.body.clone());
        request.send_to(s3)
    });
    let chain = Chain::new(1, 60);
    chain.back_up(&bucket(port, "damage"));
    let puts = puts.lock().unwrap();
    let [gone, altered, first, second] =
        [0, 1, 2, 3].map(|number| puts.keys().find(|path| path.contains(&format!("/1-{number}-"))).unwrap());
    seaweed.file("DELETE", gone, b"");
    seaweed.file("PUT", altered, &puts[altered].iter().map(|byte| byte | 1).collect::<Vec<u8>>());
    seaweed.file("PUT", first, &puts[second]);
    seaweed.file("PUT", second, &puts[first]);

    let target = bucket(s3, "damage");
    let named: HashSet<String> = (verify(&target).unwrap().damage.into_iter())
        .map(|error| error.to_string().split(' ').next().unwrap().replace("s3://backups/", ""))
        .collect();
    assert_eq!(named, [gone, altered, first, second].into_iter().cloned().collect());
    let dir = tempfile::tempdir().unwrap();
    assert_fails(restore(&target, &options(), dir.path(), &chain.trusted(60)), "Damaged", "damage/objects/1-");
    assert!(options().open(dir.path()).is_err());
}

#[needs("weed")]
#[test]
fn wrong_keys_and_a_missing_bucket_are_told_apart_and_keys_are_read_again_from_their_file() {
    let port = shared_seaweed().port();
    let elsewhere = Target::new("s3://no-such-bucket/a", &Environment::from_iter(variables(port))).unwrap();
    assert_fails(list(&elsewhere), "Unavailable", "create the bucket first");

    let file = tempfile::NamedTempFile::new().unwrap();
    let write = |secret| {
        std::fs::write(&file, format!("[default]\naws_access_key_id={KEY_ID}\naws_secret_access_key={secret}")).unwrap()
    };
    write("outdated");
    let mut variables = variables(port);
    variables.retain(|(name, _)| *name == "AWS_ENDPOINT_URL");
    variables.push(("AWS_SHARED_CREDENTIALS_FILE", file.path().to_str().unwrap().to_owned()));
    let target = Target::new("s3://backups/keys", &Environment::from_iter(variables)).unwrap();
    assert_fails(list(&target), "Unavailable", "403 Forbidden (SignatureDoesNotMatch); check the keys");
    write(SECRET);
    assert_fails(list(&target), "InvalidInput", "holds no backup");
}

#[test]
fn no_message_holds_a_credential_even_if_the_server_or_the_url_repeats_it() {
    let said = Arc::new(Mutex::new(String::new()));
    for status in ["403 Forbidden", "404 Not Found", "412 Precondition Failed", "500 Internal Server Error"] {
        let port = serve(move |request| {
            assert!(request.headers.contains("test-token"));
            reply(status, format!("<Error><Code>ExpiredToken</Code>{}</Error>", request.headers).as_bytes())
        });
        let environment: Environment =
            variables(port).into_iter().chain([("AWS_SESSION_TOKEN", "test-token".to_owned())]).collect();
        let events = said.clone();
        let target = Target::new("s3://backups/a", &environment).unwrap().patience(Duration::from_secs(1));
        let target = target.observer(move |event: Event<'_>| events.lock().unwrap().push_str(&format!("{event:?}")));
        let error = Chain::new(1, 1).try_back_up(&target, &settings()).unwrap_err();
        said.lock().unwrap().push_str(&format!("{error} {error:?} {target:?}"));

        let urls = [
            format!("s3://{KEY_ID}:{SECRET}@backups/a"),
            format!("s3://backups/a?key={SECRET}"),
            format!("http://{KEY_ID}:{SECRET}@127.0.0.1:{port}/a"),
            format!("http://127.0.0.1:{port}/a?signature={SECRET}"),
        ];
        urls.iter()
            .for_each(|url| said.lock().unwrap().push_str(&Target::new(url, &environment).unwrap_err().to_string()));
    }
    let said = said.lock().unwrap();
    assert!(said.contains("403 Forbidden (ExpiredToken)") && said.contains("Retrying"), "{said}");
    assert!([KEY_ID, SECRET, "test-token"].iter().all(|secret| !said.contains(secret)), "{said}");
}
