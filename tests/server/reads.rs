//! Every read gives the model's answer.

use colestore::{Bytes, Height, Query, Version, verify};
use tonic::Code;

use crate::common::{chain::Generator, model::Model, seeds::seeds};
use crate::harness::pb::{prove_request, view::Base};
use crate::harness::*;

async fn history(client: &mut Client, request: pb::HistoryRequest) -> Vec<Version<Bytes>> {
    let replies = drain(client.history(request).await.unwrap().into_inner()).await.unwrap();
    replies.into_iter().flat_map(|reply| reply.versions).map(|v| Version { height: v.height, value: v.value }).collect()
}

async fn compare(client: &mut Client, model: &Model, keys: &[Bytes], height: Height) {
    let first = model.first_height().unwrap();
    let tip = model.height().unwrap();
    let batch = client.get_many(pb::GetManyRequest { keys: keys.to_vec(), view: at(height) }).await.unwrap();
    let values: Vec<_> = batch.into_inner().results.into_iter().map(|lookup| lookup.value).collect();
    assert_eq!(values, keys.iter().map(|key| model.get_at(key, height)).collect::<Vec<_>>());

    let all = scan(client, pb::ScanRequest { view: at(height), ..Default::default() }).await.unwrap();
    assert_eq!(all, model.scan_at(b"", height));
    for key in &keys[..6] {
        assert_eq!(get(client, key, at(height)).await.unwrap(), model.get_at(key, height));
        let request = pb::HistoryRequest { key: key.clone(), to_height: Some(height), ..Default::default() };
        assert_eq!(history(client, request).await, model.history(key, first, height));

        let range = pb::HeightRange { from_height: first, to_height: height };
        for (query, sent) in [
            (Query::Latest, None),
            (Query::At(height), Some(prove_request::Query::AtHeight(height))),
            (Query::Range { from: first, to: height }, Some(prove_request::Query::Range(range))),
        ] {
            for (against, view) in [(tip, None), (height, at(height))] {
                let request = pb::ProveRequest { key: key.clone(), query: sent, against: view };
                let reply = client.prove(request).await.unwrap().into_inner();
                assert_eq!((reply.height, digest(&reply.digest)), (Some(against), model.digest_at(against)));
                let answer = verify(&reply.proof, &model.digest_at(against), key, query).unwrap();
                assert_eq!(answer.versions(), model.answer(key, query, against));
            }
        }
    }
}

#[tokio::test]
async fn reads_from_a_cold_cache_match_the_model_on_both_back_ends() {
    for seed in seeds(1) {
        println!("seed {seed}");
        let mut generator = Generator::new(seed);
        let mut home = Home::new("");
        let mut model = Model::new(small_params());
        let server = home.serve();
        let mut client = server.client().await;
        for block in generator.chain(80) {
            assert_eq!(commit(&mut client, &block).await, model.commit(&block));
        }
        home = server.stop().await;

        for backend in ["uring", "sync"] {
            let server = home.serve_with(&["--io", backend]);
            let mut client = server.client().await;
            let keys: Vec<Bytes> = (0..300).map(|_| generator.probe_key().into()).collect();
            let tip = model.height().unwrap();
            for height in [tip, tip - 3, tip - 40, tip - 79] {
                compare(&mut client, &model, &keys, height).await;
            }
            assert!(status(&mut client).await.cache.unwrap().page_reads > 0);
            home = server.stop().await;
        }
    }
}

#[tokio::test]
async fn a_scan_keeps_to_its_prefix_bounds_and_limit() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    let keys: [&[u8]; 7] = [b"a", b"a\xff", b"a\xff\xff", b"b", b"ba", b"\xff", b"\xff\xff\x01"];
    let mut block = colestore::Block::new(1);
    for key in keys {
        block.put(key, "");
    }
    commit(&mut client, &block).await;
    let ends: Vec<&[u8]> = keys.into_iter().chain([&b""[..], b"c"]).collect();
    for &prefix in &ends {
        for (&start, &end) in ends.iter().flat_map(|start| ends.iter().map(move |end| (start, end))) {
            let limit = (prefix.len() + start.len() + end.len()) % 3;
            let from = bytes(start);
            let to = bytes(end);
            let request = pb::ScanRequest {
                prefix: bytes(prefix),
                start: from,
                end: to,
                limit: limit as u64,
                ..Default::default()
            };
            let found: Vec<_> = scan(&mut client, request).await.unwrap().into_iter().map(|(key, _)| key).collect();
            let wanted =
                keys.into_iter().filter(|k| k.starts_with(prefix) && *k >= start && (end.is_empty() || *k < end));
            let wanted: Vec<_> = wanted.take(if limit == 0 { usize::MAX } else { limit }).collect();
            assert_eq!(found, wanted, "{prefix:?} {start:?} {end:?} {limit}");
        }
    }
}

