//! Starting, health, stopping and being killed.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::Signal;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::common::{chain::Generator, model::Model, seeds::seeds};
use crate::harness::*;

#[test]
fn with_no_configuration_it_makes_a_store_and_its_hints_work() {
    let home = Home::without_store("");
    let mut serve = home.command(BINARY);
    let mut server =
        Process(serve.arg("serve").args(ANY_PORTS).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(server.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let hints: Vec<_> = lines.take_while(|line| !line.contains("curl")).filter(|line| line.contains(BINARY)).collect();
    let outputs: Vec<_> =
        hints.iter().map(|hint| Ran::from(home.command("sh").args(["-c", hint]).output().unwrap()).ok()).collect();
    assert_eq!(outputs.last().unwrap(), "100");
    assert!(home.path("colestore-data").is_dir());
}

#[tokio::test]
async fn a_kill_loses_no_acknowledged_commit() {
    for seed in seeds(1) {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let blocks = Generator::new(seed).blocks(1, 200);
        let model = Model::with_blocks(small_params(), &blocks);
        let mut home = Home::new("");
        let mut acknowledged = 0;
        for _ in 0..8 {
            let server = home.serve();
            let mut client = server.client().await;
            let found = status(&mut client).await;
            let height = found.height.unwrap_or(0);
            assert!((acknowledged..=acknowledged + 1).contains(&height), "{height} after {acknowledged}");
            assert!(height == 0 || digest(&found.digest) == model.digest_at(height));

            // This repeats the block whose reply was lost, and the kill lands among the commits that follow.
            let calm = acknowledged + rng.u64(1..10);
            commit_all(&mut client, &blocks[acknowledged as usize..calm as usize]).await;
            acknowledged = calm;
            let write = async {
                for block in &blocks[calm as usize..][..12] {
                    let Ok(reply) = client.commit(commit_request(block)).await else { break };
                    acknowledged = reply.into_inner().height;
                }
            };
            let kill = async {
                tokio::time::sleep(Duration::from_millis(rng.u64(0..8))).await;
                server.signal(Signal::KILL);
            };
            tokio::join!(write, kill);
            home = server.exit().await.1;
        }
        home.run("check store").ok();
    }
}

#[tokio::test]
async fn sigterm_finishes_a_scan_in_progress_and_ends_open_ended_calls() {
    let server = Home::new("limits.drain_time = '10m'").serve();
    let mut client = server.narrow_client().await;
    commit(&mut client, &bulky(1, 2000, 1000)).await;
    let scan = client.scan(pb::ScanRequest::default()).await.unwrap().into_inner();
    let mut health = HealthClient::new(server.channel().await);
    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    let _silent = std::net::TcpStream::connect(server.address()).unwrap();

    server.signal(Signal::TERM);
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    assert_eq!(pairs(scan).await.unwrap().len(), 2000);
    let (status, home) = server.exit().await;
    assert!(status.success(), "{}", home.log());
    home.run("check store").ok();
}

#[tokio::test]
async fn a_stalled_client_does_not_keep_the_server_from_stopping() {
    let server = Home::new("limits = { drain_time = '200ms', stall_time = '1h' }").serve();
    let mut client = server.narrow_client().await;
    commit(&mut client, &bulky(1, 2000, 1000)).await;
    let scan = client.scan(pb::ScanRequest::default()).await.unwrap().into_inner();
    let export = client.export(pb::ExportRequest::default()).await.unwrap().into_inner();
    server.stop().await;
    assert!(pairs(scan).await.is_err() && drain(export).await.is_err(), "a cut stream must not look complete");
}

#[test]
fn a_taken_port_or_store_and_a_foreign_cpu_are_named() {
    let server = Home::new("").serve();
    let other = Home::without_store("");
    other.fail_to_serve(&format!("--listen {}", server.address())).fails(4, "choose another address with --listen");
    other.fail_to_serve(&format!("--http {}", server.address())).fails(4, "choose another address with --http");
    other.fail_to_serve("--serving-cores 1023").fails(2, "may only use");
    assert!(!other.path("store").exists());
    server.home.fail_to_serve("").fails(4, "in use by another process");
}

/// The CPUs that each of the server's threads with this prefix may run on.
fn affinities(server: &Served, prefix: &str) -> Vec<String> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().flatten();
    let mut lists: Vec<_> = threads
        .filter_map(|thread| std::fs::read_to_string(thread.path().join("status")).ok())
        .filter(|status| status.starts_with(&format!("Name:\t{prefix}")))
        .map(|status| status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().to_owned())
        .collect();
    lists.sort();
    lists
}

#[tokio::test]
async fn the_log_goes_where_the_settings_say_and_its_absence_is_named() {
    let server = Home::new("store.log_dir = 'fast'").serve();
    commit(&mut server.client().await, &one(1, "a", "1")).await;
    assert!(server.run("status URL").ok().contains("/fast"));
    let home = server.stop().await;
    assert_eq!(home.run("get store a --text").ok().trim(), "1");

    std::fs::rename(home.path("fast"), home.path("mounted")).unwrap();
    home.fail_to_serve("").fails(4, "does not exist");
    home.run("get store a").fails(4, "--log-dir");
    assert_eq!(home.run("get store a --text --log-dir mounted").ok().trim(), "1");
}

#[test]
fn threads_are_pinned_only_on_request_or_within_cpus_of_their_own() {
    use colestore_runtime::cores;
    let first = cores::allowed()[0].to_string();
    let by_default = cores::are_exclusive();
    for (config, flags, serving, others) in [
        ("", &[][..], by_default, by_default),
        ("", &["--serving-cores", &first], true, by_default),
        ("cores.pin = 'on'", &[], true, true),
        ("cores.pin = 'on'", &["--pin", "off", "--serving-cores", &first, "--merge-cores", &first], false, false),
    ] {
        // `by_default` heeds this variable, so the server must see it too.
        let kubernetes = std::env::var_os("KUBERNETES_SERVICE_HOST").map(|_| ("KUBERNETES_SERVICE_HOST", "127.0.0.1"));
        let server = Home::new(config).serve_with_env(flags, kubernetes.as_slice());
        // A commit that seals a group has the writer and the merge thread past their start.
        let blocks = Generator::new(1).blocks(1, 40);
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let mut client = server.client().await;
            for block in &blocks {
                commit(&mut client, block).await;
            }
        });
        for (thread, is_pinned) in [("serve-", serving), ("colestore-merge", others), ("writer", others)] {
            let lists = affinities(&server, thread);
            let has_one_cpu = |list: &String| list.parse::<usize>().is_ok();
            let expected = is_pinned || cores::allowed().len() == 1;
            assert!(
                !lists.is_empty() && lists.iter().all(|list| has_one_cpu(list) == expected),
                "{thread} {flags:?}: {lists:?}"
            );
        }
    }
}

