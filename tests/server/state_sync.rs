//! Joining from a peer that keeps moving, over a network that breaks, and stopping halfway.

use std::fs;
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};

use colestore::{Digest, Height};
use rustix::process::{Pid, Signal, kill_process};
use tonic::Code;

use crate::common::{chain::Generator, model::Model};
use crate::harness::*;
use crate::metered_link::MeteredLink;

const MB: usize = 1_000_000;
/// The newest block of `large_server`.
const TIP: Height = 24;

/// A server with a snapshot of 12 MB, and its digest.
async fn large_server(config: &str) -> (Served, Digest) {
    let server = Home::new(&format!("store.reorg_window = 4\n{config}")).serve();
    let digest = extend(&server, 1..=TIP, 50_000).await;
    (server, digest)
}

async fn extend(server: &Served, heights: std::ops::RangeInclusive<Height>, value_len: usize) -> Digest {
    let mut client = server.client().await;
    commit_all(&mut client, &heights.map(|height| bulky(height, 10, value_len)).collect::<Vec<_>>()).await;
    digest(&status(&mut client).await.digest)
}

/// Starts a command line of words without spaces, with a pipe as its stdin.
fn start(home: &Home, line: &str) -> Process {
    let mut command = home.command(BINARY);
    command.args(line.split_whitespace()).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    Process(command.spawn().unwrap())
}

/// Its exit status and its stderr.
async fn finish(mut process: Process) -> (ExitStatus, String) {
    eventually("the command ends", async || process.0.try_wait().unwrap().is_some()).await;
    (process.0.wait().unwrap(), std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap())
}

