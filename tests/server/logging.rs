//! What an operator finds in the log and among the metrics.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::harness::*;

#[tokio::test]
async fn the_first_line_names_the_store_and_a_new_one_is_warned_of() {
    let server = Home::without_store("").serve();
    let log = server.home.log();
    assert!(log.lines().next().unwrap().contains("height=none"), "{log}");
    assert!(log.lines().any(|line| line.contains("WARN") && line.contains("created a new store")), "{log}");
    let digest = commit(&mut server.client().await, &one(7, "a", "1")).await;

    let home = server.stop().await;
    home.write("log", "");
    let server = home.serve();
    let log = server.home.log();
    let version = env!("CARGO_PKG_VERSION");
    let dir = server.home.path("store").canonicalize().unwrap();
    let expected = format!("version={version} dir={} height=7 digest={digest}", dir.display());
    assert!(log.lines().next().unwrap().ends_with(&expected), "{log}");
    assert!(!log.contains("created"), "{log}");
    assert!(!log.contains('\x1b'), "a log file has no colours: {log:?}");
}

#[tokio::test]
async fn each_change_but_a_commit_is_logged_with_its_peer() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit_all(&mut client, &(1..=9).map(|height| one(height, "a", "1")).collect::<Vec<_>>()).await;
    rewind(&mut client, 8).await.unwrap();
    let fork = pb::SwitchForkRequest { ancestor: Some(6), blocks: vec![encode(&one(7, "a", "2"))] };
    client.switch_fork(fork).await.unwrap();
    for command in ["retention URL --archive", "prune URL --keep 3", "snapshot create URL file"] {
        server.run(command).ok();
    }
    let log = server.stop().await.log();
    for (event, detail) in [
        ("rewound", "from=9 to=8"),
        ("switched forks", "from=8 ancestor=6 to=7"),
        ("changed the retention", "keep_blocks=all"),
        ("pruned", "keep_blocks=3"),
        ("export finished", "height=7"),
    ] {
        let start = format!("{event} peer=127.0.0.1:");
        assert!(log.lines().any(|line| line.contains(&start) && line.contains(detail)), "{event} is not in {log}");
    }
}

#[tokio::test]
async fn the_process_metrics_agree_with_the_system() {
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    let before = now();
    let server = Home::new("").serve();
    // The kernel gives its boot time in whole seconds.
    assert!((before - 2.0..now() + 2.0).contains(&server.metric("process_start_time_seconds")));
    let entries = |name| std::fs::read_dir(format!("/proc/{}/{name}", server.pid())).unwrap().count() as f64;
    eventually("the threads agree", async || server.metric("process_threads") == entries("task")).await;
    // The scrape's own socket is open while it counts.
    eventually("the files agree", async || server.metric("process_open_fds") == entries("fd") + 1.0).await;
    eventually("it has used the CPU", async || server.metric("process_cpu_seconds_total") > 0.0).await;
    assert!(server.metric("process_max_fds") > server.metric("process_open_fds"));
    let sizes = ["resident_memory_bytes", "virtual_memory_bytes", "virtual_memory_max_bytes"];
    let sizes = sizes.map(|name| server.metric(&format!("process_{name}")));
    assert!(sizes[0] > 1e6 && sizes.is_sorted(), "{sizes:?}");
}