/// The core serves other calls after each message, so their number shows that it is not held.
#[tokio::test]
async fn a_scan_pauses_within_a_long_stretch_of_deleted_keys() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    let mut block = one(1, "first", "1");
    for key in 0..1000 {
        block.delete(format!("gone{key:0300}"));
    }
    commit(&mut client, block.put("last", "2").put("later", "3")).await;
    let request = pb::ScanRequest { limit: 2, ..Default::default() };
    let replies = drain(client.scan(request).await.unwrap().into_inner()).await.unwrap();
    assert!(replies.len() >= 9, "{} messages", replies.len());
    let keys: Vec<_> = replies.into_iter().flat_map(|reply| reply.pairs).map(|pair| pair.key).collect();
    assert_eq!(keys, ["first", "last"]);
}

#[tokio::test]
async fn absent_empty_pruned_and_future_are_four_answers() {
    let server = Home::new("store.reorg_window = 2").serve();
    let mut client = server.client().await;
    assert_eq!(get(&mut client, "key", None).await.unwrap(), None);
    refused(client.get_block(pb::GetBlockRequest::default()).await, Code::FailedPrecondition, "no blocks");
    for height in 1..=10 {
        commit(&mut client, &one(height, "key", "")).await;
    }
    let pruned = client.prune(pb::PruneRequest { keep_blocks: 3 }).await.unwrap().into_inner();
    assert_eq!(pruned.lowest_read, Some(8));
    assert_eq!(get(&mut client, "key", at(8)).await.unwrap(), Some(Bytes::new()));
    assert_eq!(get(&mut client, "other", at(8)).await.unwrap(), None);
    refused(get(&mut client, "key", at(7)).await, Code::OutOfRange, "pruned");
    refused(get(&mut client, "key", at(11)).await, Code::FailedPrecondition, "not committed");
    refused(get(&mut client, "", None).await, Code::InvalidArgument, "a key has 0 bytes");

    assert_eq!(status(&mut client).await.keep_blocks, Some(3));
    client.set_retention(pb::SetRetentionRequest { keep_blocks: None }).await.unwrap();
    assert_eq!(status(&mut client).await.keep_blocks, None);
}

#[tokio::test]
async fn a_pin_outlives_a_rewind_until_it_is_released() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit(&mut client, &one(1, "key", "first")).await;
    let pinned_digest = commit(&mut client, &one(2, "key", "pinned")).await;
    let pin = client.pin(pb::PinRequest::default()).await.unwrap().into_inner().pin;
    rewind(&mut client, 1).await.unwrap();
    commit(&mut client, &one(2, "key", "later")).await;

    let view = |height| Some(pb::View { base: Some(Base::Pin(pin)), height });
    assert_eq!(get(&mut client, "key", view(None)).await.unwrap().unwrap(), "pinned");
    assert_eq!(get(&mut client, "key", view(Some(1))).await.unwrap().unwrap(), "first");
    let request = pb::ProveRequest { key: bytes("key"), query: None, against: view(None) };
    let proof = client.prove(request).await.unwrap().into_inner().proof;
    assert_eq!(verify(&proof, &pinned_digest, b"key", Query::Latest).unwrap().value(), Some(&b"pinned"[..]));

    client.unpin(pb::UnpinRequest { pin }).await.unwrap();
    refused(get(&mut client, "key", view(None)).await, Code::NotFound, "open pins");
}

#[tokio::test]
async fn the_largest_value_and_a_blocks_writes_come_back_whole() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    let mut block = bulky(7, 1, colestore::MAX_VALUE_LEN);
    block.set_metadata("hash");
    let committed = commit(&mut client, &block).await;
    let value = get(&mut client, "key000000", None).await.unwrap();
    assert!(value.as_deref() == block.writes().next().unwrap().1);
    let reply = client.get_block(pb::GetBlockRequest { height: None, with_writes: true }).await.unwrap().into_inner();
    assert_eq!(reply.info, Some(pb::BlockInfo { height: 7, digest: bytes(committed), metadata: bytes("hash") }));
    assert!(reply.block == Some(encode(&block)));
}
