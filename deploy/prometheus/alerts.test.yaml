# promtool test rules deploy/prometheus/alerts.test.yaml
# In each test the alert fires for the instance "bad" alone, and not too early.

rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a server stays down, and another misses one scrape
    interval: 1m
    input_series:
      - {series: 'up{instance="bad", job="colestore"}', values: 1 1 0 0 0}
      - {series: 'up{instance="good", job="colestore"}', values: 1 1 1 1 0}
    promql_expr_test:
      - expr: &firing 'count by (alertname, instance) (ALERTS{alertstate="firing"})'
        eval_time: 2m
        exp_samples: []
      - expr: *firing
        eval_time: 4m
        exp_samples: [{labels: '{alertname="ColestoreDown", instance="bad"}', value: 1}]

  - name: writes are refused
    interval: 1m
    input_series:
      - {series: 'colestore_failed{instance="bad"}', values: 0 0 1 1 1}
      - {series: 'colestore_failed{instance="good"}', values: 0x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples: []
      - expr: *firing
        eval_time: 4m
        exp_samples: [{labels: '{alertname="ColestoreFailed", instance="bad"}', value: 1}]

  - name: the first damaged read counts, an old one does not
    interval: 1m
    input_series:
      - {series: 'colestore_rpc_duration_seconds_count{instance="bad", method="Get", code="DATA_LOSS"}', values: _x20 1x5}
      - {series: 'colestore_rpc_duration_seconds_count{instance="good", method="Get", code="DATA_LOSS"}', values: 1x25}
    promql_expr_test:
      - expr: *firing
        eval_time: 24m
        exp_samples: [{labels: '{alertname="ColestoreDamage", instance="bad"}', value: 1}]

  - name: damage that only a merge has met counts too
    interval: 1m
    input_series:
      - {series: 'colestore_damaged_files{instance="bad"}', values: 0 0 1 1}
      - {series: 'colestore_damaged_files{instance="good"}', values: 0x3}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="ColestoreDamage", instance="bad"}', value: 1}]

  - name: the largest level would not fit twice
    interval: 1m
    input_series:
      - {series: 'colestore_disk_free_bytes{instance="bad"}', values: 5000000000x10}
      - {series: 'colestore_disk_free_bytes{instance="good"}', values: 7000000000x10}
      - {series: 'colestore_level_bytes{instance="bad", level="1"}', values: 100x10}
      - {series: 'colestore_level_bytes{instance="good", level="1"}', values: 100x10}
      - {series: 'colestore_level_bytes{instance="bad", level="2"}', values: 5000000000x10}
      - {series: 'colestore_level_bytes{instance="good", level="2"}', values: 5000000000x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 6m
        exp_samples: [{labels: '{alertname="ColestoreDiskLow", instance="bad"}', value: 1}]

  - name: a compaction would not fit, though every level would
    interval: 1m
    input_series:
      - {series: 'colestore_disk_free_bytes{instance="bad"}', values: 5000000000x10}
      - {series: 'colestore_disk_free_bytes{instance="good"}', values: 7000000000x10}
      - {series: 'colestore_level_bytes{instance="bad", level="1"}', values: 100x10}
      - {series: 'colestore_era_bytes{instance="bad", part="closed"}', values: 2000000000x10}
      - {series: 'colestore_era_bytes{instance="bad", part="bottom"}', values: 3000000000x10}
      - {series: 'colestore_era_bytes{instance="good", part="open"}', values: 2000000000x10}
      - {series: 'colestore_era_bytes{instance="good", part="closed"}', values: 2000000000x10}
      - {series: 'colestore_era_bytes{instance="good", part="bottom"}', values: 3000000000x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples: [{labels: '{alertname="ColestoreDiskLow", instance="bad"}', value: 1}]

  - name: space runs out in one day, not in ten
    interval: 1m
    input_series:
      - {series: 'colestore_disk_free_bytes{instance="bad"}', values: 1440000-1000x90}
      - {series: 'colestore_disk_free_bytes{instance="good"}', values: 1440000-100x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: []
      - expr: *firing
        eval_time: 80m
        exp_samples: [{labels: '{alertname="ColestoreDiskFilling", instance="bad"}', value: 1}]

  - name: blocks stop, which an empty store may do
    interval: 1m
    input_series:
      - {series: 'colestore_committed_blocks_total{instance="bad"}', values: 0+5x4 20x20}
      - {series: 'colestore_committed_blocks_total{instance="good"}', values: 0+5x25}
      - {series: 'colestore_height{instance="bad"}', values: 20x25}
      - {series: 'colestore_height{instance="good"}', values: 20x25}
      - {series: 'colestore_committed_blocks_total{instance="empty"}', values: 0x25}
      - {series: 'colestore_height{instance="empty"}', values: NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN}
    promql_expr_test:
      - expr: *firing
        eval_time: 8m
        exp_samples: []
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="ColestoreNoNewBlocks", instance="bad"}', value: 1}]

  - name: a merge fails
    interval: 1m
    input_series:
      - {series: 'colestore_background_errors_total{instance="bad"}', values: 0 0 0 1 1}
      - {series: 'colestore_background_errors_total{instance="good"}', values: 3x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples: []
      - expr: *firing
        eval_time: 4m
        exp_samples: [{labels: '{alertname="ColestoreBackgroundErrors", instance="bad"}', value: 1}]

  - name: stalls go on, or happen once
    interval: 1m
    input_series:
      - {series: 'colestore_merge_stalls_total{instance="bad"}', values: 0+1x20}
      - {series: 'colestore_merge_stalls_total{instance="good"}', values: 0 1x19}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: []
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="ColestoreMergesBehind", instance="bad"}', value: 1}]

  - name: a tenth of the commits is slow
    interval: 1m
    input_series:
      - {series: 'colestore_commit_duration_seconds_bucket{instance="bad", le="0.1"}', values: 0+90x30}
      - {series: 'colestore_commit_duration_seconds_bucket{instance="good", le="0.1"}', values: 0+100x30}
      - {series: 'colestore_commit_duration_seconds_bucket{instance="bad", le="1"}', values: 0+100x30}
      - {series: 'colestore_commit_duration_seconds_bucket{instance="good", le="1"}', values: 0+100x30}
      - {series: 'colestore_commit_duration_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x30}
      - {series: 'colestore_commit_duration_seconds_bucket{instance="good", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: []
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="ColestoreSlowCommits", instance="bad"}', value: 1}]

  - name: a tenth of the gets is slow
    interval: 1m
    input_series:
      - {series: 'colestore_rpc_duration_seconds_bucket{instance="bad", method="Get", code="OK", le="0.005"}', values: 0+90x30}
      - {series: 'colestore_rpc_duration_seconds_bucket{instance="good", method="Get", code="OK", le="0.005"}', values: 0+100x30}
      - {series: 'colestore_rpc_duration_seconds_bucket{instance="bad", method="Get", code="OK", le="0.05"}', values: 0+100x30}
      - {series: 'colestore_rpc_duration_seconds_bucket{instance="good", method="Get", code="OK", le="0.05"}', values: 0+100x30}
      - {series: 'colestore_rpc_duration_seconds_bucket{instance="bad", method="Get", code="OK", le="+Inf"}', values: 0+100x30}
      - {series: 'colestore_rpc_duration_seconds_bucket{instance="good", method="Get", code="OK", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: []
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="ColestoreSlowGets", instance="bad"}', value: 1}]

  - name: the server's faults count, the client's do not
    interval: 1m
    input_series:
      - {series: 'colestore_rpc_duration_seconds_count{instance="bad", method="Get", code="OK"}', values: 0+100x10}
      - {series: 'colestore_rpc_duration_seconds_count{instance="good", method="Get", code="OK"}', values: 0+100x10}
      - {series: 'colestore_rpc_duration_seconds_count{instance="bad", method="Commit", code="INTERNAL"}', values: 0+5x10}
      - {series: 'colestore_rpc_duration_seconds_count{instance="good", method="Get", code="OUT_OF_RANGE"}', values: 0+50x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples: []
      - expr: *firing
        eval_time: 9m
        exp_samples: [{labels: '{alertname="ColestoreRpcErrors", instance="bad"}', value: 1}]

  - name: a limit is met again and again, or once
    interval: 1m
    input_series:
      - {series: 'colestore_limit_hits_total{instance="bad", limit="connections"}', values: 0+3x15}
      - {series: 'colestore_limit_hits_total{instance="good", limit="connections"}', values: 0 1x14}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples: []
      - expr: *firing
        eval_time: 14m
        exp_samples: [{labels: '{alertname="ColestoreLimitHit", instance="bad"}', value: 1}]

  - name: a hundred blocks are undone, or three
    interval: 1m
    input_series:
      - {series: 'colestore_rewound_blocks_total{instance="bad"}', values: 0x5 100 100}
      - {series: 'colestore_rewound_blocks_total{instance="good"}', values: 0x5 3 3}
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 7m
        exp_samples: [{labels: '{alertname="ColestoreDeepRewind", instance="bad"}', value: 1}]

  - name: io_uring is refused
    interval: 1m
    input_series:
      - {series: 'colestore_fallbacks{instance="bad"}', values: 1x8}
      - {series: 'colestore_fallbacks{instance="good"}', values: 0x8}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples: []
      - expr: *firing
        eval_time: 7m
        exp_samples: [{labels: '{alertname="ColestoreFallback", instance="bad"}', value: 1}]

  - name: a follower stops, which is one alert and not two
    interval: 1m
    input_series:
      - {series: 'colestore_follower_stopped{instance="bad"}', values: 0 0 1x6}
      - {series: 'colestore_follower_lag_seconds{instance="bad"}', values: 0 0 60+60x6}
      - {series: 'colestore_follower_stopped{instance="good"}', values: 0x8}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: []
      - expr: *firing
        eval_time: 7m
        exp_samples: [{labels: '{alertname="ColestoreFollowerStopped", instance="bad"}', value: 1}]

  - name: a follower stays behind, and another rides out a restart of its leader
    interval: 1m
    input_series:
      - {series: 'colestore_follower_lag_seconds{instance="bad"}', values: 0 0 60+60x6}
      - {series: 'colestore_follower_stopped{instance="bad"}', values: 0x8}
      - {series: 'colestore_follower_lag_seconds{instance="good"}', values: 0 0 0 0 0 45 0}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples: []
      - expr: *firing
        eval_time: 5m
        exp_samples: [{labels: '{alertname="ColestoreFollowerBehind", instance="bad"}', value: 1}]

  - name: a read-only server is not expected to get blocks
    interval: 1m
    input_series:
      - {series: 'colestore_committed_blocks_total{instance="good"}', values: 0x20}
      - {series: 'colestore_height{instance="good"}', values: 7x20}
      - {series: 'colestore_read_only{instance="good"}', values: 1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: []

  - name: a backup stays behind, and another is within the long lag that it is allowed
    interval: 1m
    input_series:
      - {series: 'colestore_backup_age_seconds{instance="bad"}', values: 5 5 120+60x8}
      - {series: 'colestore_backup_max_lag_seconds{instance="bad"}', values: 10x10}
      - {series: 'colestore_backup_age_seconds{instance="good"}', values: 120+60x10}
      - {series: 'colestore_backup_max_lag_seconds{instance="good"}', values: 3600x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples: []
      - expr: *firing
        eval_time: 8m
        exp_samples: [{labels: '{alertname="ColestoreBackupBehind", instance="bad"}', value: 1}]
