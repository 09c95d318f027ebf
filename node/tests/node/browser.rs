//! Pages in Chromium call the node, if their origin may.

use colestore_needs::needs;
use serde_json::{Value, json};

use crate::network::{Network, output};
use crate::tools;

#[needs("chromium", "playwright-core", "cast")]
#[test]
fn pages_on_localhost_and_the_listed_ones_may_call_and_no_others() {
    let network = Network::running("--validators 1 --cors https://other.test HTTP://Listed.test:80/");
    let hosts = ["localhost", "127.0.0.1", "listed.test", "unlisted.test", "localhost.unlisted.test"];
    let answers = output(tools::script("page.cjs").arg(network.url(0)).args(hosts));
    let [allowed, refused] = [json!({"http": 31337, "webSocket": 31337}), json!({"http": null, "webSocket": null})];
    assert_eq!(serde_json::from_str::<Value>(&answers).unwrap(), json!([allowed, allowed, allowed, refused, refused]));
}
