//! Asks a small store every question, and compares the answers with the model's.

use colestore::{Error, Height, KeyRange, Query, Result, Snapshot, Status};
use colestore_proof::verify_key_range;

use super::Case;
use super::process::Process;
use super::step::{KEYS, Promised};
use crate::common::model::Model;
use crate::compare;

/// The reads that the caches serve. Proposals read first, so that they fill the caches for the committed chain.
pub fn compare_latest_values(process: &Process, promised: &Promised) {
    let newest = process.store.snapshot();
    let proposals = process.proposals.iter().map(|proposal| &**proposal).zip(&promised.proposals);
    for (snapshot, model) in proposals.rev().chain([(&newest, &promised.chain)]) {
        latest_values(snapshot, model).unwrap();
    }
}

fn latest_values(snapshot: &Snapshot, model: &Model) -> Result<()> {
    assert_eq!((snapshot.height(), snapshot.digest()), (model.height(), model.digest()), "wrong answer: newest block");
    for key in KEYS {
        assert_eq!(snapshot.get(key)?, model.get(key), "wrong answer: {}", key.escape_ascii());
    }
    let pairs = snapshot.scan().collect::<Result<Vec<_>>>()?;
    assert_eq!(pairs, model.scan_at(&[], u64::MAX), "wrong answer: scan");
    Ok(())
}

/// Asks the newest block, each proposal, and each earlier block of the reorg window.
pub fn compare_everything(case: &Case, process: &Process, promised: &Promised, status: &Status) -> Result<()> {
    let store = &process.store;
    assert_eq!((status.retention, &status.failure), (promised.retention, &None));
    for (proposal, model) in process.proposals.iter().zip(&promised.proposals) {
        history(proposal, model)?;
    }
    if promised.proposals_are_stale {
        let refused = store.commit_proposal(process.proposals[0].share());
        assert!(matches!(refused, Err(Error::StaleProposal { .. })), "{refused:?}");
    }
    let Some(window_start) = status.lowest_proof else { return Ok(()) };
    history(&store.snapshot(), &promised.chain)?;
    let mut earlier = promised.chain.clone();
    for height in (window_start..promised.tip()).rev() {
        let snapshot = store.snapshot_at(height)?;
        earlier.rewind(height);
        latest_values(&snapshot, &earlier)?;
        KEYS.iter().try_for_each(|key| compare::proof(&snapshot, &earlier, key, Query::Latest))?;
    }
    check_reach(case, promised, status);
    let lowest = status.lowest_rewind.unwrap();
    let refused = store.rewind(lowest - 1);
    assert!(matches!(refused, Err(Error::RewindTooDeep { .. })), "rewind below {lowest}: {refused:?}");
    Ok(())
}

/// Reads and proves each key at each readable height.
fn history(snapshot: &Snapshot, model: &Model) -> Result<()> {
    compare::everything(snapshot, model)?;
    let (lowest, tip) = (snapshot.lowest_read().unwrap(), model.height().unwrap());
    for key in KEYS {
        for height in lowest..=tip {
            let name = key.escape_ascii();
            assert_eq!(snapshot.get_at(key, height)?, model.get_at(key, height), "wrong answer: {name} at {height}");
            compare::proof(snapshot, model, key, if height == tip { Query::Latest } else { Query::At(height) })?;
        }
        compare::proof(snapshot, model, key, Query::Range { from: lowest, to: tip })?;
    }
    (lowest..tip).try_for_each(|from| compare::diff(snapshot, model, from, tip))?;
    all_keys(snapshot, model, tip)?;
    assert!(matches!(snapshot.get_at(KEYS[0], tip + 1), Err(Error::NotCommitted { .. })));
    assert!(lowest == 1 || matches!(snapshot.get_at(KEYS[0], lowest - 1), Err(Error::Pruned { .. })));
    Ok(())
}

/// Proves the range of all keys.
fn all_keys(snapshot: &Snapshot, model: &Model, tip: Height) -> Result<()> {
    let range = KeyRange::all();
    let proof = snapshot.prove_key_range(&range, Query::Latest)?;
    let proven = verify_key_range(&proof, &model.digest(), &range, Query::Latest).expect("wrong answer: key range");
    let proven = proven.into_iter().map(|(key, answer)| (key, answer.versions().to_vec()));
    let live =
        model.scan_at(&[], tip).into_iter().map(|(key, _)| (key.to_vec(), model.answer(&key, Query::Latest, tip)));
    assert!(proven.eq(live), "wrong answer: key range");
    Ok(())
}

/// The floor is where the steps have put it, and nothing is out of reach that it and the window promise.
fn check_reach(case: &Case, promised: &Promised, status: &Status) {
    let floors = promised.least_floor..=promised.must_keep;
    assert!(
        status.lowest_read.is_some_and(|floor| floors.contains(&floor)),
        "the floor is not in {floors:?}: {status:?}"
    );
    let in_window = promised.must_keep.max(promised.highest_ever.saturating_sub(case.window));
    let must_rewind = if promised.must_keep == 1 { 1 } else { in_window };
    assert!(status.lowest_rewind <= Some(must_rewind), "history lost: {must_rewind} must be in reach: {status:?}");
}
