//! Commits, proposals and reorganisations, and what a retry of each does.

use colestore::{Block, Digest};
use tonic::{Code, Status};

use crate::common::model::Model;
use crate::harness::*;

async fn commit_on(client: &mut Client, block: &Block, parent: impl AsRef<[u8]>) -> Result<bool, Status> {
    let request = pb::CommitRequest { parent_digest: Some(bytes(parent)), ..commit_request(block) };
    Ok(client.commit(request).await?.into_inner().repeated)
}

pub async fn propose(client: &mut Client, block: &Block, on: Option<u64>) -> Result<(u64, Digest), Status> {
    let request = pb::ProposeRequest { block: Some(encode(block)), parent_proposal: on, parent_digest: None };
    let reply = client.propose(request).await?.into_inner();
    Ok((reply.proposal, digest(&reply.digest)))
}

pub async fn decide(client: &mut Client, proposal: u64) -> Result<bool, Status> {
    Ok(client.commit_proposal(pb::CommitProposalRequest { proposal }).await?.into_inner().repeated)
}

#[tokio::test]
async fn a_retry_is_safe_and_a_conflicting_commit_is_refused() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    let blocks = [one(5, "a", "1"), one(6, "a", "2"), one(7, "a", "3")];
    let model = Model::with_blocks(small_params(), &blocks);
    let parents = [Model::new(small_params()).digest(), model.digest_at(5), model.digest_at(6)];
    for (block, parent) in blocks.iter().zip(parents) {
        refused(commit_on(&mut client, block, [9; 32]).await, Code::Aborted, "parent digest");
        assert!(!commit_on(&mut client, block, parent).await.unwrap());
    }
    for (block, parent) in blocks.iter().zip(parents) {
        assert!(commit_on(&mut client, block, parent).await.unwrap());
    }
    refused(commit_on(&mut client, &blocks[2], parents[1]).await, Code::Aborted, "parent digest");
    refused(commit_on(&mut client, &one(7, "a", "other"), parents[2]).await, Code::Aborted, "different block");
    refused(commit_on(&mut client, &one(9, "a", "gap"), model.digest()).await, Code::InvalidArgument, "gap");
    assert_eq!(digest(&status(&mut client).await.digest), model.digest());
}

#[tokio::test]
async fn many_blocks_get_their_digests_and_a_retry_goes_on() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    let blocks = crate::common::chain::Generator::new(1).blocks(1, 30);
    let model = Model::with_blocks(small_params(), &blocks);
    let request = |blocks: &[Block], parent: Option<Digest>| pb::CommitManyRequest {
        blocks: blocks.iter().map(encode).collect(),
        parent_digest: parent.map(|parent| bytes(parent.0)),
    };
    client.commit_many(request(&blocks[..10], None)).await.unwrap();
    refused(client.commit_many(request(&blocks[11..], None)).await, Code::InvalidArgument, "gap");
    refused(client.commit_many(request(&blocks[10..], Some(Digest([9; 32])))).await, Code::Aborted, "parent digest");

    let reply = client.commit_many(request(&blocks[5..], Some(model.digest_at(5)))).await.unwrap().into_inner();
    let found = reply.blocks.iter().map(|done| (done.height, digest(&done.digest), done.repeated));
    assert!(found.eq((6..=30).map(|height| (height, model.digest_at(height), height <= 10))));
}

#[tokio::test]
async fn an_import_shares_syncs_and_goes_block_by_block_where_a_batch_is_too_large() {
    // The last block fits in a mebibyte alone, but not with the empty blocks before it.
    let value = "v".repeat((1 << 20) - 80);
    let file = format!(r#"{{"height": 1, "writes": {{}}}} {{"height": 64, "writes": {{"key": "{value}"}}}}"#);
    for (config, has_room) in [("", true), ("limits.message_bytes = '1MiB'", false)] {
        let home = Home::new(config);
        home.write("blocks", &file);
        let server = home.serve();
        server.run("import URL blocks --fill-gaps").ok();
        assert_eq!(status(&mut server.client().await).await.height, Some(64));
        eventually("the commits are counted", async || server.metric("colestore_committed_blocks_total") == 64.0).await;
        assert_eq!(server.limit_hits("message_bytes") == 0.0, has_room);
        // The batches have 1, 1, 2, 4, 8, 16 and 32 blocks.
        assert!(!has_room || server.metric("colestore_commit_duration_seconds_count") <= 7.0);
    }
}

#[tokio::test]
async fn a_malformed_write_changes_nothing() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit_all(&mut client, &[one(0, "a", "0"), one(1, "a", "1")]).await;
    let invalid = Code::InvalidArgument;
    refused(client.commit(pb::CommitRequest::default()).await, invalid, "no `block`");
    refused(client.rewind(pb::RewindRequest::default()).await, invalid, "no `height`");
    refused(client.switch_fork(pb::SwitchForkRequest::default()).await, invalid, "no `ancestor`");
    refused(client.prune(pb::PruneRequest::default()).await, invalid, "");
    refused(commit_on(&mut client, &one(2, "a", "2"), [0; 31]).await, invalid, "32 bytes");
    for (key, metadata, cause) in [(0, 0, "0 bytes"), (1025, 0, "1025 bytes"), (1, 257, "metadata")] {
        let mut block = encode(&one(2, "a", "2"));
        block.writes.push(pb::Write { key: vec![1; key].into(), value: None });
        block.metadata = vec![1; metadata].into();
        refused(client.commit(pb::CommitRequest { block: Some(block), parent_digest: None }).await, invalid, cause);
    }
    let after = status(&mut client).await;
    assert_eq!((after.height, after.keep_blocks), (Some(1), None));
}

