//! A real Prometheus, with the deployed configuration, scrapes a loaded server.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use colestore_needs::needs;
use serde_json::Value;

use crate::process;
use crate::support::{
    COLESTORE, Process, Server, eventually, http_get, json, metric_names, path, succeeds, text, tool,
};

struct Prometheus {
    _process: Process,
    address: String,
}

impl Prometheus {
    fn start(mut command: Command, dir: &Path, target: &str) -> Self {
        let config = text("deploy/prometheus/prometheus.yml")
            .replace("colestore:7601", target)
            .replace("/run/secrets", dir.join("secrets").to_str().unwrap())
            .replace("alerts.yaml", path("deploy/prometheus/alerts.yaml").to_str().unwrap())
            .replace(": 5s", ": 1s")
            .replace(": 15s", ": 1s");
        fs::write(dir.join("prometheus.yml"), config).unwrap();
        command.current_dir(dir).args(["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]);
        command.arg("--web.listen-address=127.0.0.1:0").stderr(File::create(dir.join("log")).unwrap());
        let process = Process(command.spawn().unwrap());
        let address = eventually(|| {
            let log = fs::read_to_string(dir.join("log")).unwrap();
            let listening = log.split_once("msg=\"Listening on\" address=").and_then(|(_, rest)| rest.split_once('\n'));
            listening.map(|(address, _)| address.to_owned()).ok_or(log.clone())
        });
        Self { _process: process, address }
    }

    fn api(&self, target: &str) -> Result<Value, String> {
        let reply: Value = serde_json::from_str(&http_get(&self.address, &format!("/api/v1/{target}"))?).unwrap();
        Ok(reply["data"].clone())
    }

    /// The series of a query whose values are numbers.
    fn query(&self, query: &str) -> Result<Vec<Value>, String> {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let mut series = self.api(&format!("query?query={escaped}"))?["result"].as_array().unwrap().clone();
        series.retain(|series| series["value"][1].as_str().unwrap().parse::<f64>().unwrap().is_finite());
        Ok(series)
    }
}

#[needs("prometheus")]
#[test]
fn every_dashboard_query_returns_data_from_a_real_prometheus() {
    let command = tool("prometheus");
    let dir = tempfile::tempdir().unwrap();
    fs::copy(path("deploy/make-secrets"), dir.path().join("make-secrets")).unwrap();
    succeeds(process::command("sh").arg(dir.path().join("make-secrets")));
    let server = Server::start(process::command(COLESTORE), dir.path());
    let prometheus = Prometheus::start(command, dir.path(), &server.http);
    server.wait_for_load();

    let dashboard = json("dashboards/colestore.json");
    assert_eq!(dashboard["templating"]["list"][1]["query"], "label_values(colestore_build_info, instance)");
    let node = eventually(|| prometheus.query("colestore_build_info")?.pop().ok_or("nothing is scraped".into()));
    assert_eq!(node["metric"]["instance"], server.http);

    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let mut waiting: Vec<&Value> = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).collect();
    assert!(!waiting.is_empty());
    let has_data = |target: &Value| {
        let query =
            target["expr"].as_str().unwrap().replace("$instance", &server.http).replace("$__rate_interval", "1m");
        let series = prometheus.query(&query).unwrap_or_else(|error| panic!("{query}: {error}"));
        for label in target["legendFormat"].as_str().unwrap().split("{{").skip(1) {
            let label = label.split("}}").next().unwrap();
            assert!(series.iter().all(|series| series["metric"][label].is_string()), "{query} has no label {label}");
        }
        !series.is_empty()
    };
    eventually(|| {
        waiting.retain(|target| !has_data(target));
        if waiting.is_empty() { Ok(()) } else { Err(format!("these have no data: {waiting:#?}")) }
    });

    // A rule with a misspelt metric would pass its unit test, and never fire.
    for name in metric_names(&text("deploy/prometheus/alerts.yaml")) {
        assert!(!prometheus.query(name).unwrap().is_empty(), "an alert uses {name}, which the server does not have");
    }
    eventually(|| {
        let rules = prometheus.api("rules")?["groups"][0]["rules"].as_array().unwrap().clone();
        rules.iter().find(|rule| rule["health"] != "ok").map_or(Ok(()), |rule| Err(rule.to_string()))
    });
    let alarms = prometheus.query(r#"ALERTS{alertname=~"Colestore(Down|Failed|Damage|BackgroundErrors|RpcErrors)"}"#);
    assert_eq!(alarms.unwrap(), [] as [Value; 0]);
}

#[needs("promtool")]
#[test]
fn promtool_accepts_the_metrics_and_the_manual_lists_exactly_those() {
    let mut promtool = tool("promtool");
    let dir = tempfile::tempdir().unwrap();
    let page = Server::start(process::command(COLESTORE), dir.path()).wait_for_load();
    fs::write(dir.path().join("page"), &page).unwrap();
    assert_eq!(succeeds(promtool.args(["check", "metrics"]).stdin(File::open(dir.path().join("page")).unwrap())), "");

    let served: BTreeSet<_> = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let manual = text("docs/operations.md");
    let rows = manual.lines().filter(|line| line.starts_with("| `colestore_") || line.starts_with("| `process_"));
    let listed: Vec<String> = rows
        .flat_map(|row| metric_names(row.split('|').nth(1).unwrap()))
        .flat_map(|name| [name.to_owned(), name.replace("_duration_seconds", "_recent_seconds")])
        .collect();
    assert_eq!(served, listed.iter().map(String::as_str).collect());
}