#[tokio::test]
async fn kubernetes_shared_pool_is_not_taken_for_cpus_of_its_own() {
    let cpus = colestore_runtime::cores::allowed();
    let is_pinned = async |in_kubernetes: bool| {
        let home = Home::new("");
        let mut command = home.command("taskset");
        command.args(["--cpu-list", &cpus[0].to_string(), BINARY, "serve", "store"]).args(ANY_PORTS);
        command.envs(in_kubernetes.then_some(("KUBERNETES_SERVICE_HOST", "127.0.0.1")));
        let log = std::fs::File::create(home.path("log")).unwrap();
        let mut server = Process(command.stdout(std::process::Stdio::null()).stderr(log).spawn().unwrap());
        eventually("the log says what is pinned", async || {
            assert!(server.0.try_wait().unwrap().is_none(), "{}", home.log());
            home.log().contains("pinned=")
        })
        .await;
        home.log().contains("serving: true")
    };
    assert!(!is_pinned(true).await);
    assert!(is_pinned(false).await || cpus.len() == 1);
}

#[tokio::test]
async fn it_works_on_one_core_and_on_all() {
    let mut cpus: Vec<_> = colestore_runtime::cores::allowed().iter().map(usize::to_string).collect();
    cpus.sort();
    let last = cpus.last().unwrap().parse().unwrap();
    let confined = move || {
        // The server inherits this thread's CPU.
        colestore_runtime::cores::pin(last).unwrap();
        Home::new("").serve()
    };
    let one_core = std::thread::spawn(confined).join().unwrap();
    let all_cores = Home::new("").serve_with(&["--serving-cores", &cpus.join(",")]);
    assert_eq!(affinities(&one_core, "serve-"), cpus[cpus.len() - 1..]);
    assert_eq!(affinities(&all_cores, "serve-"), cpus);

    for server in [one_core, all_cores] {
        let mut clients = [server.client().await, server.client().await];
        let mut model = Model::new(small_params());
        for block in Generator::new(1).blocks(1, 40) {
            clients.swap(0, 1);
            assert_eq!(commit(&mut clients[0], &block).await, model.commit(&block));
            assert_eq!(status(&mut clients[1]).await.height, Some(block.height()));
        }
    }
}