#[tokio::test]
async fn proposals_are_read_built_on_and_committed_in_order() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    let blocks = [one(1, "a", "1"), one(2, "a", "2"), one(3, "b", "3")];
    let model = Model::with_blocks(small_params(), &blocks);
    commit(&mut client, &blocks[0]).await;
    let (parent, _) = propose(&mut client, &blocks[1], None).await.unwrap();
    let (twin, twin_digest) = propose(&mut client, &blocks[1], None).await.unwrap();
    let (child, child_digest) = propose(&mut client, &blocks[2], Some(parent)).await.unwrap();
    let (nephew, _) = propose(&mut client, &blocks[2], Some(twin)).await.unwrap();
    assert_eq!((twin_digest, child_digest), (model.digest_at(2), model.digest_at(3)));

    let view = Some(pb::View { base: Some(pb::view::Base::Proposal(child)), height: None });
    assert_eq!(get(&mut client, "a", view).await.unwrap().unwrap(), "2");
    assert_eq!(get(&mut client, "a", None).await.unwrap().unwrap(), "1");

    refused(decide(&mut client, child).await, Code::Aborted, "not built on the newest");
    assert!(!decide(&mut client, parent).await.unwrap());
    assert!(decide(&mut client, parent).await.unwrap(), "a retry is recognised");
    refused(decide(&mut client, twin).await, Code::NotFound, "moved past it");
    refused(decide(&mut client, nephew).await, Code::Aborted, "not built on the newest");
    assert!(!decide(&mut client, child).await.unwrap());
    assert_eq!(digest(&status(&mut client).await.digest), model.digest());

    rewind(&mut client, 2).await.unwrap();
    refused(decide(&mut client, child).await, Code::NotFound, "open proposals");
    assert_eq!(server.metric("colestore_open_proposals"), 0.0);
}

#[tokio::test]
async fn a_fork_switch_is_all_or_nothing() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit_all(&mut client, &[one(1, "a", "1"), one(2, "a", "2"), one(3, "a", "3")]).await;
    let before = status(&mut client).await.digest;
    let switch =
        |blocks: &[Block]| pb::SwitchForkRequest { ancestor: Some(1), blocks: blocks.iter().map(encode).collect() };

    refused(client.switch_fork(switch(&[one(2, "b", "2"), one(4, "b", "4")])).await, Code::InvalidArgument, "");
    assert_eq!(status(&mut client).await.digest, before);

    let fork = [one(1, "a", "1"), one(2, "b", "2")];
    let reply = client.switch_fork(switch(&fork[1..])).await.unwrap().into_inner();
    assert_eq!((reply.height, digest(&reply.digest)), (2, Model::with_blocks(small_params(), &fork).digest()));
}

#[tokio::test]
async fn of_racing_writers_exactly_one_wins_each_height() {
    let server = Home::new("").serve();
    let mut clients = [server.client().await, server.client().await];
    let mut model = Model::new(small_params());
    for height in 1..=30 {
        let [left, right] = &mut clients;
        let parent = model.digest();
        let blocks = [one(height, "winner", "left"), one(height, "winner", "right")];
        let results = tokio::join!(commit_on(left, &blocks[0], parent), commit_on(right, &blocks[1], parent));
        assert_ne!(results.0.is_ok(), results.1.is_ok(), "{results:?}");
        model.commit(&blocks[usize::from(results.1.is_ok())]);
    }
    assert_eq!(digest(&status(&mut clients[0]).await.digest), model.digest());
}
