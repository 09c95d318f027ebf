//! The stream of commits and rewinds, and how a subscriber resumes it.

use colestore::{Block, Height};
use tonic::{Code, Status, Streaming};

use crate::common::{chain::Generator, seeds::seeds};
use crate::harness::pb::subscribe_response::Event;
use crate::harness::*;

type Events = Streaming<pb::SubscribeResponse>;

async fn resume(client: &mut Client, known: &[&pb::BlockInfo]) -> Result<Events, Status> {
    let request = pb::SubscribeRequest { known: known.iter().copied().cloned().collect(), ..Default::default() };
    Ok(client.subscribe(request).await?.into_inner())
}

/// The next events, as `+5` for a commit and `<5` for a rewind.
async fn next(events: &mut Events, count: usize) -> String {
    let mut seen = Vec::new();
    for _ in 0..count {
        seen.push(match events.message().await.unwrap().unwrap().event.unwrap() {
            Event::Committed(info) => format!("+{}", info.height),
            Event::Rewound(info) => format!("<{}", info.height),
        });
    }
    seen.join(" ")
}

async fn info(client: &mut Client, height: Height) -> pb::BlockInfo {
    let request = pb::GetBlockRequest { height: Some(height), with_writes: false };
    client.get_block(request).await.unwrap().into_inner().info.unwrap()
}

async fn extend(client: &mut Client, heights: std::ops::RangeInclusive<Height>, fork: &str) {
    commit_all(client, &heights.map(|height| one(height, "fork", fork)).collect::<Vec<_>>()).await;
}

#[tokio::test]
async fn a_follower_that_applies_the_stream_reaches_the_same_digest() {
    for seed in seeds(1) {
        println!("seed {seed}");
        let leader = Home::new("").serve();
        let follower = Home::new("").serve();
        let mut writer = leader.client().await;
        let mut copy = follower.client().await;
        let request = pb::SubscribeRequest { with_writes: true, ..Default::default() };
        let mut events = leader.client().await.subscribe(request).await.unwrap().into_inner();

        let lead = async {
            let mut generator = Generator::new(seed);
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut tip = 1009;
            commit_all(&mut writer, &generator.blocks(1000, 10)).await;
            for _ in 0..40 {
                let ancestor = (tip - rng.u64(0..5)).max(1000);
                let count = rng.u64(1..8);
                let blocks = generator.blocks(ancestor + 1, count);
                if rng.bool() {
                    let blocks = blocks.iter().map(encode).collect();
                    writer.switch_fork(pb::SwitchForkRequest { ancestor: Some(ancestor), blocks }).await.unwrap();
                } else {
                    rewind(&mut writer, ancestor).await.unwrap();
                    commit_all(&mut writer, &blocks).await;
                }
                tip = ancestor + count;
            }
            commit(&mut writer, Block::new(tip + 1).set_metadata("the end")).await
        };
        let follow = async {
            loop {
                let message = events.message().await.unwrap().unwrap();
                match message.event.unwrap() {
                    Event::Rewound(to) => assert_eq!(rewind(&mut copy, to.height).await.unwrap(), digest(&to.digest)),
                    Event::Committed(info) => {
                        let request = pb::CommitRequest { block: message.block, parent_digest: None };
                        let done = copy.commit(request).await.unwrap().into_inner();
                        assert_eq!((done.height, &done.digest, done.repeated), (info.height, &info.digest, false));
                        if info.metadata == "the end" {
                            return digest(&done.digest);
                        }
                    }
                }
            }
        };
        let (led, followed) = tokio::join!(lead, follow);
        assert_eq!(led, followed);
    }
}

