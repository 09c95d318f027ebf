//! `snapshot create` to a new file and over an old one, and `snapshot restore`. The source is on the other device, so
//! that its syncs do not stand in for theirs.

use serde_json::Value;

use super::{Aftermath, Plan};
use crate::chain::Chain;
use crate::machine::Machine;
use crate::server::{Server, check, examine_store};

const FILE: &str = "disk0/state.snapshot";
const COPY: &str = "disk0/restored/store";

pub fn record(machine: &Machine, plan: &Plan) {
    let rng = &mut plan.rng();
    let mut chain = Chain::default();
    let source = Server::start(machine, "disk1/source", 7600, &plan.params().1);
    for blocks in [12, 28] {
        source.extend(&mut chain, blocks, rng);
        let create = || machine.run(&format!("colestore snapshot create {} {FILE}", source.url)).ok();
        machine.focused(|| machine.call(FILE, vec![chain.to_json()], create));
    }
    source.stop();
    machine.focused(|| machine.call(COPY, vec![chain.to_json()], || restore(machine, plan, &chain, COPY)));
}

fn restore(machine: &Machine, plan: &Plan, chain: &Chain, dir: &str) {
    let (digest, height) = (chain.model(plan.params().0).digest(), chain.height().unwrap());
    machine.run(&format!("colestore snapshot restore {FILE} {dir} --digest {digest} --at {height}")).ok();
}

pub fn examine(aftermath: &Aftermath, plan: &Plan) {
    let machine = &aftermath.machine;
    let allowed = aftermath.allowed(FILE);
    if !machine.exists(FILE) {
        return assert!(allowed[0].is_null(), "acknowledged state lost: the snapshot file is missing");
    }
    let inspected = machine.run(&format!("colestore snapshot inspect {FILE} --json"));
    assert_eq!(inspected.code, Some(0), "acknowledged state lost: the snapshot file is not whole: {inspected:?}");
    let height = serde_json::from_str::<Value>(&inspected.stdout).unwrap()["height"].as_u64();
    let chain = allowed.iter().map(Chain::from_json).find(|chain| chain.height() == height);
    let chain = chain.unwrap_or_else(|| panic!("acknowledged state lost: the snapshot file has block {height:?}"));

    // A restore that was cut short has left a whole store, or room for the next.
    if check(machine, COPY).is_none() {
        assert!(aftermath.allowed(COPY)[0].is_null(), "acknowledged state lost: the restored store is missing");
        if machine.exists(COPY) {
            (aftermath.count)("half restored");
        }
        restore(machine, plan, &chain, COPY);
    }
    examine_store(machine, COPY, &[chain.to_json()], &plan.params());
}
