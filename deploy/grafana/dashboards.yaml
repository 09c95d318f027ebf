apiVersion: 1
providers:
  - name: colestore
    type: file
    options:
      path: /etc/grafana/dashboards
