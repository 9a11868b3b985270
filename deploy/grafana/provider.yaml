apiVersion: 1
providers:
  - {name: minibar, type: file, options: {path: /etc/grafana/dashboards}}
