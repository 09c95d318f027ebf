//! An embedding program gets the engine's metrics in its own recorder.
//!
//! Counters cover the process, so this is the only test here that opens a store itself.

use colestore::telemetry::Publisher;
use colestore::{Block, Options, Params};
use metrics_exporter_prometheus::PrometheusBuilder;

#[test]
fn a_publisher_reports_each_event_once() {
    let dir = tempfile::tempdir().unwrap();
    let mut params = Params::default();
    params.group_size = 10;
    params.size_ratio = 2;
    params.merge_delay = 0;
    let store = Options::new().params(params).create(dir.path().join("store")).unwrap();
    let recorder = PrometheusBuilder::new().set_buckets(Publisher::BUCKETS).unwrap().build_recorder();
    let mut publisher = Publisher::new();
    let mut value = |name: &str| -> f64 {
        metrics::with_local_recorder(&recorder, || publisher.publish(&store.status()));
        let page = recorder.handle().render();
        let line = page.lines().find_map(|line| line.strip_prefix(&format!("colestore_{name} ")));
        line.unwrap_or_else(|| panic!("{name} is not in {page}")).parse().unwrap()
    };
    assert!(value("height").is_nan());

    for height in 1..=5u8 {
        let mut block = Block::new(height.into());
        (0..10).for_each(|key| _ = block.put([height, key], [0; 8]));
        store.commit(&block).unwrap();
        assert_eq!(value("commit_duration_seconds_count"), f64::from(height));
    }
    store.wait_for_merges().unwrap();
    assert_eq!(store.snapshot().get([1, 0]).unwrap().unwrap(), [0; 8][..]);
    for (name, expected) in [
        ("height", 5.0),
        ("committed_blocks_total", 5.0),
        ("committed_writes_total", 50.0),
        ("committed_bytes_total", 500.0),
        ("filter_true_positives_total", 1.0),
        ("level_runs{level=\"3\"}", 1.0),
        ("level_keys{level=\"3\"}", 40.0),
        ("failed", 0.0),
    ] {
        assert_eq!(value(name), expected, "{name}");
    }
    assert!(value("commit_recent_seconds{stat=\"max\"}") > 0.0);
    assert!(value("io_bytes_total{file=\"state\",op=\"write\"}") > 0.0);

    store.rewind(1).unwrap();
    assert_eq!(value("rewound_blocks_total"), 4.0);
    assert_eq!(value("rewind_duration_seconds_count"), 1.0);
    assert_eq!(value("level_runs{level=\"3\"}"), 0.0, "a level that has gone reads zero");
}
