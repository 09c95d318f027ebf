//! The value cache, as an operator sees and sets it.

use serde_json::Value;

use crate::harness::*;

fn cache_of(server: &Served) -> Value {
    serde_json::from_str::<Value>(&server.run("status URL --json").ok()).unwrap()["cache"].take()
}

#[tokio::test]
async fn the_settings_fill_it_or_turn_it_off_and_the_status_and_metrics_show_it() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit(&mut client, &one(1, "alice", "100")).await;
    commit_all(&mut client, &(2..=6).map(|height| bulky(height, 24, 8)).collect::<Vec<_>>()).await;
    client.wait_for_merges(pb::WaitForMergesRequest {}).await.unwrap();
    drop(client);

    let home = server.stop().await;
    home.write("colestore.toml", "store.warm_cache = true");
    let server = home.serve();
    let is_warm = |cache: Value| cache["value_keys"] != 0 && cache["warming"] == false;
    eventually("the cache is warm", async || is_warm(cache_of(&server))).await;
    assert_eq!(server.run("get URL alice --text").ok(), "100");
    let cache = cache_of(&server);
    assert!(cache["value_hits"] == 1 && cache["value_misses"] == 0 && cache["value_bytes"] != 0, "{cache}");
    assert!(server.run("status URL").ok().contains("1 hits, 0 misses"));
    assert_eq!(server.metric("colestore_value_cache_hits_total"), 1.0);
    assert_eq!(Some(server.metric("colestore_value_cache_keys")), cache["value_keys"].as_f64());

    let home = server.stop().await;
    home.write("colestore.toml", "store.value_cache = false");
    let server = home.serve();
    (0..3).for_each(|_| assert_eq!(server.run("get URL alice --text").ok(), "100"));
    assert_eq!(cache_of(&server)["value_keys"], 0);
}
