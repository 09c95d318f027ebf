//! `prove` and `verify` for a list of keys.

use serde_json::json;

use crate::sandbox::Sandbox;

#[test]
fn a_list_is_answered_in_the_verifiers_order() {
    let sandbox = Sandbox::with_sample();
    let digest = sandbox.ok("prove s carol alice bob alice --out list");
    let verify = format!("verify list --digest {digest} --text --key bob --key carol --key alice");
    assert_eq!(sandbox.ok(&verify), "bob absent\ncarol 80\nalice 60");
    assert!(sandbox.ok(&format!("{verify} --json")).starts_with("{\"key\":\"bob\",\"value\":null}\n"));
    sandbox.run(&format!("{verify} --key dave")).exits(1).says("made for another key");
    sandbox.run(&format!("{verify} --at 4")).exits(1).says("made for another key");
}

#[test]
fn each_version_in_a_range_is_printed_with_its_key() {
    let sandbox = Sandbox::with_sample();
    let digest = sandbox.ok("prove s bob nobody carol --from 2 --out list");
    let lines =
        sandbox.ok(&format!("verify list --digest {digest} --from 2 --text --key carol --key nobody --key bob"));
    assert_eq!(lines, "carol 2 30\ncarol 4 80\nbob 4 deleted");

    sandbox.ok("prove s bob --list --from 2 --out one");
    let line = sandbox.json(&format!("verify one --digest {digest} --from 2 --text --key bob --list"));
    assert_eq!(line, json!({"key": "bob", "height": 4, "value": null}));
}

#[test]
fn a_proof_in_the_other_form_is_rejected_by_name() {
    let sandbox = Sandbox::with_sample();
    let digest = sandbox.ok("prove s alice --out single");
    sandbox.ok("prove s alice --list --out list");
    sandbox.run(&format!("verify list --digest {digest} --key alice")).exits(1).says("about a list of keys");
    sandbox.run(&format!("verify single --digest {digest} --key alice --list")).exits(1).says("about one key");
}

#[test]
fn a_list_has_at_most_1024_keys() {
    let sandbox = Sandbox::with_sample();
    let keys = |count, flag| (0..count).map(|number| format!(" {flag} k{number}")).collect::<String>();
    let digest = sandbox.ok(&format!("prove s --out list {}", keys(1024, "")));
    assert_eq!(sandbox.ok(&format!("verify list --digest {digest} {}", keys(1024, "--key"))).lines().count(), 1024);
    sandbox.run(&format!("prove s --out list {}", keys(1025, ""))).exits(2).says("at most 1024 keys, not 1025");
    sandbox.run(&format!("verify list --digest {digest} {}", keys(1025, "--key"))).exits(2).says("at most 1024 keys");
}
