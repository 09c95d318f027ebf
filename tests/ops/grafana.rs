//! The dashboard, as far as it can be checked without Grafana.

use std::collections::HashSet;

use colestore_needs::needs;

use crate::support::{json, outcome, path, text, tool};

#[needs("tsc")]
#[test]
fn the_dashboard_has_the_types_of_grafanas_schema() {
    let mut tsc = tool(path("target/node/node_modules/.bin/tsc"));
    let dir = tempfile::tempdir_in(path("target/node")).unwrap();
    let dashboard = text("dashboards/colestore.json");
    let mistakes = [("\"cellGap\"", "\"celGap\""), ("\"drawStyle\": \"line\"", "\"drawStyle\": \"lin\"")];
    let mut files = vec![("right.ts".to_owned(), dashboard.clone())];
    files.extend((0..).zip(mistakes).map(|(n, (from, to))| (format!("wrong{n}.ts"), dashboard.replacen(from, to, 1))));
    for (name, dashboard) in &files {
        let source = format!("{}export const dashboard: Checked = {dashboard}", text("tests/ops/grafana/schema.ts"));
        std::fs::write(dir.path().join(name), source).unwrap();
    }
    tsc.current_dir(dir.path()).args(files.iter().map(|file| &file.0));
    tsc.args(["--noEmit", "--strict", "--skipLibCheck", "--lib", "es2022"]);
    let (_, errors) = outcome(tsc.args(["--module", "esnext", "--moduleResolution", "bundler"]));
    let faulted: Vec<_> = errors.lines().filter(|line| line.contains("error TS")).map(|line| &line[..9]).collect();
    assert_eq!(faulted, ["wrong0.ts", "wrong1.ts"], "{errors}");
}

#[test]
fn the_schema_is_that_of_the_deployed_grafana() {
    let package = json("tests/ops/package.json");
    let version = package["dependencies"]["@grafana/schema"].as_str().unwrap();
    assert!(text("deploy/compose.yaml").contains(&format!("grafana/grafana:{version}\n")));
}

#[test]
fn panels_have_their_own_ids_and_places() {
    let mut ids = HashSet::new();
    let mut cells = HashSet::new();
    for panel in json("dashboards/colestore.json")["panels"].as_array().unwrap() {
        assert!(ids.insert(panel["id"].as_u64().unwrap()), "{} repeats an id", panel["title"]);
        let [x, y, w, h] = ["x", "y", "w", "h"].map(|side| panel["gridPos"][side].as_u64().unwrap());
        for cell in (x..x + w).flat_map(|x| (y..y + h).map(move |y| (x, y))) {
            assert!(cell.0 < 24 && cells.insert(cell), "{} overlaps another panel or the edge", panel["title"]);
        }
    }
}
