# docs/operations.md says what to do about each alert. Fit the latency and block-time thresholds to your chain.

groups:
  - name: colestore
    rules:
      - alert: ColestoreDown
        expr: up{job="colestore"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}."

      - alert: ColestoreFailed
        expr: colestore_failed == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes or cannot merge. /healthz names the cause."

      - alert: ColestoreDamage
        expr: |
          colestore_damaged_files > 0
          or sum without (method, code) (
            increase(colestore_rpc_duration_seconds_count{code="DATA_LOSS"}[15m]) > 0
            # A series that has just appeared has no increase yet.
            or (
              colestore_rpc_duration_seconds_count{code="DATA_LOSS"}
              unless colestore_rpc_duration_seconds_count{code="DATA_LOSS"} offset 15m
            )
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} read a page that failed its checksum."

      - alert: ColestoreDiskLow
        expr: |
          # A merge or a compaction writes its output before its inputs are deleted.
          colestore_disk_free_bytes < max without (level) (colestore_level_bytes) + 1024 ^ 3
          or colestore_disk_free_bytes < sum without (part) (colestore_era_bytes{part=~"closed|bottom"}) + 1024 ^ 3
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanize1024 }}B free, too little for its largest merge."

      - alert: ColestoreDiskFilling
        expr: predict_linear(colestore_disk_free_bytes[6h], 2 * 86400) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "At this rate the disk of {{ $labels.instance }} is full within two days."

      - alert: ColestoreNoNewBlocks
        expr: increase(colestore_committed_blocks_total[5m]) == 0 and colestore_height >= 0 unless colestore_read_only == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has stopped receiving blocks."

      - alert: ColestoreFollowerStopped
        expr: colestore_follower_stopped == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has stopped following its leader. /healthz names the cause."

      - alert: ColestoreFollowerBehind
        expr: colestore_follower_lag_seconds > 30 unless colestore_follower_stopped == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanizeDuration }} behind the server that takes the writes. /readyz names the cause."

      - alert: ColestoreBackupBehind
        expr: colestore_backup_age_seconds > colestore_backup_max_lag_seconds + 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The backup of {{ $labels.instance }} is {{ $value | humanizeDuration }} behind. `colestore status` says why."

      - alert: ColestoreBackgroundErrors
        expr: increase(colestore_background_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A flush or merge failed on {{ $labels.instance }}."

      - alert: ColestoreMergesBehind
        expr: increase(colestore_merge_stalls_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Commits on {{ $labels.instance }} keep waiting for merges."

      - alert: ColestoreSlowCommits
        expr: histogram_quantile(0.99, rate(colestore_commit_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Commit p99 on {{ $labels.instance }} is {{ $value | humanizeDuration }}."

      - alert: ColestoreSlowGets
        expr: |
          histogram_quantile(0.99, rate(colestore_rpc_duration_seconds_bucket{method="Get", code="OK"}[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Get p99 on {{ $labels.instance }} is {{ $value | humanizeDuration }}."

      - alert: ColestoreRpcErrors
        expr: |
          sum without (method, code) (rate(colestore_rpc_duration_seconds_count{code=~"UNKNOWN|INTERNAL|UNAVAILABLE|DATA_LOSS"}[5m]))
            / sum without (method, code) (rate(colestore_rpc_duration_seconds_count[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its calls."

      - alert: ColestoreLimitHit
        expr: increase(colestore_limit_hits_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.instance }} keep meeting the limit {{ $labels.limit }}."

      - alert: ColestoreDeepRewind
        expr: increase(colestore_rewound_blocks_total[5m]) > 64
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} undid more than 64 blocks in five minutes."

      - alert: ColestoreFallback
        expr: colestore_fallbacks > 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} runs on a slower I/O path. `colestore status` says why."
