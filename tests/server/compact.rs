//! A server under the `compact` preset, with eras of a few blocks.

use colestore::{Bytes, Params, Query, verify};
use serde_json::{Value, json};
use tonic::Code;

use crate::common::chain::{Generator, HOT_KEY, with_eras};
use crate::common::model::Model;
use crate::harness::pb::prove_request;
use crate::harness::*;
use crate::proofs::{dense_chain, lists_match_the_model};

/// No parameter of eras has its default, so a field that is lost on the way shows.
pub const TINY_ERAS: &str = "consensus = { preset = 'compact', group_size = 24, size_ratio = 2, merge_delay = 1, \
                             era_ratio = 16, min_era_length = 2, bucket_size = 2, fingerprint_bits = 5 }\n";

fn tiny_eras() -> Params {
    let mut params = with_eras(small_params(), 16, 2);
    let eras = params.eras.as_mut().unwrap();
    eras.bucket_size = 2;
    eras.fingerprint_bits = 5;
    params
}

pub async fn eras(server: &Served) -> pb::EraStatus {
    status(&mut server.client().await).await.eras.unwrap()
}

#[tokio::test]
async fn reads_and_proofs_match_the_model_in_every_era_after_a_restart() {
    let mut generator = Generator::new(2);
    let blocks = dense_chain(&mut generator);
    let model = Model::with_blocks(tiny_eras(), &blocks);
    let server = Home::without_store(&format!("{TINY_ERAS}store.reorg_window = 8")).serve();
    commit_all(&mut server.client().await, &blocks).await;
    let server = server.stop().await.serve();
    assert!(eras(&server).await.kept_eras >= 5, "{:?}", eras(&server).await);

    let mut client = server.client().await;
    for height in 1..=60 {
        for key in [HOT_KEY.to_vec(), generator.probe_key()] {
            assert_eq!(get(&mut client, &key, at(height)).await.unwrap(), model.get_at(&key, height));
            let query = Some(prove_request::Query::AtHeight(height));
            let reply = client.prove(pb::ProveRequest { key: bytes(&key), query, against: None }).await.unwrap();
            let answer = verify(&reply.into_inner().proof, &model.digest(), &key, Query::At(height)).unwrap();
            assert_eq!(answer.versions(), model.answer(&key, Query::At(height), 60));
        }
    }
    for height in [3, 30, 60] {
        let request = pb::GetManyRequest { keys: vec![bytes(HOT_KEY)], view: at(height) };
        assert_eq!(
            client.get_many(request).await.unwrap().into_inner().results[0].value,
            model.get_at(HOT_KEY, height)
        );
        let block = client.get_block(pb::GetBlockRequest { height: Some(height), with_writes: false }).await.unwrap();
        assert_eq!(digest(&block.into_inner().info.unwrap().digest), model.digest_at(height));
        let request = pb::ScanRequest { view: at(height), ..Default::default() };
        assert_eq!(scan(&mut client, request).await.unwrap(), model.scan_at(b"", height));
    }
    let request = pb::HistoryRequest { key: bytes(HOT_KEY), ..Default::default() };
    let replies = drain(client.history(request).await.unwrap().into_inner()).await.unwrap();
    let versions: Vec<(u64, Option<Bytes>)> =
        replies.into_iter().flat_map(|reply| reply.versions).map(|version| (version.height, version.value)).collect();
    let expected = model.history(HOT_KEY, 1, 60).into_iter().map(|version| (version.height, version.value));
    assert_eq!(versions, expected.collect::<Vec<_>>());
    lists_match_the_model(&mut client, &model, &mut generator).await;

    assert_eq!(rewind(&mut client, 10).await.unwrap(), model.digest_at(10));
    commit_all(&mut client, &blocks[10..]).await;
    assert_eq!(digest(&status(&mut client).await.digest), model.digest());
}

#[tokio::test]
async fn the_status_and_the_gauges_show_the_eras_and_what_pruning_frees() {
    let server = Home::without_store(&format!("{TINY_ERAS}store.reorg_window = 1")).serve();
    let mut client = server.client().await;
    // Each block seals a group of the same 24 keys, and each era has two groups. The last block's group is waiting.
    commit_all(&mut client, &(1..=20).map(|height| bulky(height, 24, 8)).collect::<Vec<_>>()).await;
    client.wait_for_merges(pb::WaitForMergesRequest {}).await.unwrap();
    let before = eras(&server).await;
    assert_eq!((before.open_index, before.open_groups, before.expected_groups), (9, 1, 2));
    assert_eq!((before.retired_eras, before.kept_eras), (8, 8));
    for (series, value) in [
        ("colestore_era_index", 9),
        ("colestore_era_groups", 1),
        ("colestore_era_expected_groups", 2),
        ("colestore_retired_eras", 8),
        ("colestore_kept_eras", 8),
        ("colestore_era_runs{part=\"closed\"}", 2),
        ("colestore_era_keys{part=\"open\"}", 24),
        ("colestore_era_keys{part=\"closed\"}", 48),
        ("colestore_era_keys{part=\"bottom\"}", 24),
        ("colestore_era_bytes{part=\"bottom\"}", before.bottom.unwrap().bytes),
    ] {
        assert_eq!(server.metric(series), value as f64, "{series}");
    }
    assert!(
        server.metric("colestore_kept_eras_bytes") > 0.0 && server.metric("colestore_directory_memory_bytes") > 0.0
    );

    client.prune(pb::PruneRequest { keep_blocks: 2 }).await.unwrap();
    let after = eras(&server).await;
    assert_eq!((after.retired_eras, after.kept_eras, after.kept_bytes), (8, 0, 0));
    refused(get(&mut client, "key000000", at(10)).await, Code::OutOfRange, "pruned");

    let parse = |ran: Ran| serde_json::from_str::<Value>(&ran.ok()).unwrap();
    let remote = parse(server.run("status URL --json"));
    let direct = parse(server.stop().await.run("status store --json"));
    assert_eq!(
        remote["params"]["eras"],
        json!({"ratio": 16, "min_length": 2, "bucket_size": 2, "fingerprint_bits": 5})
    );
    assert_eq!(remote["params"], direct["params"]);
    for field in
        ["open_index", "open_groups", "expected_groups", "open", "closed", "bottom", "retired_eras", "kept_eras"]
    {
        assert!(
            !direct["eras"][field].is_null() && remote["eras"][field] == direct["eras"][field],
            "{remote} {direct}"
        );
    }
}