fn names(home: &Home, dir: &str) -> Vec<String> {
    let entries = fs::read_dir(home.path(dir)).into_iter().flatten();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[tokio::test]
async fn a_node_joins_at_the_height_whose_digest_it_trusts() {
    let server = Home::new("store.reorg_window = 30").serve();
    let blocks = Generator::new(3).blocks(1, 90);
    let model = Model::with_blocks(small_params(), &blocks);
    commit_all(&mut server.client().await, &blocks).await;
    let trusted = model.digest_at(70);

    server.run(&format!("snapshot restore URL copy --digest {trusted}")).fails(1, "height with --at");
    server.run(&format!("snapshot restore URL copy --digest {trusted} --at 5")).fails(3, "left the reorg window");
    server.run(&format!("snapshot restore URL copy --digest {trusted} --at 91")).fails(3, "not committed yet");
    let restored = server.run(&format!("snapshot restore URL copy --digest {trusted} --at 70")).ok();
    assert_eq!(restored, format!("height  70\ndigest  {trusted}"));

    assert_eq!(server.run("snapshot create URL file --at 70").ok(), restored);
    let info: serde_json::Value = serde_json::from_str(&server.run("snapshot inspect file --json").ok()).unwrap();
    assert_eq!(info["height"], 70);
    assert_eq!(info["digest"], trusted.to_string());
    assert_eq!(info["bytes"], fs::metadata(server.home.path("file")).unwrap().len());
    assert_eq!(info["params"]["group_size"], 24);
    server.run(&format!("snapshot restore file other --digest {trusted} --at 69")).fails(1, "height 70, not 69");

    let again = server.run("snapshot create copy file --at 65");
    assert!(again.stderr.contains("is replaced"), "{again:?}");
    assert_eq!(again.ok(), format!("height  65\ndigest  {}", model.digest_at(65)));
}

#[tokio::test]
async fn the_first_megabyte_describes_a_snapshot_and_refuses_a_wrong_digest() {
    let (server, trusted) = large_server("").await;
    let link = MeteredLink::new(&server, MB);
    let wrong = Digest([0x11; 32]);
    server.run(&format!("snapshot restore {} copy --digest {wrong}", link.url)).fails(1, "not the trusted");
    assert!(!server.home.path("copy").exists());

    server.run("snapshot create URL file").ok();
    server.home.write("start", &fs::read(server.home.path("file")).unwrap()[..MB]);
    let inspected = server.run("snapshot inspect start");
    assert!(inspected.stderr.contains("the file has 1000000 bytes"), "{inspected:?}");
    assert!(inspected.ok().contains(&trusted.to_string()));
    server.run("snapshot inspect colestore.toml").fails(1, "does not start like a colestore snapshot");
    server.run("snapshot inspect URL").fails(2, "needs a file");
}

#[tokio::test]
async fn a_broken_download_goes_on_although_the_peer_has_moved_and_pruned() {
    let (server, trusted) = large_server("limits = { exports = 1, export_resume_time = '1h' }").await;
    let link = MeteredLink::new(&server, 4 * MB);
    let restore = start(&server.home, &format!("snapshot restore {} copy --digest {trusted}", link.url));
    link.stalled().await;
    extend(&server, TIP + 1..=TIP + 20, 10).await;
    server.run("prune URL --keep 1").ok();
    link.cut(&server, 4 * MB);
    link.stalled().await;
    link.cut(&server, usize::MAX);

    let (status, stderr) = finish(restore).await;
    assert!(status.success() && stderr.matches("trying again").count() == 2, "{stderr}");
    assert!(link.passed() < 14 * MB, "{} bytes were sent", link.passed());
    assert_eq!(server.run("digest copy").ok(), trusted.to_string());
    // The client has released the snapshot, so the pruned runs go long before it would expire.
    let store = server.home.path("store");
    let run_bytes = || -> u64 {
        let runs = names(&server.home, "store").into_iter().filter(|name| name.starts_with("run-"));
        runs.filter_map(|name| fs::metadata(store.join(name)).ok()).map(|metadata| metadata.len()).sum()
    };
    eventually("the pruned runs are deleted", async || run_bytes() < 4 * MB as u64).await;
}

#[tokio::test]
async fn a_download_survives_a_restart_of_the_peer() {
    for peer_moves in [false, true] {
        let (server, trusted) = large_server("store.keep_blocks = 1000\nlimits.drain_time = '1ms'").await;
        let link = MeteredLink::new(&server, 5 * MB);
        let restore = start(&server.home, &format!("snapshot restore {} copy --digest {trusted} --at {TIP}", link.url));
        link.stalled().await;
        let server = server.stop().await.serve();
        if peer_moves {
            // The same block, but in another file.
            server.run("retention URL --archive").ok();
        }
        link.cut(&server, usize::MAX);
        let (status, stderr) = finish(restore).await;
        assert!(status.success(), "{stderr}");
        assert_eq!(link.passed() > 15 * MB, peer_moves, "{} bytes were sent", link.passed());
        assert_eq!(server.run("digest copy").ok(), trusted.to_string());
    }
}

#[tokio::test]
async fn a_snapshot_is_kept_only_until_it_is_released_displaced_or_expired() {
    async fn export(client: &mut Client, request: pb::ExportRequest) -> Result<Vec<pb::ExportResponse>, tonic::Status> {
        drain(client.export(request).await?.into_inner()).await
    }
    /// Downloads a snapshot, and returns the request that goes on with it.
    async fn download(client: &mut Client) -> pb::ExportRequest {
        let replies = export(client, pb::ExportRequest { resumable: true, ..Default::default() }).await.unwrap();
        let pb::ExportStart { ticket, snapshot_id, height, size, .. } = replies[0].start.clone().unwrap();
        assert_eq!(replies.iter().map(|reply| reply.data.len() as u64).sum::<u64>(), size);
        let resume = pb::ExportResume { ticket, snapshot_id, offset: size / 2 };
        pb::ExportRequest { height: Some(height), resume: Some(resume), ..Default::default() }
    }

    let server = Home::new("store.reorg_window = 0\nlimits.exports = 1").serve();
    let mut client = server.client().await;
    extend(&server, 1..=10, 10).await;
    let displaced = download(&mut client).await;
    let mut released = displaced;
    for _ in 0..2 {
        released = download(&mut client).await;
    }
    extend(&server, 11..=30, 10).await;
    refused(export(&mut client, displaced).await, Code::NotFound, "no longer has that snapshot");
    export(&mut client, released).await.unwrap();
    refused(export(&mut client, pb::ExportRequest { height: None, ..released }).await, Code::InvalidArgument, "height");
    let resume = released.resume.unwrap();
    let beyond = pb::ExportRequest { resume: Some(pb::ExportResume { offset: u64::MAX, ..resume }), ..released };
    refused(export(&mut client, beyond).await, Code::InvalidArgument, "beyond the snapshot");
    client.release_export(pb::ReleaseExportRequest { ticket: resume.ticket }).await.unwrap();
    refused(export(&mut client, released).await, Code::NotFound, "no longer has that snapshot");

    let server = Home::new("store.reorg_window = 0\nlimits.export_resume_time = '1ms'").serve();
    let mut client = server.client().await;
    extend(&server, 1..=10, 10).await;
    let expired = download(&mut client).await;
    extend(&server, 11..=30, 10).await;
    // Each call that succeeds starts the time anew, so the server must get a turn between two of them.
    eventually("the snapshot expires", async || {
        tokio::time::sleep(std::time::Duration::from_millis(700)).await;
        export(&mut client, expired).await.is_err_and(|status| status.code() == Code::NotFound)
    })
    .await;
}

#[tokio::test]
async fn an_interrupted_snapshot_command_leaves_nothing_that_the_next_run_does_not_clear() {
    let (server, trusted) = large_server("").await;
    let home = &server.home;
    server.run("snapshot create URL file").ok();
    let file = fs::read(home.path("file")).unwrap();
    let create = "snapshot create FROM place/out";
    let restore = &format!("snapshot restore FROM place/out --digest {trusted}")[..];

    for (line, from_stdin) in [(create, false), (restore, false), (restore, true)] {
        for signal in [Signal::TERM, Signal::INT, Signal::KILL] {
            // A shell that runs the tests in the background has them ignore SIGINT, and the command keeps to that.
            if signal == Signal::INT && ignores_sigint() {
                continue;
            }
            fs::create_dir(home.path("place")).unwrap();
            let link = MeteredLink::new(&server, 2 * MB);
            let mut process = start(home, &line.replace("FROM", if from_stdin { "-" } else { &link.url }));
            match from_stdin {
                true => process.0.stdin.as_mut().unwrap().write_all(&file[..3 * MB]).unwrap(),
                false => link.stalled().await,
            }
            let has_written = || space_used(&home.path("place"), std::process::id()) > 0;
            eventually("it has written something", async || has_written()).await;
            kill_process(Pid::from_child(&process.0), signal).unwrap();
            assert_eq!(finish(process).await.0.signal(), Some(signal.as_raw()));
            link.cut(&server, 0);
            assert_eq!(names(home, "place").is_empty(), signal != Signal::KILL, "{line}, {signal:?}");

            if signal == Signal::KILL {
                server.run(&line.replace("FROM", "URL")).ok();
                assert_eq!(names(home, "place"), ["out"]);
            }
            fs::remove_dir_all(home.path("place")).unwrap();
        }
    }
}

fn ignores_sigint() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap();
    u64::from_str_radix(mask.trim(), 16).unwrap() & 2 != 0
}

#[tokio::test]
async fn a_new_snapshot_leaves_a_running_one_and_other_files_alone() {
    let (server, _) = large_server("").await;
    fs::create_dir(server.home.path("place")).unwrap();
    let others = [".colestore-my-notes.partial", "download.partial"];
    others.iter().for_each(|name| server.home.write(&format!("place/{name}"), "mine"));
    let link = MeteredLink::new(&server, MB);
    let slow = start(&server.home, &format!("snapshot create {} place/slow", link.url));
    link.stalled().await;
    server.run("snapshot create URL place/quick").ok();
    link.cut(&server, usize::MAX);
    let (status, stderr) = finish(slow).await;
    assert!(status.success(), "{stderr}");
    assert_eq!(names(&server.home, "place"), [others[0], others[1], "quick", "slow"]);
    let read = |name| fs::read(server.home.path(name)).unwrap();
    assert!(read("place/slow") == read("place/quick"));
}