#[test]
fn where_io_uring_is_refused_it_serves_without_and_says_so() {
    const IO_URING_SETUP: i64 = 425;
    let start = || {
        let rules = [(IO_URING_SETUP, vec![])].into();
        let arch = std::env::consts::ARCH.try_into().unwrap();
        let refusal = SeccompAction::Errno(rustix::io::Errno::PERM.raw_os_error() as u32);
        let filter = SeccompFilter::new(rules, SeccompAction::Allow, refusal, arch).unwrap();
        // Only this thread and its children are filtered.
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        Home::without_store("").serve()
    };
    let server = std::thread::spawn(start).join().unwrap();
    server.home.write("block.jsonl", r#"{"height": 1, "writes": {"alice": "100"}}"#);
    server.run("import URL block.jsonl").ok();
    assert_eq!(server.run("get URL alice --text").ok(), "100");
    assert!(server.run("status URL --json").ok().contains(r#""io_backend":"sync""#));
    let log = server.home.log();
    assert!(log.contains("io_uring is refused"), "{log}");
    assert!(log.lines().next().unwrap().contains("opened the store"), "warnings come after the first line: {log}");
}

#[tokio::test]
async fn health_reflection_and_metrics_describe_the_server() {
    let server = Home::new("").serve();
    for service in ["", "colestore.v1.Store"] {
        let reply =
            HealthClient::new(server.channel().await).check(HealthCheckRequest { service: service.into() }).await;
        assert_eq!(reply.unwrap().into_inner().status(), ServingStatus::Serving);
    }
    assert!(server.page("/healthz").starts_with("HTTP/1.1 200"));
    assert!(server.page("/other").starts_with("HTTP/1.1 404"));

    let message_request = Some(MessageRequest::ListServices(String::new()));
    let requests = tokio_stream::once(ServerReflectionRequest { host: String::new(), message_request });
    let replies = ServerReflectionClient::new(server.channel().await).server_reflection_info(requests).await.unwrap();
    let reply = drain(replies.into_inner()).await.unwrap().remove(0).message_response;
    let Some(MessageResponse::ListServicesResponse(list)) = reply else { panic!("{reply:?}") };
    assert!(list.service.iter().any(|service| service.name == "colestore.v1.Store"), "{list:?}");

    let mut client = server.client().await;
    get(&mut client, "a", None).await.unwrap();
    get(&mut client, "a", at(1)).await.unwrap_err();
    scan(&mut client, pb::ScanRequest::default()).await.unwrap();
    for (method, code) in [("Get", "OK"), ("Get", "FAILED_PRECONDITION"), ("Scan", "OK")] {
        let series = format!("colestore_rpc_duration_seconds_count{{method=\"{method}\",code=\"{code}\"}}");
        eventually(&series, async || server.metric(&series) == 1.0).await;
    }
    assert!(Home::new("metrics.enabled = false").serve().page("/metrics").starts_with("HTTP/1.1 404"));
}

#[tokio::test]
async fn the_demo_feeds_itself_and_leaves_real_stores_alone() {
    let server = Home::without_store("").serve_with(&["--demo"]);
    let mut client = server.client().await;
    eventually("blocks appear", async || status(&mut client).await.height >= Some(3)).await;
    server.stop().await.serve_with(&["--demo"]).stop().await;

    let server = Home::new("").serve();
    commit(&mut server.client().await, &one(1, "real", "data")).await;
    server.stop().await.fail_to_serve("--demo").fails(2, "blocks that the demo did not make");
}

#[tokio::test]
async fn damage_that_a_read_meets_shows_in_the_log_the_health_check_the_page_and_the_status() {
    let server = Home::new("").serve();
    commit_all(&mut server.client().await, &(1..=40).map(|height| bulky(height, 20, 200)).collect::<Vec<_>>()).await;
    let home = server.stop().await;
    // No merge is then owed that could meet the damage first.
    colestore::Store::open(home.path("store")).unwrap().wait_for_merges().unwrap();
    let files = std::fs::read_dir(home.path("store")).unwrap().map(|entry| entry.unwrap().path());
    for path in files.filter(|path| path.extension().is_some_and(|extension| extension == "state")) {
        let mut contents = std::fs::read(&path).unwrap();
        contents[4096 + 100] ^= 1;
        std::fs::write(&path, contents).unwrap();
    }
    let name = ".state";

    let server = home.serve();
    let mut client = server.client().await;
    refused(scan(&mut client, Default::default()).await, tonic::Code::DataLoss, name);
    assert!(server.page("/healthz").contains(name));
    assert_eq!(server.metric("colestore_damaged_files"), 1.0);
    assert!(server.page("/status.json").contains(r#""is_failure":true"#));
    assert!(server.run("status URL").ok().lines().any(|line| line.starts_with("damaged") && line.contains(name)));
    assert!(server.stop().await.log().contains(name));
}
