//! The six keys of `docs/architecture.md` go where its table says.

use colestore::{Block, Error, Options, Params, Query, verify};
use colestore_runtime::SimDisk;

/// The cells of each row of the example's table, without their backticks.
fn table() -> Vec<Vec<String>> {
    let page = include_str!("../../docs/architecture.md");
    let rows = page.lines().skip_while(|line| !line.starts_with("| Block | Writes | Dynamic group |")).skip(2);
    let cells = |row: &str| row.split('|').skip(1).map(|cell| cell.trim().replace('`', "")).collect();
    rows.take_while(|line| line.starts_with('|')).map(cells).collect()
}

/// The runs and the leaves in a cell such as `a2(a1) b1, c4(c2 c3)`.
fn runs_and_leaves(cell: &str) -> (u64, u64) {
    let runs = cell.split(',').filter(|run| !run.is_empty()).count();
    let leaves = cell.split(['(', ')']).step_by(2).flat_map(|text| text.matches(char::is_alphabetic)).count();
    (runs as u64, leaves as u64)
}

#[test]
fn the_worked_example_seals_merges_prunes_and_proves_as_described() {
    let mut params = Params::default();
    params.group_size = 4;
    params.size_ratio = 2;
    params.merge_delay = 1;
    let store = Options::new().params(params).simulated(&SimDisk::new(1)).create("/store").unwrap();
    for row in table() {
        let [height, writes, dynamic, waiting, levels @ .., _] = &row[..] else { panic!("{row:?} is too short") };
        let mut block = Block::new(height.parse().unwrap());
        for write in writes.split(' ') {
            match write.strip_prefix('-') {
                Some(key) => block.delete(key),
                None => block.put(write, format!("{write}{height}")),
            };
        }
        store.commit(&block).unwrap();

        let groups = colestore::internal::overview(&store);
        assert_eq!(groups.dynamic_entries, runs_and_leaves(dynamic).1, "block {height}");
        assert_eq!(groups.waiting_entries.unwrap_or(0), runs_and_leaves(waiting).1, "block {height}");
        let found: Vec<_> = store.status().levels.iter().map(|level| (level.runs, level.keys)).collect();
        let expected: Vec<_> =
            levels.iter().filter(|cell| !cell.is_empty()).map(|cell| runs_and_leaves(cell)).collect();
        assert_eq!(found, expected, "block {height}");
    }

    let digest = store.snapshot().digest();
    assert_eq!(store.prune(5).unwrap().lowest_read, Some(5));
    let snapshot = store.snapshot();
    assert!(matches!(snapshot.get_at("a", 3), Err(Error::Pruned { .. })));
    assert_eq!(snapshot.get_at("c", 5).unwrap().unwrap(), "c2");
    let proof = snapshot.prove("a", Query::Latest).unwrap();
    assert_eq!(verify(&proof, &digest, b"a", Query::Latest).unwrap().value(), Some(&b"a4"[..]));
}
