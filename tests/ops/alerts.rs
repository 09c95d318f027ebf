//! The alert rules and Prometheus's configuration.

use colestore_needs::needs;

use crate::support::{path, succeeds, text, tool};

#[needs("promtool")]
#[test]
fn promtool_accepts_the_rules_their_tests_and_the_configuration() {
    for (arguments, file) in [
        (&["check", "rules", "--lint-fatal"][..], "alerts.yaml"),
        (&["test", "rules"], "alerts.test.yaml"),
        // The token file exists only in the container.
        (&["check", "config", "--syntax-only"], "prometheus.yml"),
    ] {
        let mut promtool = tool("promtool");
        succeeds(promtool.args(arguments).arg(path("deploy/prometheus").join(file)));
    }
}

#[test]
fn every_alert_has_a_test_and_a_remedy() {
    let rules = text("deploy/prometheus/alerts.yaml");
    let tests = text("deploy/prometheus/alerts.test.yaml");
    let manual = text("docs/operations.md");
    let alerts: Vec<_> = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert!(!alerts.is_empty());
    for alert in alerts {
        assert!(tests.contains(&format!("alertname=\"{alert}\"")), "{alert} has no test");
        assert!(manual.contains(&format!("| `{alert}` |")), "{alert} has no remedy");
    }
}
