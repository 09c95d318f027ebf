global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  # The alert ColestoreDown looks for this job name.
  - job_name: colestore
    static_configs:
      - targets: ["colestore:7601"]
    # Needed when the server's HTTP address is off loopback.
    authorization:
      credentials_file: /run/secrets/read.token