#[tokio::test]
async fn a_subscriber_resumes_across_rewinds_and_a_restart() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    extend(&mut client, 1..=6, "first").await;
    let second = info(&mut client, 2).await;
    let fourth = info(&mut client, 4).await;
    let sixth = info(&mut client, 6).await;
    assert_eq!(next(&mut resume(&mut client, &[&fourth]).await.unwrap(), 2).await, "+5 +6");

    let mut live = resume(&mut client, &[]).await.unwrap();
    rewind(&mut client, 5).await.unwrap();
    assert_eq!(next(&mut live, 1).await, "<5");
    rewind(&mut client, 3).await.unwrap();
    extend(&mut client, 4..=5, "second").await;
    assert_eq!(next(&mut live, 3).await, "<3 +4 +5");
    assert_eq!(next(&mut resume(&mut client, &[&sixth]).await.unwrap(), 3).await, "<3 +4 +5");

    let server = server.stop().await.serve();
    refused(live.message().await, Code::Unavailable, "stopping");
    let mut client = server.client().await;
    refused(resume(&mut client, &[&fourth]).await, Code::Aborted, "name older blocks");
    refused(resume(&mut client, &[&sixth]).await, Code::FailedPrecondition, "not committed");
    assert_eq!(next(&mut resume(&mut client, &[&sixth, &fourth, &second]).await.unwrap(), 4).await, "<2 +3 +4 +5");

    let request = pb::SubscribeRequest { known: vec![second], with_writes: true, from_height: None };
    let first = client.subscribe(request).await.unwrap().into_inner().message().await.unwrap().unwrap();
    assert_eq!(first.block, Some(encode(&one(3, "fork", "first"))));
}

#[tokio::test]
async fn forks_of_empty_blocks_are_told_apart_by_metadata() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit(&mut client, &one(1, "a", "1")).await;
    commit(&mut client, Block::new(2).set_metadata("left")).await;
    let left = info(&mut client, 2).await;
    rewind(&mut client, 1).await.unwrap();
    commit(&mut client, Block::new(2).set_metadata("right")).await;
    commit(&mut client, &Block::new(3)).await;
    assert_eq!(next(&mut resume(&mut client, &[&left]).await.unwrap(), 3).await, "<1 +2 +3");
}

#[tokio::test]
async fn a_start_outside_the_chain_is_clamped_only_if_nothing_is_missed() {
    let server = Home::new("store.reorg_window = 2").serve();
    let mut client = server.client().await;
    extend(&mut client, 100..=199, "only").await;
    let from = |height| pb::SubscribeRequest { from_height: Some(height), ..Default::default() };
    let all = (100..=199).map(|height| format!("+{height}")).collect::<Vec<_>>().join(" ");
    assert_eq!(next(&mut client.subscribe(from(0)).await.unwrap().into_inner(), 100).await, all);
    refused(client.subscribe(from(201)).await, Code::FailedPrecondition, "not committed");
    client.prune(pb::PruneRequest { keep_blocks: 5 }).await.unwrap();
    for height in [0, 150] {
        let first = async { client.subscribe(from(height)).await?.into_inner().message().await };
        refused(first.await, Code::OutOfRange, "pruned");
    }
}

#[tokio::test]
async fn a_subscriber_that_pauses_keeps_its_connection_and_a_backlog_shares_frames() {
    const BLOCKS: u64 = 400;
    let server = Home::new("").serve();
    // With this window, `h2` gives a connection up when about 150 small frames are unread.
    let endpoint = server.endpoint().initial_connection_window_size(65_535).initial_stream_window_size(65_535);
    let mut paused = resume(&mut Client::new(endpoint.connect().await.unwrap()), &[]).await.unwrap();
    let mut client = server.client().await;
    let mut live = resume(&mut client, &[]).await.unwrap();
    for height in 1..=BLOCKS {
        commit(&mut client, &Block::new(height)).await;
        // Waiting for each event keeps the server from sending two in one frame.
        next(&mut live, 1).await;
    }
    assert!(next(&mut paused, BLOCKS as usize).await.ends_with(&format!("+{BLOCKS}")));

    let request = pb::SubscribeRequest { from_height: Some(1), ..Default::default() };
    let mut frames = crate::deadlines::raw_call(&server, "Subscribe", request, "1H").await.into_body();
    let first = frames.data().await.unwrap().unwrap();
    assert!(first.len() > 2000, "the first frame has {} bytes, which is only a few events", first.len());
}
