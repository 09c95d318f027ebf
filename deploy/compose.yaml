# colestore, Prometheus and Grafana, with ports on the host's loopback only. From deploy/:
#
#   ./make-secrets && docker compose up --build
#
# Grafana is at http://127.0.0.1:3000, as admin with the password in secrets/grafana.password.

name: colestore

services:
  colestore:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    # Above twice the server's drain_time.
    stop_grace_period: 30s
    ports:
      - 127.0.0.1:7600:7600
      - 127.0.0.1:7601:7601
    volumes:
      - colestore:/var/lib/colestore
    secrets: [read.token, write.token]
    environment:
      # A backup that has fallen behind sorts blocks in an unnamed file, and only the volume can be written.
      TMPDIR: /var/lib/colestore
    read_only: true
    cap_drop: [ALL]
    security_opt:
      - no-new-privileges:true
      # Docker's default profile refuses io_uring.
      - seccomp=./seccomp.json
    ulimits:
      memlock: -1
      nofile: 65536

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    secrets: [read.token]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:3000:3000
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana.password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/colestore.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/colestore.yaml:ro
      - ../dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    secrets: [grafana.password]

secrets:
  read.token:
    file: secrets/read.token
  write.token:
    file: secrets/write.token
  grafana.password:
    file: secrets/grafana.password

volumes:
  colestore:
  prometheus:
  grafana:
