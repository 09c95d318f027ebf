//! `ProveKeyRange`, `Diff`, and the writes of old blocks.

use colestore::{KeyRange, Query, verify_key_page};
use colestore_server::wire::encode_key_range;
use tonic::Code;

use crate::common::chain::Generator;
use crate::common::model::Model;
use crate::common::presets::compact;
use crate::harness::pb::prove_key_range_request::Query as Asked;
use crate::harness::*;
use crate::proofs::dense_chain;

fn diff_request(from: u64, to_height: Option<u64>) -> pb::DiffRequest {
    pb::DiffRequest { keys: None, from_height: Some(from), to_height }
}

#[tokio::test]
async fn proofs_diffs_and_old_blocks_are_the_models_under_both_presets() {
    for params in [small_params(), compact(small_params())] {
        let blocks = dense_chain(&mut Generator::new(1));
        let model = Model::with_blocks(params, &blocks);
        let server = Home::with_params(params, "store.reorg_window = 8").serve();
        let mut client = server.client().await;
        client
            .commit_many(pb::CommitManyRequest { blocks: blocks.iter().map(encode).collect(), parent_digest: None })
            .await
            .unwrap();

        let range = KeyRange::prefix("filler");
        let heights = Asked::Heights(pb::HeightRange { from_height: 5, to_height: 50 });
        for (query, asked, max_keys) in [
            (Query::Latest, None, 0),
            (Query::At(9), Some(Asked::AtHeight(9)), 7),
            (Query::Range { from: 5, to: 50 }, Some(heights), 30),
        ] {
            let keys = Some(encode_key_range(&range));
            let request = pb::ProveKeyRangeRequest { keys, query: asked, against: at(55), max_keys, max_bytes: 0 };
            let reply = client.prove_key_range(request).await.unwrap().into_inner();
            assert_eq!((reply.height, digest(&reply.digest)), (Some(55), model.digest_at(55)));
            let max_keys = if max_keys == 0 { usize::MAX } else { max_keys as usize };
            assert!(reply.proof == model.prove_key_page(&range, query, 55, max_keys, usize::MAX), "{query:?}");
        }

        for (from, to) in [(3, Some(5)), (2, None), (60, None)] {
            let replies = drain(client.diff(diff_request(from, to)).await.unwrap().into_inner()).await.unwrap();
            let to = to.unwrap_or(60);
            assert_eq!(replies[0].to_height, to);
            let change = |key: &colestore::Bytes| pb::KeyChange {
                key: key.clone(),
                old_value: model.get_at(key, from),
                new_value: model.get_at(key, to),
            };
            let expected = model.keys().map(change).filter(|change| change.old_value != change.new_value);
            assert!(replies.into_iter().flat_map(|reply| reply.changes).eq(expected), "{from} to {to}");
        }

        let old =
            client.get_block(pb::GetBlockRequest { height: Some(4), with_writes: true }).await.unwrap().into_inner();
        let writes =
            model.entries(4, 4).into_iter().map(|it| pb::Write { key: it.key.clone(), value: it.value.clone() });
        assert!(old.block.unwrap().writes.into_iter().eq(writes));
        assert_eq!(digest(&old.info.unwrap().digest), model.digest_at(4));
        let subscription = pb::SubscribeRequest { from_height: Some(4), with_writes: true, known: Vec::new() };
        refused(client.subscribe(subscription).await.unwrap().into_inner().message().await, Code::OutOfRange, "window");
    }
}

#[tokio::test]
async fn the_servers_limits_end_a_page_early_and_split_a_diff() {
    let server = Home::new("limits = { range_keys = 5, message_bytes = '1MiB' }").serve();
    let mut client = server.client().await;
    commit(&mut client, &bulky(1, 20, 10)).await;
    for (height, key) in (2..).zip(["long1", "long2", "long3"]) {
        commit(&mut client, &one(height, key, vec![7; 600 << 10])).await;
    }
    for (prefix, keys) in [("key", 5), ("long", 1)] {
        let range = KeyRange::prefix(prefix);
        let request =
            pb::ProveKeyRangeRequest { keys: Some(encode_key_range(&range)), max_keys: 9, ..Default::default() };
        let reply = client.prove_key_range(request).await.unwrap().into_inner();
        let page = verify_key_page(&reply.proof, &digest(&reply.digest), &range, Query::Latest).unwrap();
        assert!(page.answers.len() == keys && page.rest.is_some(), "{prefix}");
    }
    server.run("prove URL --prefix key --out proof").fails(2, "page through them with --limit");
    assert!(!server.home.path("proof").exists());
    let replies = drain(client.diff(diff_request(1, None)).await.unwrap().into_inner()).await.unwrap();
    assert_eq!(replies.iter().map(|reply| reply.changes.len()).sum::<usize>(), 3);

    let backwards = Some(pb::KeyRange { start: bytes("b"), end: Some(bytes("a")) });
    let request = pb::ProveKeyRangeRequest { keys: backwards, ..Default::default() };
    refused(client.prove_key_range(request).await, Code::InvalidArgument, "ends before it starts");
    refused(client.diff(pb::DiffRequest::default()).await, Code::InvalidArgument, "no `from_height`");
    refused(client.diff(diff_request(1, Some(5))).await, Code::FailedPrecondition, "not committed");
}
