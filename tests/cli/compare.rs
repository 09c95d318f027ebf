//! `compare` and `usage`.

use serde_json::{Value, json};

use crate::sandbox::{SMALL, Sandbox, chain};

/// The stores `a` and `b`, which share 20 blocks and then get these writes, a block for each.
fn forks(a: &[Value], b: &[Value]) -> Sandbox {
    let sandbox = Sandbox::new();
    for (store, blocks) in [("a", a), ("b", b)] {
        let own =
            (21..).zip(blocks).map(|(height, writes)| format!("{}\n", json!({"height": height, "writes": writes})));
        sandbox.write("blocks", chain(20).0.into_iter().chain(own).collect::<String>());
        sandbox.ok(&format!("import {store} blocks {SMALL}"));
    }
    sandbox
}

#[track_caller]
fn difference(sandbox: &Sandbox, stores: &str) -> Value {
    sandbox.run(&format!("compare {stores} --json --text")).exits(1).stdout.parse().unwrap()
}

#[test]
fn a_store_agrees_with_one_that_is_only_ahead() {
    let sandbox = forks(&[], &[json!({"x": "1"})]);
    assert_eq!(sandbox.json("compare a b"), json!({"same": true, "height": 20, "digest": sandbox.ok("digest a")}));
    sandbox.ok("compare b b");
    sandbox.ok("prune b --keep 1");
    sandbox.run("compare a b").exits(3).says("the first has 1 to 20, and the second has 21 to 21");
    sandbox.ok("init empty");
    sandbox.run("compare empty a").exits(3).says("the first has none");
}

#[test]
fn the_first_height_that_differs_is_shown_with_the_writes_that_differ() {
    let later = json!({"later": "1"});
    let sandbox = forks(
        &[json!({}), json!({"both": "1", "gone": null, "only": "a", "value": "1"}), later.clone(), later.clone()],
        &[json!({}), json!({"both": "1", "gone": "unwritten", "value": "2"}), later],
    );
    let text = sandbox.run("compare a b --text").exits(1).stdout;
    let writes: Vec<_> = text.lines().filter_map(|line| Some(line.strip_prefix("write ")?.trim())).collect();
    assert_eq!(writes, ["gone deleted 0x756e7772697474656e", "only a unwritten", "value 1 2"]);

    let found = difference(&sandbox, "a b");
    assert_eq!([&found["height"], &found["first_difference"]], [23, 22]);
    assert_eq!([&found["cause"], &found["differing_key"]], ["writes", "gone"]);
    assert_eq!(found["digests"], json!([sandbox.ok("digest a --at 22"), sandbox.ok("digest b --at 22")]));
    assert_eq!(found["writes"][1], json!({"key": "only", "first": {"value": "a"}, "second": null}));
}

#[test]
fn digests_that_differ_over_equal_states_are_explained() {
    let explains = |sandbox: &Sandbox, stores: &str, cause: &str, words: &str| {
        let found = difference(sandbox, stores);
        assert_eq!((&found["cause"], &found["differing_key"]), (&json!(cause), &Value::Null), "{found}");
        let text = sandbox.run(&format!("compare {stores}")).stdout;
        assert!(text.contains(words) && text.contains("equal at height"), "{text}");
    };
    let put = json!({"x": "1"});
    let rewritten = forks(&[put.clone(), json!({"x": "1", "never": null})], &[put.clone(), json!({})]);
    explains(&rewritten, "a b", "writes_without_effect", "a write that changed nothing");
    let late = forks(&[put.clone(), json!({})], &[json!({}), put]);
    explains(&late, "a b", "writes", "different writes");

    late.write("state", late.ok("export a"));
    late.ok(&format!("import moved state {SMALL}"));
    explains(&late, "a moved", "earlier_blocks", "may have parted earlier");
    late.write("blocks", late.ok("export a --from 0"));
    late.ok("import other blocks --group-size 200 --size-ratio 4");
    explains(&late, "a other", "parameters", "is 4, not 3");
}

#[test]
fn stores_that_parted_below_a_pruning_floor_say_so() {
    let sandbox = forks(&[json!({"x": "1"}), json!({}), json!({})], &[json!({"x": "2"}), json!({}), json!({})]);
    sandbox.ok("prune b --keep 2");
    let found = difference(&sandbox, "a b");
    assert_eq!((&found["first_difference"], &found["writes"]), (&json!(22), &json!([])));
    assert_eq!([&found["cause"], &found["differing_key"]], ["earlier_blocks", "x"]);
}

#[test]
fn usage_puts_the_prefix_with_the_most_history_first() {
    let sandbox = Sandbox::new();
    let first = json!({"height": 1, "writes": {"big/1": "1234567890", "big/2": "1234567890", "b": "", "old/1": "1"}});
    let later = (2..=11).map(|height| format!("\n{}", json!({"height": height, "writes": {"hot/1": "12345"}})));
    let last = json!({"height": 12, "writes": {"old/1": null}});
    sandbox.write("blocks", format!("{first}{}\n{last}", later.collect::<String>()));
    sandbox.ok("import s blocks");
    assert_eq!(sandbox.ok("usage s --depth 4 --text"), "hot/ 1 10 100\nbig/ 2 30 30\nold/ 0 0 11\nb 1 1 1");
    assert_eq!(sandbox.ok("usage s --prefix big/ --text"), "big/1 1 15 15\nbig/2 1 15 15");
    let total = json!({"prefix": "0x", "live_keys": 4, "live_bytes": 41, "bytes_with_history": 142});
    assert_eq!(sandbox.json("usage s --depth 0"), total);
    sandbox.run("usage s --prefix big/ --depth 1021").exits(2).says("a key has at most 1024");
}
