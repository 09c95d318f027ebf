//! Backups in a directory: snapshots, blocks, a fork and a prune, and then a restore. The source is on the other device,
//! so that its syncs do not stand in for theirs.

use serde_json::Value;

use super::{Aftermath, Plan};
use crate::chain::{Chain, outcomes};
use crate::harness::pb;
use crate::machine::Machine;
use crate::server::{Server, check, examine_store};

const TARGET: &str = "disk0/backups/chain";
const COPY: &str = "disk0/restored/store";

pub fn record(machine: &Machine, plan: &Plan) {
    let rng = &mut plan.rng();
    let mut chain = Chain::default();
    let source = Server::start(machine, "disk1/source", 7600, &plan.params().1);
    for (rewound, blocks, flags) in [(0, 12, ""), (0, 8, ""), (3, 6, ""), (0, 6, "--full"), (0, 8, "")] {
        if rewound > 0 {
            chain = chain.rewound(chain.height().unwrap() - rewound);
            source.ask(async |client| client.rewind(pb::RewindRequest { height: chain.height() }).await);
        }
        let shared = chain.height().unwrap_or(1);
        source.extend(&mut chain, blocks, rng);
        // A backup that is cut short may end at any block from the last one that it shares with the store.
        let ends: Vec<_> = (shared..=chain.height().unwrap()).map(|height| chain.rewound(height)).collect();
        let create = || machine.run(&format!("colestore backup create {} {TARGET} {flags}", source.url)).ok();
        machine.focused(|| machine.call(TARGET, outcomes(&ends), create));
    }
    source.stop();
    machine.focused(|| machine.run(&format!("colestore backup prune {TARGET} --keep 1")).ok());
    let since = machine.position();
    machine.focused(|| machine.call(COPY, vec![chain.to_json()], || restore(machine, plan, &chain)));
    machine.focus_on_name("verified", since, 8);
}

fn restore(machine: &Machine, plan: &Plan, chain: &Chain) {
    let (digest, height) = (chain.model(plan.params().0).digest(), chain.height().unwrap());
    machine.run(&format!("colestore backup restore {TARGET} {COPY} --digest {digest} --at {height}")).ok();
}

/// The report on a target that has no damage, or `null` if it holds no backup.
fn verify(machine: &Machine) -> Value {
    if !machine.exists(&format!("{TARGET}/index")) {
        return Value::Null;
    }
    let ran = machine.run(&format!("colestore backup verify {TARGET} --json"));
    assert_eq!(ran.code, Some(0), "acknowledged state lost: the backup is damaged: {ran:?}");
    serde_json::from_str(&ran.stdout).unwrap()
}

pub fn examine(aftermath: &Aftermath, plan: &Plan) {
    let machine = &aftermath.machine;
    let allowed = aftermath.allowed(TARGET);
    let report = verify(machine);
    let Some(height) = report["height"].as_u64() else {
        return assert!(allowed[0].is_null(), "acknowledged state lost: the backup is missing");
    };
    let is_backed_up = |chain: &Chain| {
        chain.height() == Some(height) && report["digest"] == chain.model(plan.params().0).digest().to_string()
    };
    let chain = allowed.iter().map(Chain::from_json).find(is_backed_up);
    let chain = chain.unwrap_or_else(|| panic!("acknowledged state lost: the backup is on no allowed chain: {report}"));

    // A restore that was cut short goes on where it stopped.
    let is_unfinished = machine.exists(&format!("{COPY}/backup-restore"));
    if is_unfinished {
        (aftermath.count)("half restored");
    }
    if is_unfinished || check(machine, COPY).is_none() {
        assert!(aftermath.allowed(COPY)[0].is_null(), "acknowledged state lost: the restored store is not whole");
        restore(machine, plan, &chain);
    }
    examine_store(machine, COPY, &[chain.to_json()], &plan.params());

    // The next writer must wait 15 seconds for one that was cut short. Only the second form has that much time.
    if report["writer"].is_null() || plan.is_second_form {
        machine.run(&format!("colestore backup create {COPY} {TARGET}")).ok();
        let (height, digest) = check(machine, COPY).unwrap();
        let report = verify(machine);
        assert_eq!((report["height"].as_u64(), report["digest"].as_str()), (height, Some(&*digest.to_string())));
    }
}
